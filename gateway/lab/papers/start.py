"""What is assumed of a single cell at first: its state from one voltage, and two priors."""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.estimation.kalman import SOC, Gaussian, dot, times
from gateway.core.model.cell import Uncertainty
from gateway.core.model.circuit import terminal_voltage, unknown_hysteresis
from gateway.core.model.rest import MOST_OFFSET_C
from gateway.core.model.tables import SOC_STEP, CellTables
from gateway.core.values.part import Part
from gateway.core.values.sample import Sample
from gateway.lab.papers.dynamics import (
    BIAS,
    BRANCHES,
    FADE,
    HYSTERESIS,
    OFFSET,
    STATE_SIZE,
    Options,
)
from gateway.lab.papers.tuning import SingleCellTuning

_DOUBT_SIGMAS = 2.0
_CONTRADICTION_SIGMAS = 3.0
_GRID = np.arange(-0.02, 1.0051, SOC_STEP)
# Two histories, on the first axis: the cell had rested, or it has been in use for a while.
_IN_USE = np.array([[0.0], [1.0]])


class Guess(NamedTuple):
    """Of the states before `OFFSET`."""

    mean: Floats
    covariance: Floats


class Starter(Part):
    """Takes a belief and a sample, and returns the belief with cells started from their voltage."""

    def __init__(
        self, tables: CellTables, cell_count: int, options: Options, overrules: bool
    ) -> None:
        """Unless the method `overrules` it with the voltage, an initial SoC is taken as it is."""
        self._tables = tables
        self._told_soc = options.initial_soc
        self._overrules = overrules
        self._tuning = options.tuning
        self._has_run = np.zeros(cell_count, dtype=bool)

    def ignore_told_soc(self, cells: Bools) -> None:
        self._has_run |= cells

    def start(
        self, belief: Gaussian, sample: Sample, cells: Bools, running: Bools
    ) -> tuple[Gaussian, Bools]:
        """A cell that is `running` keeps its SoC if the voltage agrees. Also says which began."""
        state = belief.mean.copy()
        covariance = belief.covariance.copy()
        begun = np.zeros_like(cells)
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
        return Gaussian(state, covariance), begun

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
            self._tuning,
        )
        if told is not None and not self._overrules:
            mean[SOC] = told
            covariance = np.diag(covariance.diagonal())
            covariance[SOC, SOC] = self._tuning.told_soc_sigma**2
        return Guess(mean, covariance)


def guess_state(
    tables: CellTables,
    voltage_v: float,
    current_c: float,
    current_sigma_c: float,
    temperature_c: float,
    told_soc: float | None,
    tuning: SingleCellTuning,
) -> Guess:
    """Bayes' rule on a grid of SoC: a plateau or a knee is too far from linear for a filter.

    The result keeps the correlation between SoC and polarisation, so that the SoC is put right
    as the polarisation shows itself.
    """
    circuit = tables.at(_GRID, np.array([temperature_c]))
    loaded = abs(current_c) > MOST_OFFSET_C or current_sigma_c > MOST_OFFSET_C
    mean, variance, slopes_v = np.zeros((3, OFFSET, len(_IN_USE), len(_GRID)))
    mean[SOC] = _GRID
    mean[BRANCHES] = np.multiply.outer(tuning.branch_share, _IN_USE * current_c)
    # Hysteresis follows the current, but a nearly full cell can only have got there by charging.
    from_current = -0.8 * _IN_USE * np.sign(current_c) * (abs(current_c) > MOST_OFFSET_C)
    mean[HYSTERESIS] = from_current + unknown_hysteresis(_GRID) * (1 - from_current)
    activity_c = np.where(_IN_USE, abs(current_c) + 0.5, tuning.rested_c)
    variance[BRANCHES] = np.multiply.outer(tuning.branch_sigma_share, activity_c) ** 2
    variance[HYSTERESIS] = tuning.start_hysteresis_sigma**2
    variance[BIAS] = 1
    slopes_v[BRANCHES] = -circuit.branch_r[:, None]
    slopes_v[HYSTERESIS] = circuit.hysteresis_v
    slopes_v[BIAS] = np.hypot(tuning.bias_floor_v, circuit.bias_sigma_v)

    error_v = voltage_v - np.array(
        [
            terminal_voltage(circuit, current_c, case[BRANCHES], case[HYSTERESIS]).total_v
            for case in mean.swapaxes(0, 1)
        ]
    )
    error_variance = (
        (slopes_v**2 * variance).sum(axis=0)
        + np.gradient(circuit.ocv_v) ** 2 / 12
        + circuit.r0**2 * ((tuning.start_r0_sigma * current_c) ** 2 + current_sigma_c**2)
        + tuning.sensor_sigma_v**2
    )
    sigma_v = np.sqrt(error_variance)
    # Student's t with 8 degrees of freedom, since the model has its bad days.
    weight = (1 + (error_v / sigma_v) ** 2 / 8) ** -4.5 / sigma_v
    weight[0] *= tuning.rested_odds_under_load if loaded else tuning.rested_odds_at_rest
    if told_soc is not None:
        weight *= np.exp(-0.5 * ((_GRID - told_soc) / tuning.told_soc_sigma) ** 2)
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


