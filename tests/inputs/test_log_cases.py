"""Logs as hobbyists and their tools write them, each with the values that it must give."""

import json
from pathlib import Path

import can
import numpy as np
import pytest

from gateway.core.errors import InputError
from gateway.inputs.can.frame import ERROR, EXTENDED
from gateway.inputs.can.logs.reader import LogReader
from tests.support.packs import read_output

LOGS = Path(__file__).parents[1] / "fixtures/logs"
MONDAY_10_AM_S = 1_736_157_600
TIMES_S = [second + part for second in range(20) for part in (0, 0.002)]


def read(path, notes=None, **options):
    reader = LogReader(Path(path), note=(notes if notes is not None else []).append, **options)
    return [frame for batch in reader for frame in batch]


def read_text(text, **options):
    Path("log").write_text(text)
    return read("log", **options)


def checked(cli, name, profile):
    printed = cli("check", "--log", LOGS / name, "--profile", profile, "--json").stdout
    return json.loads(printed)["packs"][profile]


@pytest.mark.parametrize(
    ("name", "start_s", "noted"),
    [
        ("savvycan-negative.csv", 1.7e9, "negative"),
        ("delta.log", 0, "since the frame before"),
        ("relative.asc", MONDAY_10_AM_S, None),
        ("milliseconds-dlc.csv", 2000.013, "milliseconds"),
        ("milliseconds-len.csv", 0.013, "milliseconds"),
        ("symbolic.asc", MONDAY_10_AM_S, None),
        ("negative.asc", MONDAY_10_AM_S - 10, None),
        ("tabs.log", 5000, "milliseconds"),
        ("busmaster.log", 36_000, None),
        ("canhacker.trc", 10, None),
    ],
)
def test_one_bus_in_ten_spellings(name, start_s, noted):
    notes = []
    frames = read(LOGS / f"{name}.gz", notes)
    assert [frame[0] - start_s for frame in frames] == pytest.approx(TIMES_S, abs=1e-5)
    assert [frame[2] for frame in frames] == [0x355, 0x356] * 20
    assert [frame[3].hex() for frame in frames[2:4]] == ["39006400", "4313d5ffd700"]
    assert [noted in note for note in notes] == [True] * bool(noted)


def test_identifiers_without_leading_zeros(cli):
    signals = checked(cli, "unpadded.log.gz", "orion-bms2")["signals"]
    cells_v = [row["value"] for row in signals if row["role"] == "cell" and row["value"]]
    assert cells_v == pytest.approx([3.9] * 4)


@pytest.mark.parametrize(
    ("name", "count", "span_s"),
    [("canedge.csv", 199, 1.83), ("clock-set.log", 70, 9.5), ("whole-seconds.log", 1080, 119.96)],
)
def test_the_reference_bus_is_dated_and_loses_nothing(cli, name, count, span_s):
    frames = read(LOGS / f"{name}.gz")
    assert frames[0][0] == pytest.approx(1.7e9, abs=1)
    assert frames[-1][0] - frames[0][0] == pytest.approx(span_s, abs=0.01)
    found = checked(cli, f"{name}.gz", "reference")
    assert (found["frames"], found["missing"], found["corrupt"]) == (count, 0, 0)


@pytest.mark.parametrize(
    ("name", "count", "span_s"),
    [
        ("kia_eniro/negative_times.csv.gz", 1122, 32.298),
        ("geely/zeekr_negative_times.csv.gz", 1984, 14.859),
        ("geely/ex30_unpadded.txt.gz", 4491, 140.05),
        ("other_formats/bmw_i3_canhacker.trc.gz", 1149, 7.46),
        ("other_formats/leaf_tab.log.gz", 2121, 18.973),
        ("canedge_uds/17BD1DB7.MF4", 2010, 299.016),
        ("zoe/drive.csv.gz", 1581, 13.158),
        ("deye/excerpt.log", 8, 3.15),
    ],
)
def test_recorded_logs(data, name, count, span_s):
    frames = read(data / "can" / name)
    assert (len(frames), frames[-1][0] - frames[0][0]) == (count, pytest.approx(span_s, abs=0.002))


def test_a_recorded_log_without_times_has_the_frames_of_its_retimed_copy(data):
    original = read(data / "can/dyness/original.txt.gz", rate_hz=40)
    assert [f[2:] for f in original] == [f[2:] for f in read(data / "can/dyness/retimed.log.gz")]


def table(title, stamps):
    return f"{title},ID,DLC,Data\n" + "".join(f"{stamp},123,1,00\n" for stamp in stamps)


@pytest.mark.parametrize(
    ("title", "first", "step", "unit", "step_s"),
    [
        ("Time", 5, 100, None, 0.1),
        ("Time", 5, 100_000, None, 0.1),
        ("Time", 1_700_000_000_000, 10_000, None, 10),
        ("Time", 1_700_000_000_000_000_000, 10**8, None, 0.1),
        ("Time", 1_700_000_000, 10, None, 10),
        ("Time", 0.5, 10, None, 10),
        ("Time (ms)", 5, 10_000, None, 10),
        ("timestamp_us", 5, 10_000, None, 0.01),
        ("Time", 5, 10_000, "ms", 10),
        ("Time", 250, 0, "delta-ms", 0.25),
    ],
)
def test_the_time_unit_of_a_table(title, first, step, unit, step_s):
    frames = read_text(table(title, (first + n * step for n in range(20))), time_unit=unit)
    assert np.diff([frame[0] for frame in frames]) == pytest.approx([step_s] * 19, abs=1e-5)


