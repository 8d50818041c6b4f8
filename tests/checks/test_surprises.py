"""Simulated home banks under faults that are drawn at random, and under hard but ordinary use."""

import numpy as np
import pandas as pd
import pytest

from gateway import analyse
from gateway.core.values.events import spec_of
from gateway.inputs.cell_file import load_cell
from gateway.lab.simulation.pack import Defects, SimulatedPack
from tests.support.packs import CELL

LFP = "a123-apr18650"
LIMITS_V = {CELL: (2.5, 4.2), LFP: (2.0, 3.65)}
CELLS = [f"cell_{n}_v" for n in range(1, 5)]
DAY_S = 86_400


def recorded(cell, soc, step_s, currents_a, temperature_c=25.0):
    """Of 100 Ah. Returns the table and the true SoC in percent."""
    pack = SimulatedPack(load_cell(cell, 100), len(CELLS), soc, 1, Defects(), temperature_c)
    noise = np.random.default_rng(0)
    rows = []
    for row, current_a in enumerate(currents_a):
        cells_v = (pack.voltage_v(current_a) + noise.normal(0, 5e-4, len(CELLS))).round(3)
        rows.append([row * step_s, current_a, *cells_v, cells_v.sum(), 100 * pack.soc.mean()])
        pack.advance(row * step_s, step_s, current_a)
    table = pd.DataFrame(rows, columns=["time_s", "current_a", *CELLS, "pack_voltage_v", "truth"])
    return table.assign(temperature_c=temperature_c), table.pop("truth")


def analysed(table, cell):
    table = table.drop(columns="truth", errors="ignore")
    return analyse(table, 100, *LIMITS_V[cell], current_positive="discharge", rows="instants")


def spoil(table, spell, draw):
    """One group of signals hangs, is lost, reads zero now and then, or is off by a share."""
    columns = [["current_a"], CELLS, [*CELLS, "pack_voltage_v", "current_a"]][draw.integers(3)]
    values = table.loc[spell, columns].to_numpy(copy=True)
    match draw.integers(4 if columns == ["current_a"] else 2):
        case 0:
            values[:] = values[0]
        case 1:
            values[:] = np.nan
        case 2:
            values[draw.random(len(values)) < draw.uniform(0.2, 1)] = 0
        case 3:
            values *= draw.uniform(0.3, 2)
    table.loc[spell, columns] = values


@pytest.mark.parametrize("seed", range(8))
def test_no_fault_leaves_it_sure_and_wrong_and_no_verdict_lasts(seed):
    draw = np.random.default_rng(seed)
    cell = (CELL, LFP)[seed % 2]
    time_s = np.arange(0, 4 * DAY_S, 60)
    appliances_a = np.repeat(draw.uniform(-6, 6, len(time_s) // 8), 8)
    currents_a = 8 * np.sin(2 * np.pi * time_s / DAY_S) + appliances_a - appliances_a.mean()
    table, truth_pct = recorded(
        cell, 0.88, 60, (currents_a + draw.normal(0, 0.1, len(time_s))).round(2)
    )
    from_s = draw.uniform(1, 2) * DAY_S
    spoil(table, table["time_s"].between(from_s, from_s + draw.uniform(1, 8) * 3600), draw)

    state = analysed(table, cell).state.query(f"time > {from_s}")
    error_pct = (state["soc_pct"] - np.interp(state["time"], time_s, truth_pct)).abs()
    is_wrong = error_pct > 1.96 * state["soc_sigma_pct"] + 2
    # On the plateau no voltage can show a wrong count, until the next step of the curve.
    most_s = 7200 if cell == LFP else 1800
    assert state["time"].diff()[is_wrong & (state["quality"] == "ok")].sum() < most_s
    assert state["quality"].iloc[-1] == "ok" and not is_wrong.iloc[-1]


@pytest.mark.parametrize(
    ("soc", "currents_a", "temperature_c"),
    [
        pytest.param(0.8, ([20] * 60 + [700] * 2) * 8, 35.0, id="pulses of 7 C"),
        pytest.param(0.2, [0] * 60 + [30] * 440, 25.0, id="the knee before a cut-off"),
        pytest.param(0.2, [0] * 60 + [-20] * 1500, 4.0, id="a charge at 4 degC"),
    ],
)
@pytest.mark.parametrize("cell", [CELL, LFP])
def test_ordinary_use_blames_no_sensor(cell, soc, currents_a, temperature_c):
    ripple_a = np.random.default_rng(1).normal(0, 0.1, len(currents_a))
    table, _ = recorded(cell, soc, 5, (currents_a + ripple_a).round(2), temperature_c)
    events = analysed(table, cell).events["event"]
    assert [event for event in events if spec_of(event).degrades] == []
