"""The circuit run down to the lower limit: where each cell touches it, and the energy until then.

    v(SoC) = OCV(SoC) - M(SoC) - Σ Rj(SoC) ij

The peaks of the load decide where a cell touches, and its mean what it gives until then. Each
cell's R0 and R1 are those of its FFRLS.
"""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.model import circuit
from gateway.core.monitor.loads import Load
from gateway.core.values.estimate import Estimate

_SOC = np.r_[np.arange(-0.02, 0.1, 0.005), np.arange(0.1, 1.01, 0.02)]
_DROP_SIGMA = 0.1  # relative; the resistances at the end are not those that are measured now


class Rundown(NamedTuple):
    """It holds for as long as the load, the temperature and the cells' resistances do."""

    load: Load
    last_soc: Floats
    """By known cell."""
    held_v: Floats
    """The mean cell's watt-hours for each ampere-hour of capacity, up to each of `_SOC`."""
    last_soc_sigma: float
    """It is large where the limit is met on a flat part of the curve, before the knee."""

    @classmethod
    def of(cls, estimate: Estimate, now_c: float, load: Load, limit_v: float) -> "Rundown":
        """FFRLS measured the cells at `now_c`."""
        known = estimate.known
        measured = estimate.properties.circuit
        here = estimate.tables.at(estimate.soc[known], np.array([now_c]))
        slow = estimate.mean.polarisation if estimate.mean else 1.0
        shares = np.full((np.count_nonzero(known), 4), slow)
        shares[:, 0] = measured.r0[known] / here.r0
        shares[:, 1] = (measured.branch_r[0, known] + 1e-9) / (here.branch_r[0] + 1e-9)
        tabled = estimate.tables.at(_SOC, np.array([load.temperature_c]))
        open_v = tabled.ocv_v - tabled.hysteresis_v

        def loaded_v(lags_a: tuple[float, ...]) -> Floats:
            lags_c = np.array(lags_a)[:, None] / estimate.model.capacity_ah
            return np.asarray(open_v - shares @ circuit.lagged_voltage(tabled, lags_c, 0).drops_v)

        mean_v = loaded_v(load.mean_a).mean(axis=0)
        held_v = np.append(0, np.cumsum((mean_v[1:] + mean_v[:-1]) / 2 * np.diff(_SOC)))
        peak_v = loaded_v(load.peak_a)
        doubt_v = _DROP_SIGMA * (open_v - peak_v.mean(axis=0))
        later, sooner = _last_soc(peak_v.mean(axis=0) + np.array([doubt_v, -doubt_v]) - limit_v)
        return cls(load, _last_soc(peak_v - limit_v), held_v, float(sooner - later) / 2)

    def left(self, soc: Floats, capacity_ah: Floats) -> tuple[float, float]:
        """The charge until the first of these cells touches, and the mean cell's watt-hours."""
        left_ah = max(float(((soc - self.last_soc) * capacity_ah).min()), 0.0)
        now_v, end_v = np.interp([soc, soc - left_ah / capacity_ah], _SOC, self.held_v)
        return left_ah, float((now_v - end_v) @ capacity_ah) / len(soc)


def _last_soc(margin_v: Floats) -> Floats:
    """For each row, the highest SoC at which it falls through 0. That is never below empty."""
    margin_v = np.minimum.accumulate(margin_v[:, ::-1], axis=1)[:, ::-1]
    above = np.count_nonzero(margin_v <= 0, axis=1).clip(1, len(_SOC) - 1)
    low_v, high_v = np.take_along_axis(margin_v, np.c_[above - 1, above], axis=1).T
    share = (-low_v / np.maximum(high_v - low_v, 1e-9)).clip(0, 1)
    return np.asarray(np.maximum(_SOC[above - 1] + share * (_SOC[above] - _SOC[above - 1]), 0))
