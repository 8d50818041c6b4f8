"""The energy and the time that are left. The packs are simulated, but for the home bank."""

import numpy as np
import pandas as pd
import pytest

from gateway import analyse
from gateway.inputs.cell_file import load_cell
from gateway.lab.simulation.pack import Defects, SimulatedPack
from tests.support.packs import CELL

STEP_S = 20
LIMIT_V = 3.3


def discharged(load_a, defects=None):
    """Under a load that pulses, until the first cell reaches the limit; and what was left."""
    pack = SimulatedPack(load_cell(CELL, 50), 4, 0.9, 1, defects or Defects())
    draw = np.random.default_rng(0)
    rows = []
    while not rows or min(rows[-1][2:]) > LIMIT_V:
        current_a = load_a * draw.choice([0.5, 1.0, 1.5]) * (len(rows) > 5)
        rows.append([STEP_S * len(rows), current_a, *pack.voltage_v(current_a).round(3)])
        pack.advance(0, STEP_S, current_a)
    table = pd.DataFrame(rows, columns=["time_s", "current_a", *(f"cell_{n}_v" for n in "1234")])
    given_kwh = (table["current_a"] * table.iloc[:, 2:].sum(axis=1)).cumsum() * STEP_S / 3.6e6
    health = analyse(table, 50, LIMIT_V, 4.2, cell=CELL, current_positive="discharge").health
    health = health[health["time"] > 900]
    return health, given_kwh.iloc[-1] - np.interp(health["time"], table["time_s"], given_kwh)


@pytest.mark.parametrize("load_a", [10, 50])
def test_the_energy_left_is_what_the_pack_goes_on_to_deliver(load_a):
    health, left_kwh = discharged(load_a)
    error_kwh = (health["energy_kwh"] - left_kwh).abs()
    assert (error_kwh < 1.96 * health["energy_sigma_kwh"]).mean() > 0.85
    assert error_kwh.mean() < 0.05 * health["usable_kwh"].mean()


def test_a_heavier_load_and_a_small_cell_each_leave_less_to_use():
    usual, heavy, uneven = (
        discharged(*case)[0]["usable_kwh"].iloc[-1]
        for case in ([10], [50], [10, Defects({2: 0.8})])
    )
    assert heavy < 0.95 * usual and uneven < 0.95 * usual


@pytest.mark.slow
def test_a_home_banks_time_left_does_not_follow_each_kettle(data):
    rows = pd.read_csv(data / "field/pack_home_lfp/days13.csv.gz", nrows=6 * 8640).iloc[:, :11]
    health = analyse(rows, 560, 2.5, 3.65).health.query("time > 2 * 86400")
    hours = (health["time_to_empty_s"] / 3600).groupby(health["time"] // 3600).agg(["min", "max"])
    swing = (hours["max"] / hours["min"])[hours["min"] > 2]
    print(swing.describe())
    assert len(swing) > 40 and swing.max() < 2
