"""On simulated packs."""

import math

import numpy as np
import pytest

from benchmarks import simulated
from gateway.lab.simulation.bms import Sensors
from gateway.lab.simulation.loads import Drive
from tests.support.packs import CELL, bms, pipeline, run


@pytest.mark.slow
def test_the_three_faulty_cells_are_named_and_no_other():
    assert set(simulated.named_cells(CELL, days=2.4, cell_count=24, sensors=Sensors(60, 6))) == {
        ("capacity_low", 5),
        ("resistance_high", 10),
        ("self_discharge_high", 15),
    }


@pytest.mark.slow
def test_an_lfp_bank_is_held_where_counting_drifts_away():
    day, error, sigma, counted = np.abs(
        simulated.bank_errors("a123-apr18650", 0.005, days=4, learns=False).T
    )
    assert np.sqrt(np.mean(error[day > 2.5] ** 2)) < 3 < 20 < counted.max()
    assert np.mean(error <= 1.96 * sigma) > 0.9


@pytest.mark.slow
def test_covariances_stay_positive_definite_and_memory_flat_under_faults():
    least_eigenvalue, blocks = simulated.soak(days=3)
    assert least_eigenvalue > 0
    assert blocks[2] - blocks[1] < 1000


def test_health_narrows_to_the_truth():
    drive, joules = Drive(50, seed=1), []

    def metered(time_s, soc):
        current_a = drive(time_s, soc)
        joules.append(current_a * source.truth.voltage_v(current_a).sum())
        return current_a

    source = bms(load=metered, current_period_s=1.0, sweep_s=2.0, soc=0.9)
    found = run(pipeline(estimator={"step_s": 2}), source.frames(3600))
    first, last, state, truth = (
        found["health"][0],
        found["health"][-1],
        found["state"][-1],
        source.truth,
    )
    assert all(
        math.isnan(first[k]) for k in ("resistance_pct", "discharge_limit_w", "time_to_full_s")
    )
    assert last["capacity_sigma_pct"] < first["capacity_sigma_pct"] / 2
    assert last["capacity_pct"] == pytest.approx(2 * truth.capacity_ah.min(), abs=5)
    assert np.isnan(last["cell_self_discharge_pct_per_day"]).all()
    assert last["resistance_pct"] == pytest.approx(100, abs=10)
    assert last["cell_capacity_pct"] == pytest.approx(2 * truth.capacity_ah, abs=5)
    assert last["imbalance_ah"] == pytest.approx(
        np.ptp((1 - truth.soc) * truth.capacity_ah), abs=0.3
    )
    assert last["energy_kwh"] == pytest.approx(
        6 * 3.55 * (truth.soc * truth.capacity_ah).min() / 1000, abs=1.96 * last["energy_sigma_kwh"]
    )
    assert last["energy_sigma_kwh"] < 0.05 * last["usable_kwh"]
    assert state["energy_out_kwh"] - state["energy_in_kwh"] == pytest.approx(
        sum(joules) / 3.6e6, rel=0.02
    )


def test_the_power_limit_takes_the_true_pack_to_its_voltage_limit():
    source = bms(current_period_s=0.5)
    health = run(pipeline(limits={"cell_min_v": 3.6, "discharge_max_a": 5000}), source.frames(300))[
        "health"
    ][-1]
    current_a = health["discharge_limit_w"] / 6 / 3.61
    source.truth.advance(0, 10, current_a)
    assert source.truth.voltage_v(current_a).min() == pytest.approx(3.6, abs=0.02)


def test_time_left_runs_to_the_reserve_under_a_steady_load():
    source = bms(load=lambda time_s, soc: 25.0 * (time_s > 3), current_period_s=0.5)
    health = run(pipeline(), source.frames(400))["health"][-1]
    assert health["time_to_empty_s"] == pytest.approx((source.true_soc - 0.1) * 7200, rel=0.05)


def test_limits_name_the_cell_and_the_evidence():
    found = run(
        pipeline(limits={"cell_max_v": 3.7, "temperature_max_c": 24}),
        bms(load=lambda *_: 0.0).frames(20),
    )
    voltage, temperature = found["events"]
    assert (voltage["event"], voltage["evidence"]["limit_v"]) == ("voltage_high", 3.7)
    assert found["cells"][-1]["voltage_v"][voltage["cell"] - 1] == pytest.approx(
        found["state"][-1]["cell_max_v"], abs=0.003
    )
    assert (temperature["event"], temperature["cell"]) == ("temperature_high", 4)
