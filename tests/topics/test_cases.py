"""Publishers that made the gateway lose, invent or misread values."""

import tomllib
from pathlib import Path

import pytest

from tests.support.packs import read_output, started


@pytest.fixture
def replay(cli, data):
    def run(name, config=None):
        folder = data.parent / "cases" / name
        config = config or folder / "gateway.toml"
        cli("replay", folder / "topics.jsonl.gz", "--config", config, "-o", "out.jsonl")
        return read_output("out.jsonl")

    return run


@pytest.mark.parametrize(
    ("name", "field", "right"),
    [
        ("slow-publisher", "charge_out_ah", 30),
        ("recording-clock-back", "charge_out_ah", 50),
        ("statestream-restart", "current_a", 0),
        ("unfitted-probes", "temperature_c", 21.2),
        ("opendtu-jk", "temperature_c", 4.5),
        ("preset-no-cells", "cell_min_v", 3.28),
    ],
)
def test_a_value_is_read_rightly(replay, name, field, right):
    last = replay(name)["state"][-1]
    assert (last[field], last["quality"]) == (pytest.approx(right, rel=0.005), "ok")


def test_a_load_is_not_held_over_a_gap_in_the_link(replay):
    found = replay("venus-bridge-gap")
    assert 6.6 < found["state"][-1]["charge_out_ah"] < 13.4
    assert found["state"][-1]["quality"] == "degraded"
    assert started(found).count("bus_silent") == started(found).count("current_missing") == 1


def test_a_held_current_that_the_voltage_belies_is_not_counted(replay):
    found = replay("held-current-dies")
    assert found["state"][-1]["charge_out_ah"] == pytest.approx(10, abs=4)
    hour_s = found["state"][0]["time"] + 3600
    assert {state["quality"] for state in found["state"] if state["time"] > hour_s} == {"degraded"}


def test_repeated_cells_of_a_lost_battery_are_no_sign_of_life(replay):
    qualities = [state["quality"] for state in replay("battery-emulator-lost")["state"]]
    assert set(qualities[qualities.index("stale") :]) == {"stale"}


def test_init_honours_an_announced_unit(cli, data, replay):
    cli("init", "--log", data.parent / "cases/statestream-fahrenheit/topics.jsonl.gz", "-o", "g")
    assert replay("statestream-fahrenheit", "g")["state"][-1]["temperature_c"] == 22.2


def test_one_bms_is_found_among_hundreds_of_plugs(cli, data):
    cli("init", "--log", data.parent / "cases/crowded-broker/topics.jsonl.gz", "-o", "g.toml")
    [pack] = tomllib.loads(Path("g.toml").read_text())["packs"].values()
    assert (pack["series"], pack["topics"]["device"]) == (16, "jk")
