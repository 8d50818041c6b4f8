"""Each cell's recent voltage errors: they reject spikes and set the measurement noise."""

import numpy as np

from gateway.arrays import Bools, Floats, middle
from gateway.estimation import tuning
from gateway.estimation.observation import LocalModel

_SPIKE_V, _SPIKE_LOAD_SHARE, _SPIKE_SIGMAS = 0.04, 0.5, 4
_MOST_REJECTED_IN_A_ROW = 2
_MEAN_S, _SCATTER_S, _JITTER_SHARE = 60, 100, 0.02


class Residuals:
    """Takes each innovation, and says whether to use it and how noisy it is."""

    def __init__(self, cell_count: int, resolution_v: float = 0.0) -> None:
        self._rounding_v2 = resolution_v**2 / 12
        self.memory = np.zeros((7, cell_count))
        (
            self.last_v,
            self._last_overpotential_v,
            self.jitter_v2,
            self.mean_v,
            self._scatter_v2,
            self._rejected,
            self._accepted,
        ) = self.memory

    def begin(self, cells: Bools, innovation_v: Floats, overpotential_v: Floats) -> None:
        self.memory[:, cells] = 0
        self.last_v[cells] = innovation_v[cells]
        self._last_overpotential_v[cells] = overpotential_v[cells]

    def screen(
        self, fresh: Bools, innovation_v: Floats, overpotential_v: Floats, doubt_v2: Floats
    ) -> Bools:
        """Which readings to use. A jump that the load does not explain is a spike, until it lasts.

        Judging the change in the error, not the error, lets a wrong SoC or model through.
        """
        jump_v = np.abs(innovation_v - self.last_v)
        if (jump_v <= _SPIKE_V).all():
            self._rejected[fresh] = 0
            return fresh
        allowed_v = (
            _SPIKE_V
            + _SPIKE_LOAD_SHARE * np.abs(overpotential_v - self._last_overpotential_v)
            + _SPIKE_SIGMAS * np.sqrt(self.jitter_v2 + doubt_v2 + self._rounding_v2)
        )
        accepted: Bools = fresh & (
            (jump_v <= allowed_v) | (self._rejected >= _MOST_REJECTED_IN_A_ROW)
        )
        self._rejected += fresh
        self._rejected *= ~accepted
        return accepted

    def contradicts_start(self) -> Bools:
        """Two readings disagree with the only one before them: that one was the spike."""
        return np.asarray((self._rejected >= _MOST_REJECTED_IN_A_ROW) & (self._accepted == 0))

    def learn(
        self,
        used: Floats,
        innovation_v: Floats,
        overpotential_v: Floats,
        gap_s: Floats,
        peers: Bools | None,
    ) -> float:
        """Returns the error that the `peers` share, which is kept out of each one's own."""
        jump_v = used * (innovation_v - self.last_v)
        self.jitter_v2 += _JITTER_SHARE * (jump_v**2 - used * self.jitter_v2)
        self.last_v += jump_v
        self._last_overpotential_v += used * (overpotential_v - self._last_overpotential_v)
        shared_v = 0.0 if peers is None else middle(self.last_v[peers])
        deviation_v = innovation_v - shared_v - self.mean_v
        self._scatter_v2 += np.minimum(used, gap_s / _SCATTER_S) * (
            deviation_v**2 - self._scatter_v2
        )
        self.mean_v += np.minimum(used, gap_s / _MEAN_S) * deviation_v
        self._accepted += used
        return shared_v

    def noise_variance_v2(self, local: LocalModel, doubt_v2: Floats, gap_s: Floats) -> Floats:
        """Model error lasts for minutes, so readings within that time share one vote."""
        variance_v2 = (
            local.circuit.noise_sigma_v**2
            + tuning.SCATTER_WEIGHT**2 * self._scatter_v2
            + (tuning.CURVATURE_WEIGHT * local.curvature_v) ** 2
            + doubt_v2
            + max(tuning.SENSOR_SIGMA_V**2, self._rounding_v2)
        )
        return variance_v2 * np.maximum(1, tuning.NOISE_CORRELATION_S / gap_s)