# The four combinations. Arrays over them are (combination, cell).
_GOOD_SENSOR, _AS_MODELLED = np.array([[0.0, 1, 0, 1], [0, 0, 1, 1]])[..., None]
_MOST_WORN = 10
_OWN_MIND = 4
"""Log-odds by which a cell's evidence must differ from the median cell's to count."""


class Adjoint(NamedTuple):
    """Knowledge beyond a filter's own: the state is x + P mean, its covariance P - P spread P."""

    mean: Floats
    spread: Floats


class Priors:
    """Heavy-tailed priors on the sensor's offset and the capacity, from one Gaussian filter.

    Either is usually right and sometimes far off. The filter runs with the wide priors. Narrowing
    one afterwards is a measurement "it is zero", so the four combinations, and how well each fits
    the data, follow from the covariance. A method that `learns` neither gets the narrow ones alone.
    """

    def __init__(self, uncertainty: Uncertainty, options: Options, learns: bool) -> None:
        series = options.series
        tuning = options.tuning
        self._tuning = tuning
        capacity_sigma = max(uncertainty.capacity, tuning.pack_capacity_sigma * series)
        self._capacity_sigma = capacity_sigma
        self._series = series
        self._learns = learns
        self.offset_sigma_c = tuning.poor_offset_sigma_c
        self.fade_sigma = float(np.hypot(tuning.worn_capacity_sigma, 5 * capacity_sigma))
        good_c = tuning.good_offset_sigma_c
        self._offset_information = _GOOD_SENSOR * (good_c**-2 - self.offset_sigma_c**-2)
        self._fade_information = _AS_MODELLED * (capacity_sigma**-2 - self.fade_sigma**-2)
        self._log_prior = _GOOD_SENSOR * np.log(
            self.offset_sigma_c / good_c / tuning.poor_offset_odds
        ) + _AS_MODELLED * np.log(self.fade_sigma / capacity_sigma / tuning.worn_capacity_odds)

    def belief(self, cell_count: int) -> Gaussian:
        """Before any reading."""
        state = np.zeros((STATE_SIZE, cell_count))
        variance = np.ones(STATE_SIZE)
        state[SOC] = 0.5
        variance[SOC] = self._tuning.told_soc_sigma**2
        variance[OFFSET] = (self.offset_sigma_c / (1 if self._learns else 10)) ** 2
        variance[FADE] = (self.fade_sigma if self._learns else self._capacity_sigma) ** 2
        return Gaussian(state, np.repeat(np.diag(variance)[..., None], cell_count, axis=2))

    def adjoint(self, belief: Gaussian, resistance_change: Floats, known: Bools) -> Adjoint:
        """Over the offset and fade states alone. The cells of a string vote together."""
        if not self._learns:
            return Adjoint(np.zeros((2, len(known))), np.zeros((2, 2, len(known))))
        worn = np.minimum((resistance_change / self._tuning.worn_resistance_share) ** 2, _MOST_WORN)
        offset, fade = belief.mean[OFFSET:]
        (offset_variance, shared), (_, fade_variance) = belief.covariance[OFFSET:, OFFSET:]
        a = self._offset_information
        b = self._fade_information
        offset_ratio = 1 + a * offset_variance
        fade_ratio = 1 + b * fade_variance
        coupling = a * b * shared
        determinant = offset_ratio * fade_ratio - coupling * shared
        offset_precision = a * fade_ratio / determinant
        fade_precision = b * offset_ratio / determinant
        coupling /= determinant
        offset_pull = coupling * fade - offset_precision * offset
        fade_pull = coupling * offset - fade_precision * fade
        fit = offset_pull * offset + fade_pull * fade - np.log(np.abs(determinant))
        weight = _weights(self._log_prior - _AS_MODELLED * worn + 0.5 * fit, known & self._series)
        offset_mean = dot(weight, offset_pull)
        fade_mean = dot(weight, fade_pull)
        between = offset_mean * fade_mean - dot(weight, coupling + offset_pull * fade_pull)
        spread = [
            [offset_mean**2 + dot(weight, offset_precision - offset_pull**2), between],
            [between, fade_mean**2 + dot(weight, fade_precision - fade_pull**2)],
        ]
        return Adjoint(np.array([offset_mean, fade_mean]), np.array(spread))


def _weights(log_weight: Floats, string: Bools) -> Floats:
    if string.any():
        # Else cells near a tie would fall on different sides, and seem to be out of balance.
        votes = np.sort(log_weight[:, string])
        median = votes[:, votes.shape[1] // 2, None]
        log_weight = log_weight - (log_weight - median).clip(-_OWN_MIND, _OWN_MIND)
    weight = np.exp(log_weight.clip(-200, 200))
    return np.asarray(weight / weight.sum(axis=0))


def soc_and_fade(belief: Gaussian, adjoint: Adjoint) -> tuple[Floats, Floats]:
    """Their means and variances, with what the adjoint adds to the belief."""
    both = [SOC, FADE]
    coupling = belief.covariance[both, OFFSET:]
    narrowed = np.einsum("ijn,jkn,ikn->in", coupling, adjoint.spread, coupling)
    mean = belief.mean[both] + times(coupling, adjoint.mean)
    return mean, belief.covariance[both, both] - narrowed
