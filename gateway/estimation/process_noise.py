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
from gateway.estimation.sample import Sample

# An error in tau matters while the load changes, which it does over about this long.
_LOAD_CHANGE_S = 10.0
_UNSEEN_HYSTERESIS = 0.1


class DerivedNoise:
    def __init__(self, model: CellModel, soc_drift_per_root_hour: float) -> None:
        self._capacity_ah, self._hysteresis_rate = model.capacity_ah, model.hysteresis_rate
        self._soc_variance_per_hour = soc_drift_per_root_hour**2

    def __call__(
        self, state: Floats, drive: Drive, transition: Transition, sample: Sample
    ) -> ProcessNoise:
        hours = drive.elapsed_s / 3600
        branches = state[BRANCHES]
        # Scaled by 1 - a^2, each decaying state settles at its stated variance for any step length.
        variance = 1 - transition.diagonal**2
        variance[BRANCHES] *= (
            (tuning.BRANCH_RESISTANCE_SIGMA * branches) ** 2
            + (tuning.BRANCH_TAU_SIGMA * (drive.corrected_c - branches)) ** 2
            * np.minimum(1, _LOAD_CHANGE_S / drive.branch_tau_s)
            + sample.current_variance_a2 / self._capacity_ah**2
        )
        variance[HYSTERESIS] *= tuning.HYSTERESIS_SIGMA**2
        unseen = np.minimum(sample.unseen_variance_as2 / (3600 * self._capacity_ah) ** 2, 0.1)
        variance[HYSTERESIS] += np.minimum(
            _UNSEEN_HYSTERESIS * self._hysteresis_rate**2 * unseen, 0.1
        )
        variance[SOC] = self._soc_variance_per_hour * hours + unseen
        variance[OFFSET] = tuning.OFFSET_DRIFT_C_PER_ROOT_HOUR**2 * hours * drive.measured_share
        variance[FADE] = tuning.CAPACITY_DRIFT_PER_ROOT_CYCLE**2 * np.abs(transition.soc_per_fade)
        current_effect = 1 - transition.diagonal[: BRANCHES.stop]
        current_effect[SOC] = -hours * (1 + state[FADE])
        current_effect *= np.sqrt(sample.mean_variance_a2) / self._capacity_ah
        return ProcessNoise(variance, current_effect)
