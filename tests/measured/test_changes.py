"""Measured packs that are not what the gateway was told, or that sleep, idle or hang."""

import numpy as np
import pytest

from tests.support.packs import read_output, started

LIMITS = "--cell-min-v", 2.5, "--cell-max-v", 3.65


@pytest.fixture
def cases(data):
    return data.parent / "cases"


@pytest.fixture
def replay(cli):
    def run(*words):
        cli("replay", *words, "-o", "out.jsonl")
        return read_output("out.jsonl")

    return run


def at(found, time_s):
    return min(found["state"], key=lambda state: abs(state["time"] - time_s))


def holds(state, true_pct):
    return abs(state["soc_pct"] - true_pct) < 1.96 * state["soc_sigma_pct"]


@pytest.mark.slow
def test_the_band_grows_with_the_charge_that_a_dead_band_may_hide(cases, replay):
    found = replay(cases / "winter-dead-band/history.csv", "--capacity-ah", 280, *LIMITS)
    assert holds(found["state"][-1], 28.2)


def test_values_that_all_hang_are_named_within_the_hour_and_taken_back(cases, replay):
    found = replay(cases / "all-values-hang/history.csv", "--capacity-ah", 280, *LIMITS)
    start, end = (e["time"] for e in found["events"] if e["event"] == "readings_frozen")
    assert end - start > 3 * 3600
    hung = at(found, 1700385080)
    assert hung["quality"] != "ok"
    assert hung["soc_pct"] == pytest.approx(at(found, start)["soc_pct"], abs=2)
    assert not {"capacity_doubtful", "poor_fit"} & set(started(found))


def test_a_pack_at_float_stays_full(cases, replay):
    found = replay(cases / "float-hourly-rows/history.csv", "--capacity-ah", 280, *LIMITS)
    assert at(found, 1700569100)["soc_pct"] >= 99


def test_a_restart_does_not_forget_a_full_charge(cases, replay):
    folder = cases / "restart-after-full-charge"
    config = "--config", folder / "gateway.toml"
    unbroken = replay(folder / "unbroken.log.gz", *config)["state"][-1]
    replay(folder / "before.log.gz", *config, "--state-dir", "state")
    resumed = replay(folder / "after.log.gz", *config, "--state-dir", "state")["state"][-1]
    assert resumed["soc_pct"] == pytest.approx(unbroken["soc_pct"], abs=1)
    assert holds(resumed, 96.3)
    assert resumed["soc_sigma_pct"] < 2 * unbroken["soc_sigma_pct"]


def test_a_cell_that_its_balancer_holds_is_sound(cases, replay):
    flags = "--capacity-ah", 560, "--current-positive", "discharge"
    found = replay(cases / "balancer-holds-cell/history.csv", *flags, *LIMITS)
    assert "voltage_frozen" not in started(found)
    assert "degraded" not in {state["quality"] for state in found["state"]}


@pytest.mark.slow
def test_lead_acid_is_never_sure_and_wrong(cli, data):
    log = data / "field/pack_lead_acid/log.csv.gz"
    flags = "--capacity-ah", 17, "--cell-min-v", 1.75, "--cell-max-v", 2.4
    result = cli("replay", log, *flags, "-o", "out.jsonl")
    assert "Lead-acid is not supported" in result.output
    found = read_output("out.jsonl")
    assert "chemistry_doubtful" in started(found)
    assert "ok" not in {state["quality"] for state in found["state"]}


def home_bank(data, hours):
    """Time, current, temperature and eight cells; and the reference in percent."""
    rows = np.genfromtxt(data / "field/pack_home_lfp/days13.csv.gz", delimiter=",", names=True)
    rows = rows[rows["time_s"] < 3600 * hours]
    names = rows.dtype.names[:11]
    return np.column_stack([rows[name] for name in names]), names, 100 * rows["soc_ref"]


def replayed(replay, table, names, *flags):
    np.savetxt("home.csv", table, "%.4f", ",", header=",".join(names), comments="")
    return replay("home.csv", "--current-positive", "discharge", *flags, *LIMITS)


def sure_and_wrong_h(found, table, true_pct, since_h=0):
    states = [s for s in found["state"] if s["time"] > 3600 * since_h]
    time_s, soc, sigma = np.array([(s["time"], s["soc_pct"], s["soc_sigma_pct"]) for s in states]).T
    wrong = np.abs(soc - np.interp(time_s, table[:, 0], true_pct)) > 1.96 * sigma + 3
    wrong &= [state["quality"] == "ok" for state in states]
    return np.gradient(time_s)[wrong].sum() / 3600


def test_the_count_from_a_first_full_charge_survives_its_fading_voltage(data, replay):
    table, names, true_pct = home_bank(data, 11)
    states = replayed(replay, table, names, "--capacity-ah", 560)["state"]
    time_s, soc = np.array([(s["time"], s["soc_pct"]) for s in states if s["time"] > 600]).T
    assert soc == pytest.approx(np.interp(time_s, table[:, 0], true_pct), abs=5)


