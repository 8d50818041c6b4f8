"""`init` on DBCs as vehicles have them, and on a log alone."""

import json
import tomllib
from pathlib import Path

import pytest

from tests.support.ecu import kona_replies, pieces, timed
from tests.support.packs import signal, words, write_dbc

PACK = (
    "BO_ 1 Status: 4 A",
    signal("BMS_Current", "0|16@1-", "0.1,0", "A"),
    signal("BMS_Voltage", "16|16@1+", "0.1,0"),
)


def ends(limits="0|0"):
    low, high = ("MinCellVoltage", "0|16@1+"), ("MaxCellVoltage", "16|16@1+")
    return "BO_ 2 Ends: 4 A", signal(*low, limits=limits), signal(*high, limits=limits)


def log_of(frames, seconds=20):
    """`frames` gives, for each second, identifiers with their data and perhaps a channel."""
    Path("a.log").write_text(
        "".join(
            f"({n + 1}.{k:03}) {(*channel, 'can0')[0]} {can_id:03X}#{data.hex()}\n"
            for n in range(seconds)
            for k, (can_id, data, *channel) in enumerate(frames(n))
        )
    )
    return "--log", "a.log"


def init(cli, lines, *arguments, code=0):
    dbcs = [write_dbc("a.dbc", *lines)] if lines else []
    printed = cli("init", *dbcs, *arguments, "-o", "c.toml", code=code).output
    return tomllib.loads(Path("c.toml").read_text())["packs"]["main"], printed


def checked(cli, *log):
    return json.loads(cli("check", "--config", "c.toml", "--json", *log).stdout)["packs"]["main"]


@pytest.mark.parametrize("with_log", [True, False])
def test_the_traction_pack_is_preferred_to_the_12_volt_battery(cli, with_log):
    lines = (
        "BO_ 1 Sensor: 4 A",
        signal("BAT_SENS_I", "0|16@1-", "0.01,0", "A"),
        signal("BAT_SENS_V", "16|16@1+", limits="6|18"),
        "BO_ 2 X: 4 A",
        signal("x101_IBatt", "0|16@1-", "0.1,0", "A"),
        signal("x101_UBatt", "16|16@1+", "0.1,0"),
    )
    log = log_of(lambda n: [(1, words(300 + n, 12700 + n)), (2, words(12, 3550))])
    pack, printed = init(cli, lines, *log * with_log)
    assert (pack["pack_voltage"], pack["current"]["signal"]) == ("x101_UBatt", "x101_IBatt")
    assert "runner-up is Sensor.BAT_SENS_V" in printed


def test_the_voltage_is_the_cells_sum_and_the_current_is_the_one_that_moves_it(cli):
    lines = ["BO_ 1 Cells: 8 A", *(signal(f"Cell{n}", f"{16 * n}|16@1+") for n in range(4))]
    names = "PackVoltage", "BattVoltage", "PackCurrent", "Current"
    for can_id, name in enumerate(names, 2):
        unit = "V" if "Volt" in name else "A"
        lines += [f"BO_ {can_id} M{can_id}: 2 A", signal(name, "0|16@1-", "0.01,0", unit)]

    def frames(n):
        load = n * n % 7
        values = 23000, 1480 - 4 * load, 1600, 500 * load
        return [(1, words(*[3700 - 10 * load] * 4)), *enumerate(map(words, values), 2)]

    pack, _ = init(cli, lines, *log_of(frames, 60))
    assert (pack["pack_voltage"], pack["current"]["signal"]) == ("BattVoltage", "Current")


def test_a_voltage_in_the_wrong_scale_is_corrected_and_marked(cli):
    lines = "BO_ 1 Status: 2 A", signal("PackVoltage", "0|16@1+", "1,0"), *ends()
    pack, printed = init(cli, lines, *log_of(lambda n: [(1, words(37000)), (2, words(3700, 3720))]))
    assert (pack["series"], pack["corrections"]) == (100, {"Status.PackVoltage": {"scale": 0.01}})
    assert "CHECK: Status.PackVoltage (37000 V) cannot be right" in printed


def test_thermistors_are_neither_cells_nor_temperatures(cli):
    sensors = (signal(f"cell{n}temp", f"{8 * n}|8@1+", "0.02,0", "", "0|5") for n in range(8))
    pack, _ = init(cli, ["BO_ 2 Thermistors: 8 A", *sensors, *PACK])
    assert [row["signal"] for row in checked(cli)["signals"]] == [
        "Status.BMS_Voltage",
        "Status.BMS_Current",
        "Status.BMS_Voltage",
    ]
    assert pack["cell"] == "auto"


