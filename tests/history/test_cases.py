"""`replay` of measured exports, and of cases cut from them."""

import numpy as np
import pytest

from tests.support.packs import read_output

LFP = "--cell-min-v 2.5 --cell-max-v 3.65"
SMALL, LARGE = f"--capacity-ah 280 {LFP}", f"--capacity-ah 560 {LFP}"


@pytest.fixture
def replay(cli, data):
    def run(name, flags, code=0):
        path = data / name if name.startswith("field") else data.parent / "cases" / name
        printed = cli("replay", path, *flags.split(), "-o", "out.jsonl", code=code).stderr
        return (read_output("out.jsonl")["state"], printed) if code == 0 else printed

    return run


def test_home_assistants_hourly_statistics(replay, data):
    states, printed = replay("ha-hourly-statistics/history.csv", SMALL)
    assert "hourly means" in printed
    time_s, soc, band = np.array(
        [(s["time"], s["soc_pct"], 1.96 * s["soc_sigma_pct"]) for s in states]
    ).T
    truth = np.loadtxt(
        data.parent / "cases/ha-hourly-statistics/truth.csv", delimiter=",", skiprows=1
    )
    inside = np.abs(soc - np.interp(time_s, *truth.T)) <= band
    assert inside[time_s.searchsorted(1700562140)]
    assert inside.mean() > 0.95


def test_the_sign_of_a_tapering_charge(replay):
    last = replay("sign-from-taper/history.csv", LARGE)[0][-1]
    assert (round(last["energy_in_kwh"]), round(last["energy_out_kwh"])) == (6, 0)
    assert last["soc_pct"] > 90


@pytest.mark.parametrize(
    "flag", ["--column current=sensor.battery_1_current", "--battery battery_1"]
)
def test_two_batteries(replay, flag):
    assert "'battery_1', 'battery_2'" in replay("two-batteries/two.csv", LARGE, code=2)
    alone = replay("two-batteries/battery-1-alone.csv", f"{LARGE} --series 8")[0]
    assert replay("two-batteries/two.csv", f"{LARGE} --series 8 {flag}")[0] == alone


@pytest.mark.parametrize("name", ["oldest-first", "newest-first", "sorted", "long"])
def test_the_autumn_hour(replay, name):
    states, printed = replay(f"autumn-hour/{name}.csv", f"{LARGE} --series 8")
    assert states[-1]["energy_in_kwh"] == pytest.approx(6.14, abs=0.01)
    assert "summer time" in printed
    assert "180 rows" in printed


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("power-as-current/watts.csv", ""),
        ("power-as-current/kw.csv", "--series 8"),
        ("power-as-current/kw.csv", "--column current=sensor.battery_power"),
        ("zip/history.zip", ""),
    ],
)
def test_one_charge_as_power_or_zipped(replay, name, flags):
    last = replay(name, f"{LARGE} {flags}")[0][-1]
    assert (last["energy_in_kwh"], last["energy_out_kwh"]) == pytest.approx((1.74, 0), abs=0.01)


@pytest.mark.parametrize(("name", "rows"), [("power-no-current", 23), ("vrm-export", 24)])
def test_one_discharge_as_power_or_from_vrm(replay, name, rows):
    states, printed = replay(f"{name}/history.csv", SMALL)
    assert (round(states[-1]["current_a"], 1), states[-1]["voltage_v"]) == (13.2, 53.02)
    assert f" {rows} rows" in printed


@pytest.mark.parametrize(
    "name",
    [
        "grafana_flux.csv",
        "grafana_influxql.csv",
        "grafana_prometheus.csv",
        "ha_eve_280ah.csv.gz",
        "ha_power_wall.csv.gz",
        "ha_solar_bms.csv.gz",
        "influx_venus.csv.gz",
    ],
)
def test_titles_of_exports(replay, name):
    states, printed = replay(f"export-titles/{name}", "--capacity-ah 100")
    assert (states[0]["current_a"], states[0]["bms_soc_pct"]) == (2, 55)
    assert " (4)\n" in printed
    assert "  temperature: " in printed


