"""The default FFRLS: corrections to the fitted R0, R1 and tau1, from changes in voltage.

Differences cancel the OCV, so an SoC error cannot pass for a resistance. The regressors come
from the circuit run on true elapsed time, so sampling may be uneven. Nothing is learned or
forgotten unless the current moves, so nothing winds up.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints
from gateway.core.estimation.kalman import dot, times
from gateway.core.estimation.tuning import Tuning
from gateway.core.model.cell import Uncertainty
from gateway.core.model.tables import Circuit
from gateway.core.values.part import Part

_LOWEST, _HIGHEST = np.array([[-0.9, -0.9, -2.0], [9.0, 4.0, 2.0]])[..., None]
_LEAST_STEP_V = 0.002  # a smaller step is lost in a BMS's resolution
_LONGEST_GAP_S = 120  # over longer, the OCV's change is not known well enough
_OUTLIER_SIGMAS = 2
WINDOW = 100
BACKTRACK_STEPS = 40
BACKTRACK_ERROR_V = 0.05
_SIGMAS = 3
_ROUNDING = 1e-6  # a checkpoint keeps seven digits

ErrorWith = Callable[[Floats, Ints], Floats]
"""The voltage error of (candidate, parameter, cell) sets, for the given cells."""


class ParameterGuard(Part):
    """The bounds and backtracking that Ge, Zheng and Yu put around FFRLS.

    Parameters are (parameter, cell). Their statistics fade over `WINDOW` results.
    """

    def __init__(self, first: Floats, least_sigma: Floats | float) -> None:
        # Without a least width the bounds close in on a steady value and never open again.
        self._least_sigma = least_sigma
        self._mean = first.copy()
        self._variance = np.zeros_like(first)
        self._count = np.zeros(first.shape[1], dtype=np.intp)
        self._settled = np.zeros(first.shape[1], dtype=bool)
        self._history = np.repeat(first[None], BACKTRACK_STEPS, axis=0)

    def restart(self, cells: Bools, parameters: Floats) -> None:
        self._mean[:, cells] = self._history[..., cells] = parameters[:, cells]
        self._variance[:, cells] = self._count[cells] = 0
        self._settled[cells] = False

    def bound(self, parameters: Floats) -> Floats:
        """Within three sigmas of the recent results, once there are enough of them."""
        reach = _SIGMAS * np.maximum(np.sqrt(self._variance), self._least_sigma)
        bounded = parameters.clip(self._mean - reach, self._mean + reach)
        return np.where(self._settled, bounded, parameters)

    def backtrack(self, parameters: Floats, error_v: Floats, error_with: ErrorWith) -> None:
        """Where the voltage error is large, take the recent set that makes it least."""
        if (poor := (np.abs(error_v) >= BACKTRACK_ERROR_V) & self._settled).any():
            cells = poor.nonzero()[0]
            candidates = np.concatenate([parameters[None, :, cells], self._history[..., cells]])
            best = np.abs(error_with(candidates, cells)).argmin(axis=0)
            parameters[:, cells] = candidates[best, :, np.arange(len(cells))].T

    def record(self, parameters: Floats, updated: Bools) -> None:
        cells = updated.nonzero()[0]
        self._history[self._count[cells] % BACKTRACK_STEPS, :, cells] = parameters[:, cells].T
        self._count += updated
        self._settled = self._count >= WINDOW
        share = updated / np.minimum(np.maximum(self._count, 1), WINDOW)
        deviation = parameters - self._mean
        self._mean += share * deviation
        self._variance = (1 - share) * (self._variance + share * deviation**2)


class Evidence(NamedTuple):
    """What an identifier learns from. `circuit` is the cell file's, uncorrected."""

    used: Bools
    voltage_v: Floats
    open_circuit_v: Floats
    current_c: Floats
    gap_s: Floats
    circuit: Circuit
    noise_v2: Floats