def test_a_blank_byte_spoils_its_frame_and_grouped_times_are_read():
    rows = "1.000.000;1;2;01;02;00\n1.100.000;1;2;;02;00\n1.200.000;1;2;03;04;00\n"
    frames = read_text("Time (us);ID;DLC;D1;D2;D3\n" + rows)
    assert frames == [(1, "", 1, b"\x01\x02"), (1.2, "", 1, b"\x03\x04")]


def test_bytes_after_a_missing_column_do_not_take_its_place():
    rows = "1.0,1,2,01,02,00,00\n1.1,2,4,01,02,04,05\n"
    assert read_text("Time (s),ID,DLC,D1,D2,D4,D5\n" + rows) == [(1, "", 1, b"\x01\x02")]


def test_two_plausible_time_units_are_named():
    with pytest.raises(InputError, match=r"--unit time=ms\) or microseconds \(--unit time=us"):
        read_text(table("Time", range(0, 200_000, 10_000)))


@pytest.mark.parametrize("dates", [("01/02/24", "02/02/24"), ("02/01/2024", "02/02/2024")])
def test_a_table_runs_on_across_midnight_whichever_way_its_dates_are_written(dates):
    frames = read_text(table("Date,Time", (f"{dates[0]},23:59:59.5", f"{dates[1]},00:00:00.5")))
    assert frames[1][0] - frames[0][0] == 1


def test_a_clock_that_is_set_late_in_a_pipe_or_a_long_log_leaves_no_gap(monkeypatch):
    monkeypatch.setattr("gateway.inputs.can.logs.timeline._MOST_REDATED_FRAMES", 10)
    stamps = [*(n / 4 for n in range(8000)), *(1.7e9 + n / 4 for n in range(10))]
    notes = []
    frames = read_text("".join(f"({s:.2f}) can0 123#00\n" for s in stamps), notes=notes)
    assert frames[-1][0] == pytest.approx(2002)
    assert "jumps by years" in notes[0]


def test_asc_events_take_their_share_of_relative_time_and_fd_lines_are_read():
    frames = read_text(
        "date Mo Mär 4 23:55:00.000 2024\nbase dec  timestamps relative\n"
        " 1.0 1 291x Rx d 2 1 255\n 0.5 1 Statistic: D 0 R 0\n 0.5 2 ErrorFrame\n"
        f" 0.25 CANFD 1 Rx 100 Cells 1 0 9 12 {'7 ' * 12} 0 0\n"
    )
    assert [(t - 1_709_596_500, *rest) for t, *rest in frames] == [
        (1, "0", EXTENDED | 291, b"\x01\xff"),
        (2, "1", ERROR, b""),
        (2.25, "0", 100, b"\x07" * 12),
    ]


def test_busmaster_in_decimal_and_relative_mode():
    frames = read_text(
        "***BUSMASTER Ver 3.2.2***\n***START DATE AND TIME 6:1:2025 10:0:0:0***\n***DEC***\n"
        "***RELATIVE MODE***\n0:0:1:5000 Rx 2 291 x 1 255\n0:0:1:5000 Rx 2 291 s 1 16\n"
    )
    assert frames == [
        (MONDAY_10_AM_S + 1.5, "1", EXTENDED | 291, b"\xff"),
        (MONDAY_10_AM_S + 3, "1", 291, b"\x10"),
    ]


@pytest.mark.parametrize("suffix", ["asc", "trc", "blf"])
def test_channel_numbers_mean_the_same_in_each_format(suffix):
    with can.Logger(f"a.{suffix}") as writer:
        for channel in (0, 1):
            writer(can.Message(1.7e9 + channel / 2, 0x123, False, data=b"1", channel=channel))
    assert [frame[1] for frame in read(f"a.{suffix}")] == ["0", "1"]


def test_an_error_frame_in_a_blf_file_is_no_bus_off(cli):
    with can.Logger("a.blf") as writer:
        for time_s, _, can_id, data in read(LOGS / "delta.log.gz"):
            writer(can.Message(1.7e9 + time_s, can_id, False, data=data))
            writer(can.Message(1.7e9 + time_s, 0x355, False, is_error_frame=True))
    assert {frame[2] for frame in read("a.blf")} == {0x355, 0x356, ERROR}
    cli("replay", "a.blf", "--profile", "pylontech", "-o", "out.jsonl")
    assert "bus_off" not in [event["event"] for event in read_output("out.jsonl").get("events", [])]


@pytest.mark.parametrize(
    "command",
    [
        "replay log --profile pylontech -o out",
        "check --log log --profile pylontech",
        "fit --log log --profile pylontech -o out",
        f"init {Path(__file__).parents[2] / 'dbc/pylontech.dbc'} --log log -o out",
    ],
)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "".join(f"({n}.5) can0 355#39006400\n({n}.6) can0 356#4Z\n" for n in range(20)),
            "20 of 40 lines cannot be read: '(10.6) can0 356#4Z' is not a frame in candump",
        ),
        ("base hex\n" + " 1.5 1 Pack Rx d 1 00\n" * 9, "Export it in numeric mode"),
        (
            "".join(f"(1e15) can0 355#{n:02X}\n" for n in range(9)),
            "times are missing or impossible",
        ),
    ],
)
def test_a_largely_unreadable_log_is_an_error_in_every_command(cli, command, text, message):
    Path("log").write_text(text)
    assert message in cli(*command.split(), code=2).stderr
    assert not Path("out").exists()
