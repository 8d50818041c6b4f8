"""How large a fit's residuals are, by SoC and temperature."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from gateway.core.arrays import Floats
from gateway.core.model.recurrence import lag
from gateway.lab.fitting.grid import Grid
from gateway.lab.fitting.rows import Rows

_SLOW_S = 60.0
_LEAST_SIGMA_V = 0.002
_OUTLIER_SIGMAS = 2.5


class Spread(NamedTuple):
    grid: Grid
    slow_v: Floats
    total_v: Floats
    row_sigma_v: Floats
    """For weighting the next pass; an outlier is given its own size."""


def residual_spread(rows: Rows, residuals_v: Floats, load_v: Floats, knots_c: Floats) -> Spread:
    grid = Grid(np.linspace(0, 1, 21), knots_c)
    index, weights = grid.basis(rows.soc, rows.temperature_c)
    counted = rows.weight * (rows.dynamic if rows.dynamic.any() else 1)
    residuals_v = residuals_v * (rows.weight > 0)

    def local_sum(values: Floats) -> Floats:
        sums = np.bincount(
            index.ravel(), (weights * (values * counted)[:, None]).ravel(), grid.size
        )
        sums = sums.reshape(grid.shape)
        # The wider terms only matter where there are no data close by.
        near, far = (gaussian_filter(sums, width, mode="nearest") for width in (0.5, 2))
        return np.asarray(near + 0.003 * far + 1e-7 * sums.mean())

    def rms(values: Floats) -> Floats:
        return np.sqrt(local_sum(values**2) / local_sum(np.ones_like(values)))

    def by_row(table: Floats) -> Floats:
        return np.asarray((table.ravel()[index] * weights).sum(axis=1))

    total_v = rms(residuals_v)
    load_share = load_v / np.maximum(by_row(rms(load_v)), 1e-6)
    sigma_v = np.sqrt(_LEAST_SIGMA_V**2 + by_row(total_v) ** 2 * (1 + load_share**2) / 2)
    slow_v = rms(lag(np.exp(-rows.elapsed_s / _SLOW_S) * ~rows.first, residuals_v))
    return Spread(grid, slow_v, total_v, np.maximum(sigma_v, np.abs(residuals_v) / _OUTLIER_SIGMAS))