class Identifier(Part):
    """The interface of online parameter identification. This base class identifies nothing."""

    def __init__(self, cell_count: int, uncertainty: Uncertainty, tuning: Tuning) -> None:
        self.cell_count = cell_count
        self._tuning = tuning

    def restart(self, cells: Bools, branch_c: Floats) -> None:
        """These cells' next readings do not follow on from their last."""

    def forget(self, cells: Bools) -> None:
        """Drop what was learned about these cells."""

    def advance(self, elapsed_s: Floats, drive_c: Floats, tau_s: Floats) -> None:
        """Follow the current that drives each branch, whether or not there is a voltage."""

    def learn(self, evidence: Evidence) -> None:
        """Take in a voltage."""

    def shift(self, open_circuit_v: Floats) -> None:
        """The filter moved its OCV by this much. That is no change in the cell."""

    def corrected(self, circuit: Circuit) -> Circuit:
        return circuit

    def resistance_change(self) -> Floats:
        """R0 relative to the cell file, less one."""
        return np.zeros(self.cell_count)

    def resistance_sigma(self) -> Floats:
        """Of that change; infinite while it is unknown."""
        return np.full(self.cell_count, np.inf)

    def state(self) -> dict[str, Floats]:
        """The arrays worth keeping. They are the identifier's own, and change as it learns."""
        return {}

    def restore(self, state: Mapping[str, Floats]) -> None:
        """An array that is missing, as from another kind of FFRLS, stays as it is."""
        for name, array in self.state().items():
            array[:] = state.get(name, array)

    def centre(self, cells: Bools) -> None:
        """The model was replaced by one that has what these cells share."""


