"""Process noise from stated uncertainties (Rzepka et al. 2021): Q = J Qp J' + B S B'."""

import numpy as np

from gateway.arrays import ONE, Floats, constant
from gateway.cell.model import CellModel
from gateway.estimation import tuning
from gateway.estimation.dynamics import (
    BRANCHES,
    FADE,
    HOURS_PER_S,
    HYSTERESIS,
    OFFSET,
    SOC,
    Drive,
    ProcessNoise,
    Transition,
)
from gateway.estimation.sample import Sample

# An error in tau matters while the load changes, which it does over about this long.
_LOAD_CHANGE_S = constant(10)
_UNSEEN_HYSTERESIS = 0.1
_MOST_UNSEEN_VARIANCE = 0.1
_RESISTANCE_SIGMA, _TAU_SIGMA = map(
    constant, (tuning.BRANCH_RESISTANCE_SIGMA, tuning.BRANCH_TAU_SIGMA)
)
_HYSTERESIS_VARIANCE = constant(tuning.HYSTERESIS_SIGMA**2)
_OFFSET_VARIANCE_PER_HOUR = constant(tuning.OFFSET_DRIFT_C_PER_ROOT_HOUR**2)
_FADE_VARIANCE_PER_CYCLE = constant(tuning.CAPACITY_DRIFT_PER_ROOT_CYCLE**2)


class DerivedNoise:
    def __init__(self, model: CellModel, soc_drift_per_root_hour: float) -> None:
        self._model = model
        self._capacity_ah = constant(model.capacity_ah)
        self._soc_variance_per_hour = constant(soc_drift_per_root_hour**2)

    def __call__(
        self, state: Floats, drive: Drive, transition: Transition, sample: Sample
    ) -> ProcessNoise:
        hours, branches = drive.elapsed_s * HOURS_PER_S, state[BRANCHES]
        # Scaled by 1 - a^2, each decaying state settles at its stated variance for any step length.
        variance = ONE - transition.diagonal**2
        variance[BRANCHES] *= (
            (_RESISTANCE_SIGMA * branches) ** 2
            + (_TAU_SIGMA * (drive.corrected_c - branches)) ** 2
            * np.minimum(ONE, _LOAD_CHANGE_S / drive.branch_tau_s)
            + sample.current_variance_a2 / self._capacity_ah / self._capacity_ah
        )
        variance[HYSTERESIS] *= _HYSTERESIS_VARIANCE
        variance[SOC] = self._soc_variance_per_hour * hours
        variance[OFFSET] = _OFFSET_VARIANCE_PER_HOUR * hours * drive.measured_share
        variance[FADE] = _FADE_VARIANCE_PER_CYCLE * np.abs(transition.soc_per_fade)
        if np.count_nonzero(sample.unseen_variance_as2):
            self._add_unseen(variance, sample.unseen_variance_as2)
        current_effect = ONE - transition.diagonal[: BRANCHES.stop]
        current_effect[SOC] = -hours * (ONE + state[FADE])
        current_effect *= np.sqrt(sample.mean_variance_a2) / self._capacity_ah
        return ProcessNoise(variance, current_effect)

    def _add_unseen(self, variance: Floats, unseen_as2: Floats) -> None:
        """Charge that may have flowed unmeasured moves the SoC, and turns hysteresis."""
        unseen = np.minimum(
            unseen_as2 / (3600 * self._model.capacity_ah) ** 2, _MOST_UNSEEN_VARIANCE
        )
        turned = _UNSEEN_HYSTERESIS * self._model.hysteresis_rate**2 * unseen
        variance[SOC] += unseen
        variance[HYSTERESIS] += np.minimum(turned, _MOST_UNSEEN_VARIANCE)
