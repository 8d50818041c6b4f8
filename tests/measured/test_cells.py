"""Measured cells: a slice of the accuracy benchmark, and real cycler exports."""

import json

import numpy as np
import pytest

from benchmarks.accuracy import meets, run_cell
from benchmarks.cell_data import CellData, estimate, mean_score, under
from benchmarks.other_cells import cross_score
from gateway.inputs.cell_file import load_cell
from gateway.inputs.tables.cycler import Hints, read_recording
from gateway.lab.papers.offline import with_mean_filter


def test_accuracy_slice(data):
    targets = json.loads((data / "cells/targets.json").read_text())["calce_a123"]
    scores = {
        scenario: found[0]
        for scenario, found in run_cell(data / "cells", np.inf, "calce_a123").items()
    }
    assert {
        scenario: meets(score, targets[scenario]) for scenario, score in scores.items()
    } == dict.fromkeys(targets, True)
    assert sum(s.smoothed_rmse for s in scores.values()) < 0.9 * sum(
        s.rmse for s in scores.values()
    )


@pytest.mark.parametrize(
    ("cell", "measured"),
    [
        ("generic-nmc", "panasonic_18650pf"),
        ("generic-lfp", "plett_a123"),
    ],
)
def test_a_generic_band_holds_on_a_cell_it_was_not_made_from(data, cell, measured):
    assert cross_score(data / "cells", cell, measured, "mid_start", most_tests=1).in_band > 0.85


def test_a_generic_band_holds_on_a_first_trip_in_the_cold(data):
    cell = CellData(data / "cells", "panasonic_18650pf")
    model = load_cell("generic-nmc", cell.capacity_ah)
    trip = under("mid_start", cell.load("cycle3_n10"), cell.capacity_ah)
    result = with_mean_filter(estimate(model, [trip], None)[0], trip, model, None)
    assert mean_score([trip], [result]).in_band > 0.85


@pytest.mark.parametrize(
    ("name", "rows", "last_s", "largest_discharge_a", "highest_v"),
    [
        ("arbin_11_11*", 8321, 21319, 3.9965, 4.2001),
        ("arbin_A123*", 9788, 103928, 0.076792, 3.5851),
        ("arbin_Fast*", 248, 1800, 0, 3.3012),
        ("basytec*", 74, 70.236, 0, 3.5329),
        ("biologic_Sample*", 13, 281792, 0, 2.9814),
        ("biologic_gcpl*", 132, 659.99, 3e-5, 3.4466),
        ("biologic_mb*", 33, 30, 0.06499, 2.3327),
        ("digatron_549*", 2423, 250737, 0.15325, 4.2001),
        ("digatron_562*", 7848, 56297, 13.077, 4.2),
        ("maccor_Pred*", 2165, 1837418, 2.4257, 4.4),
        ("maccor_three*", 4009, 326843, 0.89738, 3.8019),
        ("neware*", 9295, 100543, 0.5, 4.7001),
        ("novonix*", 207, 12287, 0, 4.1286),
    ],
)
def test_cycler_exports(data, name, rows, last_s, largest_discharge_a, highest_v):
    (path,) = (data / "cells/raw").glob(name)
    found = read_recording(path, Hints(), print)
    assert len(found.time_s) == rows
    assert (found.time_s[-1], found.current_a.max(), found.voltage_v.max()) == pytest.approx(
        (last_s, largest_discharge_a, highest_v), rel=1e-3
    )
