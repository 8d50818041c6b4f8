"""With the time constants and hysteresis rate fixed, the whole model is linear in its tables."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse

from gateway.core.arrays import Floats, Ints
from gateway.core.errors import InputError
from gateway.core.model import circuit
from gateway.core.model.recurrence import lag
from gateway.core.model.rest import MOST_OFFSET_C
from gateway.lab.fitting.grid import Grid, bends, hats
from gateway.lab.fitting.rows import Rows

_TABLE_SOC = (0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1)
_TOP_OCV_SOC = (0.96, 0.97, 0.98, 0.985, 0.99, 0.995, 0.9975, 1)
# Priors: between SoC knots, between temperatures, and overall. Resistances are relative to
# the overall resistance at their temperature.
_RESISTANCE_SIGMAS = (3.0, 1.0, 10.0)
_OCV_SHIFT_SIGMAS_V = (0.03, 0.03, 0.03)
_HYSTERESIS_SIGMAS_V = (0.01, 0.005, 0.3)
_INSTANT_HYSTERESIS_SIGMAS_V = (0.0003, 0.001, 0.001)
_OCV_BEND_SIGMA_V = 0.005
_TOP_KNEE = 0.95
LEAST_OCV_SLOPE_V = 0.01


class OcvCurve(NamedTuple):
    soc: Floats
    voltage_v: Floats
    sigma_v: float = 0.002


class Tables(NamedTuple):
    ocv_v: Floats
    ocv_shift_v: Floats
    hysteresis_v: Floats
    instant_hysteresis_v: Floats
    resistances: list[Floats]
    """R0, then the branches, relative to `Regression.overall_resistance`."""


class Regression:
    def __init__(self, rows: Rows, branch_count: int, known_ocv: OcvCurve | None) -> None:
        self.rows = rows
        main = rows.dynamic if rows.dynamic.any() else ~rows.dynamic
        coldest_c, hottest_c = 5 * np.round(
            np.percentile(rows.temperature_c[main], [0.2, 99.8]) / 5
        )
        knots_c = np.linspace(coldest_c, hottest_c, int(np.ceil((hottest_c - coldest_c) / 10)) + 1)
        lowest = np.floor(100 * min(0.0, rows.soc.min())) / 100
        self.grid = Grid(np.array([lowest, *_TABLE_SOC]), knots_c)
        knots = [*np.arange(lowest, 0.095, 0.01), *np.arange(0.1, 0.95, 0.02), *_TOP_OCV_SOC]
        self.ocv_soc = np.round(knots, 4)
        self._log_resistance = _log_resistance(rows, min(2, len(knots_c) - 1))
        self.row_resistance = self.overall_resistance(rows.temperature_c)
        self._ocv_basis = hats(rows.soc, self.ocv_soc)
        self._basis = self.grid.basis(rows.soc, rows.temperature_c)
        self._direction = _direction(rows)

        on_knee = (self.ocv_soc[1:-1] < 0.1) | (self.ocv_soc[1:-1] > _TOP_KNEE)
        bend = bends(self.ocv_soc) * np.where(on_knee, 0.1, 1)[:, None] / _OCV_BEND_SIGMA_V
        ocv_information = bend.T @ bend + 1e-3 * np.eye(len(self.ocv_soc))
        self._prior_ocv_v = np.full(len(self.ocv_soc), np.median(rows.voltage_v[rows.weight > 0]))
        shift_sigmas_v = _OCV_SHIFT_SIGMAS_V
        if known_ocv is not None:
            self._prior_ocv_v = np.interp(self.ocv_soc, known_ocv.soc, known_ocv.voltage_v)
            ocv_information += np.eye(len(self.ocv_soc)) / known_ocv.sigma_v**2
            shift_sigmas_v = (0.005, 0.01, 0.02)
        self._prior = linalg.block_diag(
            ocv_information,
            self.grid.prior(*shift_sigmas_v),
            self.grid.prior(*_HYSTERESIS_SIGMAS_V),
            self.grid.prior(*_INSTANT_HYSTERESIS_SIGMAS_V),
            *[self.grid.prior(*_RESISTANCE_SIGMAS)] * (1 + branch_count),
        )
        self.target_v = rows.voltage_v - np.interp(rows.soc, self.ocv_soc, self._prior_ocv_v)

    def overall_resistance(self, temperature_c: Floats) -> Floats:
        """Volts per C-rate. Dividing it out leaves tables that vary gently with temperature."""
        within_c = np.clip(temperature_c, *self.grid.temperature_c[[0, -1]])
        return np.asarray(np.exp(np.polyval(self._log_resistance, within_c)))

    def factors(self, tau_s: Floats, hysteresis_rate: float) -> Floats:
        """What multiplies each table, by row."""
        rows = self.rows
        goes_on = ~rows.first
        branches_c = [
            lag(np.exp(-rows.elapsed_s / t) * goes_on, rows.mean_c * goes_on) for t in tau_s
        ]
        turn = branches_c[-1] * rows.elapsed_s / 3600
        times, target = circuit.hysteresis_step(hysteresis_rate, turn)
        start = circuit.unknown_hysteresis(rows.soc)
        hysteresis = lag(np.exp(-times) * goes_on, np.where(goes_on, target, start))
        drops = -self.row_resistance * np.array([rows.current_c, *branches_c])
        return np.array([np.ones_like(hysteresis), hysteresis, self._direction, *drops])

    def design(self, factors: Floats, chosen: Ints) -> sparse.csr_array:
        ocv_index, ocv_weights = self._ocv_basis
        index, weights = self._basis
        firsts = len(self.ocv_soc) + self.grid.size * np.arange(len(factors))
        columns = np.hstack([ocv_index[chosen], *(first + index[chosen] for first in firsts)])
        values = np.hstack(
            [ocv_weights[chosen], *(weights[chosen] * f[chosen, None] for f in factors)]
        )
        starts = np.arange(len(chosen) + 1) * columns.shape[1]
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), starts), shape=(len(chosen), len(self._prior))
        )

    def residuals_v(self, factors: Floats, solution: Floats) -> Floats:
        parts = np.array_split(np.arange(len(self.target_v)), 1 + len(self.target_v) // 100_000)
        fitted_v: Floats = np.concatenate([self.design(factors, p) @ solution for p in parts])
        return self.target_v - fitted_v

    def solve(
        self, factors: Floats, chosen: Ints, weight: Floats, physical: bool = False
    ) -> tuple[Floats, float]:
        """The tables as one vector, and the cost that they minimise."""
        design = self.design(factors, chosen)
        target_v = self.target_v[chosen]
        weighted = sparse.diags_array(weight) @ design
        normal = (design.T @ weighted).toarray() + self._prior
        right = weighted.T @ target_v
        if physical:
            solution = self._solve_physical(normal, right)
        else:
            solution = linalg.cho_solve(linalg.cho_factor(normal), right)
        cost = weight @ (design @ solution - target_v) ** 2 + solution @ self._prior @ solution
        return solution, float(cost)

    def _solve_physical(self, normal: Floats, right: Floats) -> Floats:
        """With a rising OCV, and no negative resistance or hysteresis."""
        count = len(self.ocv_soc)
        from_rises = np.eye(len(right))
        from_rises[:count, :count] = np.tri(count)
        least = np.zeros(len(right))
        least[: count + self.grid.size] = -np.inf
        least[1:count] = LEAST_OCV_SLOPE_V * np.diff(self.ocv_soc) - np.diff(self._prior_ocv_v)
        return from_rises @ _solve_bounded(
            from_rises.T @ normal @ from_rises, right @ from_rises, least
        )

    def unpack(self, solution: Floats) -> Tables:
        count = len(self.ocv_soc)
        shift_v, hysteresis_v, instant_v, *resistances = solution[count:].reshape(
            -1, *self.grid.shape
        )
        return Tables(
            self._prior_ocv_v + solution[:count], shift_v, hysteresis_v, instant_v, resistances
        )


def _solve_bounded(normal: Floats, right: Floats, least: Floats) -> Floats:
    """Each unknown is at least `least`, which is minus infinity for a free one."""
    free = np.isinf(least)
    bound = ~free
    right = right - normal[:, bound] @ least[bound]
    coupling = normal[np.ix_(free, bound)]
    eliminated = linalg.cho_solve(
        linalg.cho_factor(normal[np.ix_(free, free)]), np.column_stack([coupling, right[free]])
    )
    root = linalg.cholesky(normal[np.ix_(bound, bound)] - coupling.T @ eliminated[:, :-1])
    reduced = linalg.solve_triangular(
        root, right[bound] - coupling.T @ eliminated[:, -1], trans="T"
    )
    excess = optimize.nnls(root, reduced, maxiter=50 * len(reduced))[0]
    solution = np.empty_like(right)
    solution[bound] = least[bound] + excess
    solution[free] = eliminated[:, -1] - eliminated[:, :-1] @ excess
    return solution


def _direction(rows: Rows) -> Floats:
    decided = (np.abs(rows.current_c) > MOST_OFFSET_C) | rows.first
    last = np.maximum.accumulate(np.where(decided, np.arange(len(decided)), 0))
    return np.asarray(
        -np.sign(rows.current_c[last]) * (np.abs(rows.current_c[last]) > MOST_OFFSET_C)
    )


def _log_resistance(rows: Rows, degree: int) -> Floats:
    """A polynomial in temperature through the voltage's response to steps in current."""
    step_c = np.diff(rows.current_c)
    step_v = np.diff(rows.voltage_v)
    valid = (
        ~rows.first[1:] & (rows.weight[1:] > 0) & (rows.voltage_v[:-1] > 0) & (step_c * step_v < 0)
    )
    sharp = valid & (np.abs(step_c) > 0.1) & (rows.elapsed_s[1:] < 3) & (rows.soc[1:] > 0.2)
    steps = sharp if sharp.sum() >= 20 else valid & (np.abs(step_c) > 0.01)
    if not steps.any():
        raise InputError(
            "the current never steps in these tests, so resistance cannot be told from OCV. "
            "Add a test with pulses, a drive cycle or rests."
        )
    temperature_c = rows.temperature_c[1:][steps]
    degree = min(degree, len(np.unique(np.round(temperature_c / 5))) - 1)
    log_resistance = np.log(-step_v[steps] / step_c[steps])
    return np.asarray(np.polyfit(temperature_c, log_resistance, degree, w=np.abs(step_c[steps])))
