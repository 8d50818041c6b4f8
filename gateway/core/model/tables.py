"""A cell model resampled on a uniform grid, so that all cells are looked up in one go."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, Ints
from gateway.core.model.cell import MAX_BRANCHES, CellModel

SOC_MIN = -0.1
SOC_MAX = 1.05
SOC_STEP = 0.0025
_COLDEST_C = -40
_HOTTEST_C = 70
_TEMPERATURE_STEP_C = 2.5
# Beyond the temperatures of the cell file, resistance follows a typical Arrhenius slope.
RESISTANCE_PER_C = -0.025
_SIGMA_V_PER_C = 0.0015
# Beyond its SoC range the OCV keeps climbing or falling, so that an estimate is pushed back.
_LEAST_SLOPE_ABOVE_V = 1.0
_SLOPE_BELOW_V = 5.0
_LAYER_COUNT = 6 + 2 * MAX_BRANCHES


class Circuit(NamedTuple):
    """Circuit values at some SoC and temperature. Resistances are in volts per C-rate."""

    ocv_v: Floats
    r0: Floats
    branch_r: Floats
    branch_tau_s: Floats
    hysteresis_v: Floats
    instant_hysteresis_v: Floats
    bias_sigma_v: Floats
    noise_sigma_v: Floats

    @classmethod
    def of(cls, rows: Floats) -> "Circuit":
        return cls(rows[0], rows[1], rows[2:5], rows[5:8], rows[8], rows[9], rows[10], rows[11])


class CellTables:
    def __init__(self, model: CellModel) -> None:
        self.model = model
        soc = np.arange(SOC_MIN, SOC_MAX + SOC_STEP / 2, SOC_STEP)
        temperature_c = np.arange(_COLDEST_C, _HOTTEST_C + 1, _TEMPERATURE_STEP_C)
        beyond_c = (temperature_c - np.clip(temperature_c, *model.temperature_c[[0, -1]]))[:, None]
        rows = np.eye(len(model.temperature_c))
        shares = np.array([np.interp(temperature_c, model.temperature_c, row) for row in rows]).T

        def dense(table: Floats, knots: Floats = model.soc) -> Floats:
            by_soc = np.array([np.interp(soc, knots, row) for row in table])
            return np.asarray(shares @ by_soc)

        ocv_v = dense(model.ocv_v, model.ocv_soc)
        top_slope_v = np.diff(model.ocv_v[:, -2:]).mean() / np.diff(model.ocv_soc[-2:])[0]
        ocv_v += np.maximum(soc - model.ocv_soc[-1], 0) * max(top_slope_v, _LEAST_SLOPE_ABOVE_V)
        ocv_v += np.minimum(soc - model.ocv_soc[0], 0) * _SLOPE_BELOW_V
        per_c_rate = model.capacity_ah * np.exp(RESISTANCE_PER_C * beyond_c)
        unused = MAX_BRANCHES - len(model.branch_ohm)
        extra_sigma_v = _SIGMA_V_PER_C * np.abs(beyond_c)

        def layers() -> Iterator[Floats]:
            yield ocv_v
            yield dense(model.r0_ohm) * per_c_rate
            yield from (dense(table) * per_c_rate for table in model.branch_ohm)
            yield from [np.zeros_like(ocv_v)] * unused
            yield from map(dense, model.branch_tau_s)
            yield from [np.full_like(ocv_v, 600.0)] * unused
            yield from map(dense, (model.hysteresis_v, model.instant_hysteresis_v))
            yield dense(model.uncertainty.bias_v) + extra_sigma_v
            yield dense(model.uncertainty.noise_v) + extra_sigma_v

        # One layer at a time, since a list of them would double the memory.
        self._layers = np.fromiter(map(np.ravel, layers()), (float, ocv_v.size), _LAYER_COUNT)
        named = Circuit.of(self._layers)
        self._slow_layers = np.array([named.ocv_v, named.hysteresis_v, *named.branch_r[1:]])
        temperatures, socs = ocv_v.shape
        self._last_row = temperatures - 1.000001
        self._last_column = socs - 1.000001
        self._row_length = socs
        self._corners = np.array([0, 1, socs, socs + 1])

    def at(self, soc: Floats, temperature_c: Floats) -> Circuit:
        """The two broadcast against each other."""
        return Circuit.of(_blend(self._layers, *self._locate(soc, temperature_c)))

    def around(self, soc: Floats, temperature_c: Floats) -> tuple[Circuit, Floats]:
        """The circuit at the first row of `soc`, and what is slow in it at every row.

        That is the OCV, the hysteresis, and the second and third branches' resistances.
        """
        corners, weights = self._locate(soc, temperature_c)
        circuit = Circuit.of(_blend(self._layers, corners[:, 0], weights[:, 0]))
        return circuit, _blend(self._slow_layers, corners, weights)

    def _locate(self, soc: Floats, temperature_c: Floats) -> tuple[Ints, Floats]:
        """The four grid points around each point, and their bilinear weights."""
        # fmax and fmin turn NaN into a valid index, so one broken cell cannot stop the others.
        x = np.fmin(np.fmax((soc - SOC_MIN) / SOC_STEP, 0), self._last_column)
        y = ((temperature_c - _COLDEST_C) / _TEMPERATURE_STEP_C).clip(0, self._last_row)
        column = np.floor(x)
        row = np.floor(y)
        x = x - column
        y = y - row
        both = x * y
        x_alone = x - both
        y_alone = y - both
        first = (row * self._row_length + column).astype(np.intp)
        weights = np.array([1 - x - y_alone, x_alone, y_alone, both])
        return np.add.outer(self._corners, first), weights


def _blend(layers: Floats, corners: Ints, weights: Floats) -> Floats:
    values: Floats = np.einsum("lc...,c...->l...", layers.take(corners, axis=1), weights)
    return values
