"""Recorded buses and other people's DBC files."""

import json
import re

import numpy as np
import pytest

from benchmarks.integrity import Recorded
from benchmarks.simulated import CELL_ALARMS
from gateway.core import bundled_files
from gateway.inputs.can.decoding.dbc import Catalogue
from gateway.inputs.can.decoding.fields import Field
from gateway.inputs.can.logs.reader import LogReader
from gateway.inputs.discovery.survey import Survey
from tests.support.decoding import assert_decodes_like_cantools
from tests.support.packs import read_output, started

TESLA_DRIVE = "tesla_model_s/drive_2017-02-19_retimed.log.gz"
PAIRS = [
    ("tesla-model-s", TESLA_DRIVE, "model_s_2017*", 96, (3.44, 3.67), (-93, 183)),
    (
        "tesla-model-s",
        "tesla_model_s/parked.log.gz",
        "model_s_dlc6*",
        96,
        (3.998, 4.008),
        (-25, 10),
    ),
    ("chevy-bolt", "chevy_bolt/bolt_60s.log.gz", "*", 96, (3.499, 3.544), (-0.3, 0.3)),
    ("orion-bms2", "orion_bms2/startup.log.gz", "orion_derived", 72, (4.053, 4.065), (0, 0.2)),
    ("prohelion", "prohelion/pack.log.gz", "*", 40, (3.689, 4.126), (-2.61, 0)),
    ("ingo", "ingo_13s/charge_original.CAN.gz", "*", 13, (3.601, 4.251), (-2.45, 0)),
]


def replay(cli, log, *source):
    cli("replay", log, *source, "-o", "out.jsonl")
    return read_output("out.jsonl")


def span(payloads, key):
    values = np.array(
        [value for payload in payloads for value in np.ravel(payload[key])], dtype=float
    )
    return np.nanmin(values), np.nanmax(values)


@pytest.mark.parametrize("through", ["profile", "init"])
@pytest.mark.parametrize(
    ("profile", "log", "dbcs", "count", "range_v", "range_a"), PAIRS, ids=[p[1] for p in PAIRS]
)
def test_recordings_decode_to_their_known_counts_and_ranges(
    cli, data, through, profile, log, dbcs, count, range_v, range_a
):
    log, source = data / "can" / log, ("--profile", profile)
    if through == "init":
        cli("init", *log.parent.glob(f"{dbcs}.dbc"), "--log", log, "-o", "c.toml")
        source = "--config", "c.toml"
    found = replay(cli, log, *source)
    assert len(found["cells"][-1]["soc_pct"]) == count
    for (low, high), seen in (
        (range_v, span(found["cells"], "voltage_v")),
        (range_a, span(found["state"], "current_a")),
    ):
        assert low <= seen[0] <= seen[1] <= high
    assert not {*CELL_ALARMS, "voltage_frozen", "cell_sum_mismatch"} & set(started(found))


def test_the_tesla_drive(cli, data):
    found = replay(cli, data / "can" / TESLA_DRIVE, "--profile", "tesla-model-s")
    cells = found["cells"][-1]
    assert all(
        value > 0
        for key in ("soc_pct", "soc_sigma_pct", "r0_ohm", "r1_ohm", "tau1_s")
        for value in cells[key]
    )
    assert found["smoothed"]
    assert {
        name: m["causes"].get("length")
        for name, m in found["bus"][-1]["messages"].items()
        if m["frames"]
    } == {"Pack": 325, "Bricks": 35}


def test_one_recording_in_four_formats(cli, data):
    names = "parked.log.gz", "parked_gvret.csv.gz", "parked.crtd.gz", "parked_1s_timestamps.log.gz"
    first, gvret, crtd, coarse = (
        replay(cli, data / "can/tesla_model_s" / n, "--profile", "tesla-model-s")["cells"][-1]
        for n in names
    )
    assert first == gvret == crtd
    assert coarse["voltage_v"] == first["voltage_v"]
    assert coarse["soc_pct"] == pytest.approx(first["soc_pct"], abs=0.3)