def test_a_placeholder_range_is_lifted_and_an_open_contactor_spares_its_message(cli):
    log = log_of(lambda n: [(1, words(0, 2)), (2, words(4010, 4025))])
    pack, printed = init(cli, [*PACK, *ends("0|1")], *log)
    found = checked(cli, *log)
    assert (found["cell_min_v"], found["cell_max_v"], found["corrupt"]) == (4.01, 4.025, 0)
    assert pack["current"]["signal"] == "BMS_Current"
    assert "range of 0 to 1" in printed


@pytest.mark.parametrize(
    "spelling",
    [
        lambda n: f"CellVoltage{n}" if n <= 40 else f"Cell_{n}_Volt",
        lambda n: f"Cells_{n:02}" if n == 30 else f"Cell_{n:02}",
    ],
)
def test_a_family_spelt_in_two_ways_is_one_and_is_written_as_patterns(cli, spelling):
    names, lines = [spelling(n) for n in range(1, 81)], []
    for n, name in enumerate(names):
        lines += [f"BO_ {n} M{n}: 8 A"] * (n % 4 == 0) + [signal(name, f"{16 * (n % 4)}|16@1+")]
    assert len(init(cli, lines)[0]["cells"]["signals"]) <= 6
    assert [row["signal"].split(".")[1] for row in checked(cli)["signals"]] == names


def test_diagnostic_replies(cli):
    cells = (signal(f"CellVoltage{n:02} m2", f"{56 + 8 * n}|8@1+", "0.02,0") for n in range(1, 13))
    lines = "BO_ 2028 Reply: 20 A", signal("Page M", "24|8@1+", "1,0", ""), *cells
    log = log_of(lambda n: [(0x7EC, d) for d in pieces(b"\x62\x01\x02" + bytes(4) + b"\xb9" * 12)])
    assert "Cells: 12" in init(cli, lines, *log)[1]
    found = checked(cli, *log)
    assert (found["cells_seen"], found["cell_min_v"], found["cell_max_v"]) == (12, 3.7, 3.7)
    assert (found["corrupt"], found["signals"][0]["rate_hz"]) == (0, 1)


def test_a_channel_can_be_chosen_and_its_bus_listens_only(cli):
    log = log_of(lambda n: [(1, words(0, 3550), "can1"), *[(1, words(0, 500), "can0")] * 2])
    pack, printed = init(cli, PACK, *log, "--channel", "can1=car")
    assert (pack["series"], printed.split()[-2:]) == (96, ["--channel", "can1=car"])
    buses = tomllib.loads(Path("c.toml").read_text())["buses"]
    assert buses == {"car": {"interface": "socketcan", "listen_only": True}}
    assert "no channel 'can7'" in init(cli, PACK, *log, "--channel", "can7", code=2)[1]


def test_a_sym_file(cli):
    Path("a.sym").write_text(
        'FormatVersion=6.0 // Do not edit this line!\nTitle="pack"\n{SENDRECEIVE}\n[Pack]\n'
        "ID=356h\nLen=6\nVar=PackVoltage unsigned 0,16 /u:V /f:0.01\n"
        "Var=PackCurrent signed 16,16 /u:A\n"
    )
    pack, _ = init(cli, None, "a.sym")
    assert (pack["pack_voltage"], pack["current"]["signal"]) == ("PackVoltage", "PackCurrent")


HOME = [(0x355, words(27, 100)), (0x356, words(5241, 0, 220))]


@pytest.mark.parametrize(
    ("frames", "expected"),
    [
        (HOME, {"profile": "pylontech", "series": 16}),
        ([*HOME, (0x373, words(3270, 3280, 293, 293))], {"profile": "victron"}),
        ([*HOME, (0x361, words(3280, 3270, 200, 200))], {"profile": "deye"}),
        ([frame[2:] for frame in timed(kona_replies().values())], {"profile": "hyundai-kona"}),
    ],
)
def test_a_log_alone_names_its_profile(cli, frames, expected):
    pack, _ = init(cli, None, *log_of(lambda n: frames), "--capacity-ah", 70)
    assert pack == expected | {"capacity_ah": 70}


def test_a_config_is_written_even_if_nothing_fits(cli):
    pack, printed = init(cli, None, *log_of(lambda n: [(0x123, bytes(8))]), code=2)
    assert (pack, "no built-in profile fits" in printed) == ({}, True)