@pytest.mark.slow
def test_a_wrap_under_a_homes_stepped_loads_is_named(data, replay):
    table, names, true_pct = home_bank(data, 14)
    table[:, 1] = (table[:, 1] + 60) % 120 - 60
    found = replayed(replay, table, names, "--capacity-ah", 560, "--step-s", 10)
    assert "current_wraps" in started(found)
    assert sure_and_wrong_h(found, table, true_pct, since_h=3.5) == 0


@pytest.mark.parametrize("told_ah", [220, 1400])
def test_a_capacity_that_is_far_off_is_named_and_replaced(data, replay, told_ah):
    table, names, true_pct = home_bank(data, 60)
    found = replayed(replay, table, names, "--capacity-ah", told_ah)
    named = next(e for e in found["events"] if e["event"] == "capacity_doubtful")
    assert (named["time"] < 36 * 3600, "set capacity_ah = " in named["text"]) == (True, True)
    assert found["state"][-1]["capacity_ah"] == pytest.approx(560, rel=0.15)
    assert sure_and_wrong_h(found, table, true_pct, since_h=36) < 1


@pytest.mark.slow
def test_a_lost_string_is_named_and_learned(data, replay):
    table, names, true_pct = home_bank(data, 130)
    table[table[:, 0] > 75 * 3600, 1] /= 2
    found = replayed(replay, table, names, "--capacity-ah", 560)
    (changed,) = (e["time"] / 3600 for e in found["events"] if e["event"] == "capacity_changed")
    assert 75 < changed < 105
    after = next(state for state in found["state"] if state["time"] > 3600 * changed)
    assert abs(after["capacity_ah"] - 280) < 1.96 * after["capacity_sigma_ah"]
    assert found["state"][-1]["capacity_ah"] == pytest.approx(280, rel=0.12)
    assert sure_and_wrong_h(found, table, true_pct, since_h=105) < 1


def test_one_cell_too_many_is_named_and_left_out(data, replay):
    table, _, true_pct = home_bank(data, 12)
    table = np.column_stack([table[:, :2], table[:, 3:].sum(axis=1)])
    names = "time_s", "current_a", "pack_voltage_v"
    found = replayed(replay, table, names, "--capacity-ah", 560, "--series", 9)
    named = next(e for e in found["events"] if e["event"] == "series_doubtful")
    assert "Set series = 8" in named["text"]
    assert holds(found["state"][-1], true_pct[-1])


def test_a_drop_out_of_a_quarter_of_an_hour_on_lfp_leaves_the_truth_in_the_band(data, replay):
    rows = np.loadtxt(data / "cells/calce_a123/fuds_p25.csv.gz", delimiter=",", skiprows=1)
    rows = rows[(rows[:, 4] < 0.85) & (rows[:, 4] > 0.15), :5]
    rows[:, 0] -= rows[0, 0]
    rows[(rows[:, 0] > 1500) & (rows[:, 0] < 2400), 1] = 0
    names = "time_s", "current_a", "voltage_v", "temperature_c"
    flags = "--cell", "a123-apr18650", "--capacity-ah", 1.064, "--step-s", 1
    found = replayed(replay, rows[:, :4], names, *flags)
    assert "current_stuck" in started(found)
    assert sure_and_wrong_h(found, rows, 100 * rows[:, 4], since_h=0.1) == 0


@pytest.mark.parametrize(
    ("case", "time_s", "true_pct", "named"),
    [
        ("outage-under-load", 1700257440, 70.0, None),
        ("current-hangs-cells-live", 1700292720, 30.7, "current_stuck"),
        ("current-flickers-zero", 1700380620, 31.4, "current_drops_out"),
        ("cells-hang-current-live", 1700376660, 12.9, "voltage_frozen"),
    ],
)
def test_the_truth_stays_in_the_band_and_the_right_sensor_is_named(
    cases, replay, case, time_s, true_pct, named
):
    found = replay(cases / case / "history.csv.gz", "--capacity-ah", 560, *LIMITS)
    assert holds(at(found, time_s), true_pct)
    blames = {event for event in started(found) if event.startswith(("current_", "voltage_"))}
    assert named in blames or not (named or blames)
    assert len({event.split("_")[0] for event in blames}) <= 1
    if named == "current_drops_out":
        assert found["state"][-1]["energy_in_kwh"] == pytest.approx(28.6, rel=0.05)


def test_charge_that_never_comes_out_is_the_sensors_gain(cases, replay):
    found = replay(cases / "charge-gain-high/history.csv.gz", "--capacity-ah", 560, *LIMITS)
    assert "current_gain" in started(found)
    assert "capacity_doubtful" not in found["state"][-1]["active_events"]
