"""The simulated cases of lying sensors that are kept beside the recorded data."""

import gzip
from pathlib import Path

import pytest

from tests.support.packs import read_output, started


@pytest.fixture
def replayed(cli, data):
    def replay(case, profile="jk-bms", step_s=5, first_line=0):
        (log,) = (data.parent / "cases" / case).glob("bus.log*")
        if first_line:
            lines = gzip.decompress(log.read_bytes()).splitlines(keepends=True)
            (log := Path("rest.log")).write_bytes(b"".join(lines[first_line:]))
        config = f'[packs.p]\nprofile = "{profile}"\nestimator = {{ step_s = {step_s} }}\n'
        Path("gateway.toml").write_text(config)
        cli("replay", log, "--config", "gateway.toml", "-o", "out.jsonl")
        return read_output("out.jsonl")

    return replay


def events(found, name):
    return [e for e in found.get("events", []) if e["event"] == name]


@pytest.mark.parametrize(
    ("case", "profile", "true_pct", "within_pct"),
    [
        ("start-low-voltage-locks-soc", "pylontech", 46, 6),
        ("sense-wire-then-repaired", "jk-bms", 47, 4),
    ],
)
def test_a_bad_spell_leaves_the_truth_in_the_band(replayed, case, profile, true_pct, within_pct):
    found = replayed(case, profile)
    state = found["state"][-1]
    assert abs(state["soc_pct"] - true_pct) < min(within_pct, 1.96 * state["soc_sigma_pct"])
    assert state["capacity_ah"] == pytest.approx(found["state"][20]["capacity_ah"], rel=0.05)
    assert state["quality"] == "ok"
    if "wire" in case:
        start, _ = events(found, "voltage_implausible")
        assert "Cells 7, 8" in start["text"]
        assert "sense wire" in start["text"]


def test_a_placeholder_at_the_start_leaves_no_trace(replayed):
    """Half an hour on the plateau of an unknown LFP cell says little, so the band stays wide."""
    whole, sound = (
        replayed("start-placeholder-3700mv", first_line=n)["state"][-1] for n in (0, 70)
    )
    assert whole["soc_pct"] == pytest.approx(sound["soc_pct"], abs=2)
    assert abs(whole["soc_pct"] - 33.6) < 1.96 * whole["soc_sigma_pct"]


def test_an_alarm_stays_on_as_the_cell_rises_out_of_range(replayed):
    found = replayed("overvoltage-alarm-ends")
    assert [(e["phase"], e["cell"]) for e in events(found, "voltage_high")] == [("start", 7)]
    assert found["state"][-1]["cell_max_v"] > 4.5


def test_a_reversed_current_is_named_by_replay_and_by_check(replayed, cli, data):
    found = replayed("current-sign-reversed")
    assert started(found) == ["current_reversed"]
    assert found["state"][-1]["energy_in_kwh"] < 0.5
    log = data.parent / "cases/current-sign-reversed/bus.log.gz"
    assert "current.positive" in cli("check", "--config", "gateway.toml", "--log", log).output


def test_an_error_code_of_j1939_is_no_current(cli, data):
    case = data.parent / "cases/j1939-error-code"
    cli("replay", case / "bus.log.gz", "--config", case / "gateway.toml", "-o", "out.jsonl")
    states = read_output("out.jsonl")["state"]
    assert not any(abs(state["current_a"] or 0) > 1 for state in states)
    assert states[-1]["energy_out_kwh"] < 0.01


@pytest.mark.parametrize(
    ("case", "profile", "named"),
    [
        ("contactor-open-false-low", "pylontech", "contactor_open"),
        ("temperature-sensor-lost", "jk-bms", "temperature_missing"),
        ("temperature-flickers-39", "jk-bms", "temperature_missing"),
        ("two-packs-same-ids", "jk-bms", "two_senders"),
    ],
)
def test_the_cause_is_named_with_no_alarm_and_few_frames_blamed(replayed, case, profile, named):
    found = replayed(case, profile)
    assert set(started(found)) - {"bad_frames", "voltage_missing", "current_missing"} == {named}
    assert sum(found["bus"][-1]["causes"].values()) < 100
    if named == "two_senders":
        assert found["state"][-1]["quality"] != "ok"
    if "flickers" in case:
        assert found["state"][-1]["temperature_c"] is None


def test_a_slow_bus_is_never_silent(replayed):
    found = replayed("slow-bus", "pylontech", step_s=1)
    assert started(found) == []
    assert {state["quality"] for state in found["state"][2:]} == {"ok"}
