"""Packs and readings made by hand, for testing one stage with no other."""

import numpy as np

from gateway.core.values.description import PackDescription, Sensor
from gateway.core.values.readings import Role
from gateway.core.values.sample import Sample
from gateway.core.values.snapshot import Snapshot
from gateway.inputs.cell_file import load_cell

MODEL = load_cell("samsung-inr18650-20r", 10)


def described(cells=3, **keys):
    sensors = {
        Role.CELL: [Sensor("cells", 0.001)] * cells,
        Role.TEMPERATURE: [Sensor("heat")],
        Role.CURRENT: [Sensor("shunt")],
    }
    return PackDescription("p", MODEL, sensors, **{"period_s": 0.1} | keys)


def row(time_s, current_a, *cells_v):
    cells = [(time_s, Role.CELL, cell, value) for cell, value in enumerate(cells_v)]
    return [(time_s, Role.CURRENT, 0, current_a), *cells]


def snapshot(time_s, current_a, *cells_v):
    ones, nan = np.ones(len(cells_v)), np.nan
    load_a, zeros = current_a * ones, 0 * ones
    sample = Sample(
        ones, load_a, zeros, ones, *[zeros] * 3, load_a, zeros, np.array(cells_v), 25 * ones
    )
    by_cell = time_s * ones, nan * ones, ones > 0, np.array([25.0])
    of_pack = current_a, nan, nan, current_a, False, time_s
    reported = sample.voltage_v, np.array([25.0])
    return Snapshot(time_s, sample, *by_cell, *of_pack, *reported, len(cells_v), "cells")