@pytest.mark.parametrize("name", ["by_minute", "raw"])
def test_influx_blanks(replay, name):
    states, printed = replay(f"influx-blanks/{name}.csv.gz", "--capacity-ah 100")
    assert states[-1]["energy_out_kwh"] == pytest.approx(0.42, abs=0.005)
    assert " 0 gaps" in printed


def test_batrium(replay):
    last = replay("field/exports/batrium_influx1.csv.gz", "--capacity-ah 600")[0][-1]
    # The file's own counters, which start again each night, add up to these.
    assert last["energy_in_kwh"] == pytest.approx(16.71 + 23.58, rel=0.02)
    assert last["energy_out_kwh"] == pytest.approx(33, rel=0.05)


def test_bus_telematics(replay):
    states, printed = replay("field/exports/bus_telematics.xlsx", f"--capacity-ah 645 {LFP}")
    # From 7 May, 00:29:08 to 8 May, 08:57:45.
    assert states[-1]["time"] - states[0]["time"] == pytest.approx(116_917)
    assert (states[-1]["current_a"], states[-1]["voltage_v"]) == (39.4, 535.8)
    assert "codes such as 65535" in printed


def test_pylontech_after_one_question(replay):
    name = "field/exports/pylontech_2023.csv.gz"
    question = replay(name, "--capacity-ah 50", code=2)
    assert all(part in question for part in ("6 batteries", "--battery 1", "--series", "15 cells"))
    states = replay(name, "--capacity-ah 50 --battery 1 --series 15")[0]
    assert (states[0]["current_a"], min(state["current_a"] or 0 for state in states) < -8) == (
        1.812,
        True,
    )
    assert states[-1]["soc_pct"] > 95


def test_a_cool_pack_in_fahrenheit_is_asked_about(replay):
    assert "--unit temperature=F" in replay("fahrenheit-cool/history.csv.gz", SMALL, code=2)
    states, _ = replay("fahrenheit-cool/history.csv.gz", f"{LARGE} --unit temperature=F")
    assert states[-1]["temperature_c"] == pytest.approx(13, abs=1.5)


def test_a_full_pack_has_its_cells_counted(replay):
    flags = "--capacity-ah 14 --cell-min-v 3 --cell-max-v 4.2"
    states, printed = replay("series-hint-full-pack/ride.csv.gz", flags)
    assert "only 16 cells fit" in printed
    assert states[-1]["soc_pct"] == pytest.approx(98, abs=1)


def test_the_knees_of_a_cycle_blame_no_sensor(replay):
    states, _ = replay("cut-off-knee", f"--capacity-ah 90 {LFP}")
    events = {event for state in states for event in state["active_events"]}
    assert not [event for event in events if event.startswith("current_")]
    assert states[-1]["soc_pct"] < 3


def test_a_motor_controllers_log_after_one_question(replay):
    question = replay("vesc-tool-log/ride.csv.gz", "--capacity-ah 14", code=2)
    assert "--series" in question and "16 that are full" in question
    states, printed = replay("vesc-tool-log/ride.csv.gz", "--capacity-ah 14 --series 16")
    assert ("after 182 s" in printed, states[-1]["energy_out_kwh"]) == (True, 0.0095)


def test_power_in_milliwatts(replay):
    last = replay("power-in-milliwatts/ups.csv.gz", "--capacity-ah 7")[0][-1]
    assert last["energy_out_kwh"] == pytest.approx(8.1 * 14_833 / 3.6e6, rel=0.05)


@pytest.mark.parametrize("name", ["entities-renamed", "unit-changes-midway"])
def test_a_name_or_a_unit_that_changes_midway(replay, name):
    states, printed = replay(f"{name}/history.csv.gz", LARGE)
    assert "2023-11-17 21:40" in printed
    assert states[-1]["soc_pct"] == pytest.approx(95, abs=2)
    assert states[-1]["energy_out_kwh"] == pytest.approx(11.5, abs=0.02)


def test_two_vans_are_not_merged_unasked(replay):
    assert "may be of different batteries" in replay("two-vans", "--capacity-ah 150", code=2)
    assert "1400 rows" in replay("two-vans", "--capacity-ah 150 --one-battery")[1]
