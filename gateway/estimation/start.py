"""What a single voltage says about a cell: a first estimate, or a check on an old one."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.cell.model import DIRECTION_THRESHOLD_C
from gateway.cell.tables import SOC_STEP, CellTables
from gateway.estimation import tuning
from gateway.estimation.dynamics import BIAS, BRANCHES, HYSTERESIS, OFFSET, SOC
from gateway.estimation.kalman import Belief
from gateway.values.sample import Sample

_DOUBT_SIGMAS, _CONTRADICTION_SIGMAS = 2.0, 3.0
_GRID = np.arange(-0.02, 1.0051, SOC_STEP)
# Two histories, on the first axis: the cell had rested, or it has been in use for a while.
_IN_USE = np.array([[0.0], [1.0]])


class Guess(NamedTuple):
    """Of the states before `OFFSET`."""

    mean: Floats
    covariance: Floats


class Starter:
    """Takes a belief and a sample, and returns the belief with cells started from their voltage."""

    def __init__(
        self, tables: CellTables, cell_count: int, told_soc: float | None, overrules: bool
    ) -> None:
        """Unless the method `overrules` it with the voltage, `told_soc` is taken as it is."""
        self._tables, self._told_soc, self._overrules = tables, told_soc, overrules
        self._has_run = np.zeros(cell_count, dtype=bool)

    def ignore_told_soc(self, cells: Bools) -> None:
        self._has_run |= cells

    def start(
        self, belief: Belief, sample: Sample, cells: Bools, running: Bools
    ) -> tuple[Belief, Bools]:
        """A cell that is `running` keeps its SoC if the voltage agrees. Also says which began."""
        (state, covariance), begun = belief.copy(), np.zeros_like(cells)
        for cell in np.flatnonzero(cells).tolist():
            guess = self._guess(sample, cell)
            apart = guess.mean[SOC] - state[SOC, cell]
            sigmas = abs(apart) / np.sqrt(guess.covariance[SOC, SOC] + covariance[SOC, SOC, cell])
            if not running[cell] or sigmas > _CONTRADICTION_SIGMAS:
                begun[cell] = True
                state[:OFFSET, cell] = guess.mean
                covariance[:OFFSET, :, cell] = covariance[:, :OFFSET, cell] = 0
                covariance[:OFFSET, :OFFSET, cell] = guess.covariance
            elif sigmas > _DOUBT_SIGMAS:
                covariance[SOC, SOC, cell] += apart**2
        self._has_run |= cells
        return Belief(state, covariance), begun

    def _guess(self, sample: Sample, cell: int) -> Guess:
        told = None if self._has_run[cell] else self._told_soc
        capacity_ah = self._tables.model.capacity_ah
        mean, covariance = guess_state(
            self._tables,
            sample.voltage_v[cell],
            sample.current_a[cell] / capacity_ah,
            np.sqrt(sample.current_variance_a2[cell]) / capacity_ah,
            sample.temperature_c[cell],
            told,
        )
        if told is not None and not self._overrules:
            mean[SOC], covariance = told, np.diag(covariance.diagonal())
            covariance[SOC, SOC] = tuning.TOLD_SOC_SIGMA**2
        return Guess(mean, covariance)


def guess_state(
    tables: CellTables,
    voltage_v: float,
    current_c: float,
    current_sigma_c: float,
    temperature_c: float,
    told_soc: float | None,
) -> Guess:
    """Bayes' rule on a grid of SoC: a plateau or a knee is too far from linear for a filter.

    The result keeps the correlation between SoC and polarisation, so that the SoC is put right
    as the polarisation shows itself.
    """
    circuit = tables.at(_GRID, np.array([temperature_c]))
    loaded = abs(current_c) > DIRECTION_THRESHOLD_C or current_sigma_c > DIRECTION_THRESHOLD_C
    mean, variance, slopes_v = np.zeros((3, OFFSET, len(_IN_USE), len(_GRID)))
    mean[SOC] = _GRID
    mean[BRANCHES] = np.multiply.outer(tuning.START_BRANCH_SHARE, _IN_USE * current_c)
    # Hysteresis follows the current, but a nearly full cell can only have got there by charging.
    from_current = -0.8 * _IN_USE * np.sign(current_c) * (abs(current_c) > DIRECTION_THRESHOLD_C)
    mean[HYSTERESIS] = from_current + np.clip((_GRID - 0.9) * 10, 0, 1) * (1 - from_current)
    activity_c = np.where(_IN_USE, abs(current_c) + 0.5, tuning.START_RESTED_C)
    variance[BRANCHES] = np.multiply.outer(tuning.START_BRANCH_SIGMA_SHARE, activity_c) ** 2
    variance[HYSTERESIS], variance[BIAS] = tuning.START_HYSTERESIS_SIGMA**2, 1
    slopes_v[BRANCHES], slopes_v[HYSTERESIS] = -circuit.branch_r[:, None], circuit.hysteresis_v
    slopes_v[BIAS] = np.hypot(tuning.BIAS_FLOOR_V, circuit.bias_sigma_v)

    error_v = voltage_v - circuit.ocv_v + circuit.r0 * current_c - (slopes_v * mean).sum(axis=0)
    error_variance = (
        (slopes_v**2 * variance).sum(axis=0)
        + np.gradient(circuit.ocv_v) ** 2 / 12
        + circuit.r0**2 * ((tuning.START_R0_SIGMA * current_c) ** 2 + current_sigma_c**2)
        + tuning.SENSOR_SIGMA_V**2
    )
    sigma_v = np.sqrt(error_variance)
    # Student's t with 8 degrees of freedom, since the model has its bad days.
    weight = (1 + (error_v / sigma_v) ** 2 / 8) ** -4.5 / sigma_v
    weight[0] *= tuning.RESTED_ODDS_UNDER_LOAD if loaded else tuning.RESTED_ODDS_AT_REST
    if told_soc is not None:
        weight *= np.exp(-0.5 * ((_GRID - told_soc) / tuning.TOLD_SOC_SIGMA) ** 2)
    weight /= weight.sum()

    explained = variance * slopes_v / sigma_v
    mean += explained * np.clip(error_v / sigma_v, -3, 3)
    overall = (mean * weight).sum(axis=(1, 2))
    spread, explained = (
        (part * np.sqrt(weight)).reshape(OFFSET, -1)
        for part in (mean - overall[:, None, None], explained)
    )
    covariance = (
        spread @ spread.T - explained @ explained.T + np.diag((variance * weight).sum(axis=(1, 2)))
    )
    covariance[SOC, SOC] += SOC_STEP**2 / 6
    return Guess(overall, covariance)