def test_the_ingo_charge_ends_full_with_its_real_capacity(cli, data):
    state = replay(
        cli,
        data / "can/ingo_13s/charge.log.gz",
        "--profile",
        "ingo",
        "--cell",
        "generic-nmc",
        "--capacity-ah",
        20,
    )["state"][-1]
    assert state["soc_pct"] > 95 > 48 == state["bms_soc_pct"]
    assert 9 < state["capacity_ah"] < 14


@pytest.mark.parametrize(
    "log", ["ze1_62kwh_drive.log.gz", "ze0_24kwh_startup.log.gz", "env200_charge.crtd.gz"]
)
def test_no_checksum_fails_on_a_leaf(cli, data, log):
    found = replay(cli, data / "can/nissan_leaf" / log, "--profile", "nissan-leaf")
    assert "checksum" not in found["bus"][-1]["causes"]
    assert found["state"][-1]["basis"] == "pack_voltage"
    assert span(found["state"], "current_a")[0] > -100


@pytest.mark.parametrize("name", ["Bolt", "Leaf drive"])
def test_few_false_alarms_and_injected_faults_are_caught(data, name):
    log = Recorded(data / "can", name)
    assert log.missing + log.corrupt.total() < 0.001 * log.total
    removed, reported = log.losses(seed=0)
    assert reported == pytest.approx(removed, rel=0.04)
    flipped, reported = log.flips(seed=0)
    assert flipped <= reported <= 1.02 * flipped


@pytest.mark.parametrize(
    ("dbc", "count"),
    [
        ("foxbms2/foxbms.dbc", 216),
        ("jk_bms/bms_jikong_v2_1.dbc", 25),
        ("formula_student/western_example.dbc", 100),
        ("formula_student/2024CAR.dbc", 140),
        ("chevy_volt/Volt_BMS.dbc", 96),
        ("tesla_model_3/Model3CAN.dbc", 108),
        ("nissan_leaf/EV-can_ZE1.dbc", 1),
        ("orion_bms2/Orion_CANBUS_ksu.dbc", 2),
    ],
)
def test_init_finds_the_cells_of_a_dbc_alone(cli, data, dbc, count):
    cli("init", data / "can" / dbc, "-o", "c.toml")
    assert (
        json.loads(cli("check", "--config", "c.toml", "--json").stdout)["packs"]["main"][
            "cell_count"
        ]
        == count
    )


@pytest.mark.parametrize(
    ("dbc", "log", "seen", "range_v"),
    [
        ("chevy_volt/Volt_BMS.dbc", ["volt-slaves-resting.csv.gz"], 48, (3.5, 3.575)),
        (
            "tesla_model_3/Model3CAN_updated.dbc",
            ["drive_elm.txt.gz", "--rate-hz", 100],
            72,
            (3.68, 4.025),
        ),
    ],
)
def test_a_partial_recording_keeps_all_cells_in_their_order(cli, data, dbc, log, seen, range_v):
    dbc = data / "can" / dbc
    log = "--log", dbc.with_name(log[0]), *log[1:]
    cli("init", dbc, *log, "-o", "c.toml")
    found = json.loads(cli("check", "--config", "c.toml", "--json", *log).stdout)["packs"]["main"]
    assert (found["cell_count"], found["cells_seen"]) == (96, seen)
    assert range_v[0] <= found["cell_min_v"] <= found["cell_max_v"] <= range_v[1]
    cells = [row["signal"] for row in found["signals"] if row["role"] == "cell"]
    assert set(np.diff([int(re.findall(r"\d+", name)[-1]) for name in cells])) == {1}


def test_every_dbc_decodes_like_cantools(data):
    # That file describes reassembled replies, which random frames do not reach.
    paths = [path for path in sorted(data.glob("can/*/*.dbc")) if path.name != "tp_uds.dbc"]
    compared = [assert_decodes_like_cantools(path) for path in paths]
    assert len(compared) > 20
    assert min(compared) > 0