class DifferenceFfrls(Identifier):
    """theta is the relative change in R0, that in R1, and the change in log(tau1)."""

    def __init__(self, cell_count: int, uncertainty: Uncertainty, tuning: Tuning) -> None:
        super().__init__(cell_count, uncertainty, tuning)
        tau_sigma = tuning.ffrls_log_tau_sigma * min(max(uncertainty.polarisation, 0.05), 1) ** 2
        prior_variance = np.array([*[tuning.ffrls_resistance_sigma] * 2, tau_sigma]) ** 2
        self._prior = np.diag(prior_variance)[..., None]
        self._prior_information = 1 / prior_variance[:, None]
        self._theta = np.zeros((3, cell_count))
        self._covariance = np.repeat(self._prior, cell_count, axis=2)
        self._guard = ParameterGuard(self._theta, least_sigma=0.02)
        # The filter's own branch states move with the voltage, which would bias a regression.
        self._branch_c = np.zeros((3, cell_count))
        self._branch_per_log_tau = np.zeros(cell_count)
        self._last_error_v = np.zeros(cell_count)
        self._last_slopes_v = np.zeros((3, cell_count))
        self._unexplained_v2, self._explained_v2 = np.zeros((2, cell_count))
        self._follows_on = np.zeros(cell_count, dtype=bool)

    def restart(self, cells: Bools, branch_c: Floats) -> None:
        self._branch_c[:, cells] = branch_c[:, cells]
        self._branch_per_log_tau[cells] = self._last_error_v[cells] = 0
        self._last_slopes_v[:, cells] = 0
        self._follows_on[cells] = False

    def forget(self, cells: Bools) -> None:
        self._theta[:, cells] = self._unexplained_v2[cells] = self._explained_v2[cells] = 0
        self._covariance[..., cells] = self._prior
        self._guard.restart(cells, self._theta)

    def advance(self, elapsed_s: Floats, drive_c: Floats, tau_s: Floats) -> None:
        decay = np.exp(-elapsed_s / tau_s)
        lag_c = self._branch_c - drive_c
        self._branch_per_log_tau += lag_c[0] * elapsed_s / tau_s[0]
        self._branch_per_log_tau *= decay[0]
        self._branch_c = drive_c + decay * lag_c

    def learn(self, evidence: Evidence) -> None:
        circuit = evidence.circuit
        theta = self._theta
        branches_v = circuit.branch_r * self._branch_c
        ohmic_v = circuit.r0 * evidence.current_c
        fast_scale = 1 + theta[1]
        slopes_v = -np.array(
            [ohmic_v, branches_v[0], fast_scale * circuit.branch_r[0] * self._branch_per_log_tau]
        )
        drop_v = (1 + theta[0]) * ohmic_v + fast_scale * branches_v[0]
        error_v = (
            evidence.voltage_v - evidence.open_circuit_v + branches_v[1] + branches_v[2] + drop_v
        )
        regressors_v = slopes_v - self._last_slopes_v
        moved = np.abs(regressors_v) > _LEAST_STEP_V
        excited = (
            evidence.used
            & self._follows_on
            & (evidence.gap_s < _LONGEST_GAP_S)
            & (moved[0] | moved[1])
        )
        if excited.any():
            change_v = error_v - self._last_error_v
            step = self._step(regressors_v, change_v, evidence.noise_v2, excited)
            theta += step
            self._branch_c[0] += self._branch_per_log_tau * step[2]
            error_v -= dot(slopes_v, step)
        self._last_error_v = np.where(evidence.used, error_v, self._last_error_v)
        self._last_slopes_v = np.where(evidence.used, slopes_v, self._last_slopes_v)
        self._follows_on |= evidence.used

    def _step(
        self, regressors_v: Floats, error_v: Floats, noise_v2: Floats, excited: Bools
    ) -> Floats:
        """One RLS update, as the change in theta. An outlier is given a larger variance."""
        theta = self._theta
        covariance = self._covariance
        regressors_v = regressors_v * excited
        error_v = np.where(excited, error_v, 0)
        share = excited / self._tuning.ffrls_memory_samples
        self._unexplained_v2 += share * (
            np.minimum(error_v**2, 4 * regressors_v[0] ** 2) - self._unexplained_v2
        )
        self._explained_v2 += share * (((1 + theta[0]) * regressors_v[0]) ** 2 - self._explained_v2)
        cross = times(covariance, regressors_v)
        variance = (
            dot(regressors_v, cross)
            + (self._tuning.ffrls_noise_share * regressors_v[0]) ** 2
            + noise_v2
            + self._tuning.ffrls_noise_v**2
        )
        variance = np.maximum(variance, np.abs(error_v) * np.sqrt(variance) / _OUTLIER_SIGMAS)
        gain = cross / variance
        covariance -= gain[:, None] * cross
        # Forgetting relaxes towards the prior, never past it.
        settled = np.einsum("ikn,jkn->ijn", covariance * self._prior_information, covariance)
        covariance += (covariance - settled) * share
        covariance[:] = (covariance + covariance.transpose(1, 0, 2)) / 2

        def error_with(candidates: Floats, cells: Ints) -> Floats:
            explained_v = ((candidates - theta[:, cells]) * regressors_v[:, cells]).sum(axis=1)
            return np.asarray(error_v[cells] - explained_v)

        proposed = (self._guard.bound(theta + gain * error_v)).clip(_LOWEST, _HIGHEST)
        self._guard.backtrack(proposed, error_v - dot(regressors_v, proposed - theta), error_with)
        self._guard.record(proposed, excited)
        return np.where(excited, proposed - theta, 0)

    def shift(self, open_circuit_v: Floats) -> None:
        self._last_error_v -= open_circuit_v

    def corrected(self, circuit: Circuit) -> Circuit:
        branch_r = circuit.branch_r.copy()
        branch_tau_s = circuit.branch_tau_s.copy()
        branch_r[0] *= 1 + self._theta[1]
        branch_tau_s[0] *= np.exp(self._theta[2])
        return Circuit(
            circuit.ocv_v, circuit.r0 * (1 + self._theta[0]), branch_r, branch_tau_s, *circuit[4:]
        )

    def resistance_change(self) -> Floats:
        return np.array(self._theta[0])

    def resistance_sigma(self) -> Floats:
        """R0 is biased where the circuit explains little of the changes, as if the current lags."""
        misfit = self._unexplained_v2 / (self._explained_v2 + self._tuning.ffrls_noise_v**2)
        return np.asarray(
            np.hypot(np.sqrt(self._covariance[0, 0]), 0.4 * misfit * (1 + self._theta[0]))
        )

    def state(self) -> dict[str, Floats]:
        return {
            "ffrls_theta": self._theta,
            "ffrls_covariance": self._covariance,
            "ffrls_unexplained_v2": self._unexplained_v2,
            "ffrls_explained_v2": self._explained_v2,
        }

    def restore(self, state: Mapping[str, Floats]) -> None:
        super().restore(state)
        self._covariance[:] = _within_prior(self._covariance, np.diagonal(self._prior[..., 0]))
        self._guard.restart(np.ones(self.cell_count, dtype=bool), self._theta)

    def centre(self, cells: Bools) -> None:
        if cells.any():
            scale = 1 + self._theta[:2]
            self._theta[:2] = scale / np.median(scale[:, cells], axis=1, keepdims=True) - 1
            self._guard.restart(cells, self._theta)


def _within_prior(covariance: Floats, prior_variance: Floats) -> Floats:
    """In no direction wider than the prior, which a new model may have narrowed.

    Forgetting takes a variance p, in priors, to p + share * (p - p²). That holds it within 0 to 1,
    but throws one that is far above 1 below zero. One that is not positive is the prior again.
    """
    scale = np.sqrt(np.outer(prior_variance, prior_variance))
    in_priors = np.nan_to_num(covariance.transpose(2, 0, 1) / scale, posinf=0, neginf=0)
    sizes, directions = np.linalg.eigh(in_priors)
    is_outside = (sizes <= 0) | (sizes > 1 + _ROUNDING)
    if not is_outside.any():
        return covariance
    sizes[is_outside] = 1
    return np.asarray(np.einsum("nik,nk,njk,ij->ijn", directions, sizes, directions, scale))
