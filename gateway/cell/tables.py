"""A cell model resampled on a uniform grid, so that all cells are looked up in one go."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats, clamp
from gateway.cell.model import MAX_BRANCHES, CellModel

SOC_MIN, SOC_MAX, SOC_STEP = -0.1, 1.05, 0.0025
_COLDEST_C, _HOTTEST_C, _TEMPERATURE_STEP_C = -40.0, 70.0, 2.5
# Beyond the temperatures of the cell file, resistance follows a typical Arrhenius slope.
_RESISTANCE_PER_C = -0.025
_SIGMA_V_PER_C = 0.0015
# Beyond its SoC range the OCV keeps climbing or falling, so that an estimate is pushed back.
_LEAST_SLOPE_ABOVE_V, _SLOPE_BELOW_V = 1.0, 5.0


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

        def dense(table: Floats, knots: Floats = model.soc) -> Floats:
            by_soc = np.array([np.interp(soc, knots, row) for row in table])
            return np.array([np.interp(temperature_c, model.temperature_c, c) for c in by_soc.T]).T

        ocv_v = dense(model.ocv_v, model.ocv_soc)
        top_slope_v = np.diff(model.ocv_v[:, -2:]).mean() / np.diff(model.ocv_soc[-2:])[0]
        ocv_v += np.maximum(soc - model.ocv_soc[-1], 0) * max(top_slope_v, _LEAST_SLOPE_ABOVE_V)
        ocv_v += np.minimum(soc - model.ocv_soc[0], 0) * _SLOPE_BELOW_V
        per_c_rate = model.capacity_ah * np.exp(_RESISTANCE_PER_C * beyond_c)
        unused = MAX_BRANCHES - len(model.branch_ohm)
        extra_sigma_v = _SIGMA_V_PER_C * np.abs(beyond_c)
        layers = [
            ocv_v,
            dense(model.r0_ohm) * per_c_rate,
            *(dense(table) * per_c_rate for table in model.branch_ohm),
            *[np.zeros_like(ocv_v)] * unused,
            *(dense(table) for table in model.branch_tau_s),
            *[np.full_like(ocv_v, 600.0)] * unused,
            dense(model.hysteresis_v),
            dense(model.instant_hysteresis_v),
            dense(model.uncertainty.bias_v) + extra_sigma_v,
            dense(model.uncertainty.noise_v) + extra_sigma_v,
        ]
        self._rows = np.stack(layers, axis=-1).reshape(-1, len(layers))
        self._temperatures, self._socs = ocv_v.shape
        self._corners = np.array([0, 1, self._socs, self._socs + 1])

    def rows(self, soc: Floats, temperature_c: Floats) -> Floats:
        """Bilinear look-up. The first axis holds the values of `Circuit`; the rest broadcast."""
        # fmax and fmin turn NaN into a valid index, so one broken cell cannot stop the others.
        x = np.fmin(np.fmax((soc - SOC_MIN) / SOC_STEP, 0), self._socs - 1.000001)
        y = clamp(
            (temperature_c - _COLDEST_C) / _TEMPERATURE_STEP_C, 0, self._temperatures - 1.000001
        )
        column, row = x.astype(np.intp), y.astype(np.intp)
        x, y = x - column, y - row
        index = row * self._socs + column
        weights = np.empty((4, *index.shape))
        np.multiply(x, y, out=weights[3])
        np.subtract(y, weights[3], out=weights[2])
        np.subtract(x, weights[3], out=weights[1])
        np.subtract(1 - y, weights[1], out=weights[0])
        corners = self._rows.take(index.reshape(-1, 1) + self._corners, axis=0)
        values = np.matmul(weights.reshape(4, -1).T.copy()[:, None], corners)[:, 0]
        return np.asarray(values.T.copy().reshape(-1, *index.shape))

    def at(self, soc: Floats, temperature_c: Floats) -> Circuit:
        return Circuit.of(self.rows(soc, temperature_c))