@pytest.mark.parametrize(
    ("profile", "dbc"),
    [
        ("foxbms2", "foxbms2/foxbms.dbc"),
        ("jk-bms", "jk_bms/bms_jikong_v2_1.dbc"),
        ("pylontech", "pylontech/pylontech.dbc"),
    ],
)
def test_profiles_without_a_recording_have_the_published_layout(data, profile, dbc):
    def layouts(path):
        signals = ((e.message.frame_id, e.signal) for e in Catalogue([path]).entries)
        return {
            (
                i,
                s.start,
                s.length,
                s.length > 1 and s.byte_order,
                s.is_signed,
                s.scale,
                s.offset,
                str(s.multiplexer_ids),
            )
            for i, s in signals
        }

    # Neither of the published Pylontech DBCs has Victron's 0x35A and 0x373.
    ours = {
        each
        for each in layouts(bundled_files.DBCS / f"{profile}.dbc")
        if each[0] not in (0x35A, 0x373)
    }
    assert ours <= layouts(data / "can" / dbc)


def test_the_niro_s_replies_give_every_cell(cli, data):
    found = replay(cli, data / "can/kia_eniro/negative_times.csv.gz", "--profile", "hyundai-kona")
    state, totals = found["state"][-1], found["bus"][-1]
    assert found["cells"][-1]["voltage_v"] == [3.7] * 98
    assert (state["voltage_v"], state["current_a"], state["bms_soc_pct"]) == (363.7, 0, 53)
    assert abs(state["soc_pct"] - 53) < 2 * state["soc_sigma_pct"]
    assert (totals["frames"], totals["missing"], totals["corrupt"]) == (114, 0, 0)


def test_the_kona_s_mf4_recording_by_profile_and_by_its_own_dbc(cli, data):
    log = data / "can/canedge_uds/17BD1DB7.MF4"
    found = replay(cli, log, "--profile", "hyundai-kona")
    state = found["state"][5]
    assert (state["basis"], state["cell_min_v"]) == ("lowest_and_highest", 3.64)
    # Near its end, the recording has only the first frame of each reply.
    assert (state["bms_soc_pct"], found["bus"][-1]["causes"]) == (50, {"broken_reply": 29})
    entry = Catalogue([log.with_name("tp_uds.dbc")]).find_one("*StateOfChargeBMS", "")
    survey = Survey(LogReader(log), lambda count: None)
    assert survey.read(entry, Field.of(entry.signal))[1][0] == 50


@pytest.mark.parametrize(
    ("profile", "log", "series", "cell_v", "current_a"),
    [
        ("deye", "deye/excerpt.log", 16, 3.331, -0.8),
        ("victron", "dyness/retimed.log.gz", 15, 3.346, 0),
        ("pylontech", "dyness/retimed.log.gz", 15, 3.346, 0),
    ],
)
def test_home_batteries(cli, data, profile, log, series, cell_v, current_a):
    printed = cli("check", "--profile", profile, "--log", data / "can" / log, "--json").stdout
    found = json.loads(printed)["packs"][profile]
    assert (found["series"], found["corrupt"]) == (series, 0)
    assert found["cell_min_v"] == pytest.approx(cell_v, abs=0.003)
    assert [row["value"] for row in found["signals"] if row["role"] == "current"] == [current_a]


@pytest.mark.parametrize(
    ("profile", "log"),
    [
        *(pair[:2] for pair in PAIRS[1:5]),
        ("nissan-leaf", "nissan_leaf/ze1_62kwh_drive.log.gz"),
        ("hyundai-kona", "kia_eniro/negative_times.csv.gz"),
        ("pylontech", "dyness/retimed.log.gz"),
    ],
)
def test_a_recording_alone_names_its_profile(cli, data, profile, log):
    assert (
        f"Profile: {profile}\n" in cli("init", "--log", data / "can" / log, "-o", "c.toml").stdout
    )
