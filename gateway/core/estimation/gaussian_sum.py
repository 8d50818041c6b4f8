"""A weighted sum of Gaussians: the mean filter's hypotheses, which are the last array axis."""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints
from gateway.core.estimation import kalman
from gateway.core.estimation.kalman import SOC, Gaussian

BIN_SOC = 0.04
"""Over this width a curve is nearly straight, so one EKF can stand for it."""
_REFUTED = -22.0  # log weight
_OUTLIER_SIGMAS = 3.0
_FREEDOM = 8  # of Student's t, since a model has its bad days
_WIDEST_SIGMA = 1.25 * BIN_SOC
_SPLIT_SIGMAS = np.array([-1.1, 0, 1.1])
_SPLIT_WEIGHTS = np.array([0.25, 0.5, 0.25])
_AROUND = np.array([[-1.0], [0.0], [1.0]])


class GaussianSum(NamedTuple):
    """Hypotheses of different kinds are never merged."""

    curve: Ints
    """Which of the model's curves each one holds for the true one."""
    is_far_off: Bools
    """It holds that the capacity or the offset may be not nearly as the model says."""
    log_weight: Floats
    mean: Floats
    covariance: Floats

    @property
    def weight(self) -> Floats:
        return np.exp(self.log_weight)

    @property
    def kind(self) -> Ints:
        """A number for each pair of `curve` and `is_far_off`."""
        return np.asarray(2 * self.curve + self.is_far_off)

    def believing(self, mean: Floats, covariance: Floats) -> "GaussianSum":
        return GaussianSum(self.curve, self.is_far_off, self.log_weight, mean, covariance)

    def widened(self, soc_variance: float) -> "GaussianSum":
        covariance = self.covariance.copy()
        covariance[SOC, SOC] += soc_variance
        return self.believing(self.mean, covariance)

    def select(self, chosen: Bools | Ints) -> "GaussianSum":
        return GaussianSum._make(array[..., chosen] for array in self)

    def joined(self, other: "GaussianSum") -> "GaussianSum":
        return GaussianSum._make(np.concatenate(pair, -1) for pair in zip(self, other, strict=True))

    def weighted(self, log_factor: Floats | float) -> "GaussianSum":
        return GaussianSum(
            self.curve, self.is_far_off, self.log_weight + log_factor, self.mean, self.covariance
        )

    def normalised(self) -> "GaussianSum":
        """The weights add up to one, and the hypotheses that are as good as refuted are gone."""
        whole = self.weighted(-np.logaddexp.reduce(self.log_weight))
        refuted = whole.log_weight < _REFUTED
        return whole.select(~refuted) if refuted.any() else whole

    def merged(self, groups: Ints) -> "GaussianSum":
        """One Gaussian for each group, with its weight, mean and covariance."""
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        if len(first) == len(groups):
            return self
        shares = (group[:, None] == np.arange(len(first))) * self.weight[:, None]
        totals = shares.sum(axis=0)
        shares /= totals
        mean = self.mean @ shares
        apart = self.mean - mean[:, group]
        spread = (self.covariance + apart[:, None] * apart).reshape(-1, len(groups))
        covariance = (spread @ shares).reshape(len(mean), len(mean), -1)
        return GaussianSum(
            self.curve[first], self.is_far_off[first], np.log(totals), mean, covariance
        )

    def thinned(self) -> "GaussianSum":
        """At most one hypothesis of a kind in each bin of SoC."""
        bins = np.rint(self.mean[SOC] / BIN_SOC).astype(np.intp)
        return self.merged(1000 * self.kind + bins)

    def split(self) -> "GaussianSum":
        """A hypothesis that has grown too wide for an EKF becomes three, with the same moments."""
        sigma = np.sqrt(self.covariance[SOC, SOC])
        if not (is_wide := sigma > _WIDEST_SIGMA).any():
            return self
        wide = np.flatnonzero(is_wide).repeat(3)
        count = int(is_wide.sum())
        curve, is_far_off, log_weight, mean, covariance = self.select(wide)
        along = covariance[SOC] / sigma[wide]
        taken = _SPLIT_WEIGHTS @ _SPLIT_SIGMAS**2
        parts = GaussianSum(
            curve,
            is_far_off,
            log_weight + np.tile(np.log(_SPLIT_WEIGHTS), count),
            mean + along * np.tile(_SPLIT_SIGMAS, count),
            covariance - taken * along[:, None] * along,
        )
        return self.select(~is_wide).joined(parts).thinned()

    def moments(self, size: int) -> Gaussian:
        """Of the first states. The SoC is the median, which stays with a likely hypothesis."""
        weight = self.weight
        mean = self.mean[:size]
        centre = mean @ weight
        if len(likely := np.flatnonzero(weight > 1e-3 * weight.max())) > 1:
            soc = mean[SOC, likely]
            sigma = np.sqrt(self.covariance[SOC, SOC, likely])
            points = np.sort(soc + sigma * _AROUND, axis=None)
            # tanh(0.85 x) is within 0.02 of erf(x / √2).
            balance = np.tanh(0.85 * (points[:, None] - soc) / sigma) @ weight[likely]
            centre[SOC] = np.interp(0, balance, points)
        apart = mean - centre[:, None]
        covariance = self.covariance[:size, :size] @ weight + (weight * apart) @ apart.T
        return Gaussian(centre[:, None], covariance[..., None])

    def updated(
        self, jacobian: Floats, innovation: Floats, noise_variance: Floats | float
    ) -> tuple["GaussianSum", Floats]:
        """A Kalman update of each, weighed by Student's t; and each innovation's variance."""
        prior = Gaussian(self.mean, self.covariance)
        posterior, found = kalman.update(
            prior, jacobian, innovation, noise_variance, _OUTLIER_SIGMAS
        )
        misfit = (_FREEDOM + 1) * np.log1p(innovation**2 * found.weight / _FREEDOM)
        log_weight = self.log_weight + (np.log(found.weight) - misfit) / 2
        return GaussianSum(self.curve, self.is_far_off, log_weight, *posterior), 1 / found.weight
