"""Process noise from stated uncertainties (Rzepka et al. 2021): Q = J Qp J' + B S B'."""

import numpy as np

from gateway.arrays import Floats
from gateway.cell.model import CellModel
from gateway.estimation import tuning
from gateway.estimation.dynamics import (
    BRANCHES,
    FADE,
    HYSTERESIS,
    OFFSET,
    SOC,
    Drive,
    ProcessNoise,
    Transition,
)
from gateway.values.sample import Sample

# An error in tau matters while the load changes, which it does over about this long.
_LOAD_CHANGE_S = 10
_UNSEEN_HYSTERESIS = 0.1
_MOST_UNSEEN_VARIANCE = 0.1


class DerivedNoise:
    """Takes a step's inputs, and returns its Q. A `series` string's cells drift apart a little."""

    def __init__(self, model: CellModel, series: bool) -> None:
        self._model, self._capacity_ah = model, model.capacity_ah
        self._drift = (
            tuning.PACK_SOC_DRIFT_PER_ROOT_HOUR if series else tuning.SOC_DRIFT_PER_ROOT_HOUR
        )

    def __call__(
        self, state: Floats, drive: Drive, transition: Transition, sample: Sample
    ) -> ProcessNoise:
        hours, branches = drive.elapsed_s / 3600, state[BRANCHES]
        # Scaled by 1 - a^2, each decaying state settles at its stated variance for any step length.
        variance = 1 - transition.diagonal**2
        variance[BRANCHES] *= (
            (tuning.BRANCH_RESISTANCE_SIGMA * branches) ** 2
            + (tuning.BRANCH_TAU_SIGMA * (drive.corrected_c - branches)) ** 2
            * np.minimum(1, _LOAD_CHANGE_S / drive.branch_tau_s)
            + sample.current_variance_a2 / self._capacity_ah**2
        )
        variance[HYSTERESIS] *= tuning.HYSTERESIS_SIGMA**2
        variance[SOC] = self._drift**2 * hours
        variance[OFFSET] = tuning.OFFSET_DRIFT_C_PER_ROOT_HOUR**2 * hours * drive.measured_share
        variance[FADE] = tuning.CAPACITY_DRIFT_PER_ROOT_CYCLE**2 * np.abs(transition.soc_per_fade)
        if sample.unseen_variance_as2.any():
            self._add_unseen(variance, sample.unseen_variance_as2)
        current_effect = 1 - transition.diagonal[: BRANCHES.stop]
        current_effect[SOC] = -hours * (1 + state[FADE])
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
