"""A weighted sum of Gaussians over the tracker's state. Hypotheses are the first axis here."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats, Ints

BIN_SOC = 0.04
_NEGLIGIBLE = -22.0
_SPREAD = np.array([-1.0, 0.0, 1.0])


class Bank(NamedTuple):
    """The first state is the SoC. Hypotheses of different `kind` are never merged."""

    kind: Ints
    log_weight: Floats
    state: Floats
    covariance: Floats

    @property
    def weight(self) -> Floats:
        return np.exp(self.log_weight)

    def select(self, chosen: Bools | Ints) -> "Bank":
        return Bank._make(column[chosen] for column in self)

    def joined(self, other: "Bank") -> "Bank":
        return Bank._make(np.concatenate(pair) for pair in zip(self, other, strict=True))

    def normalised(self) -> tuple["Bank", float]:
        """Without the hypotheses that are as good as refuted; and the log of the total weight."""
        total = float(np.logaddexp.reduce(self.log_weight))
        bank = self._replace(log_weight=self.log_weight - total)
        alive = bank.log_weight > _NEGLIGIBLE
        return bank if alive.all() else bank.select(alive), total

    def merged(self, groups: Ints) -> "Bank":
        """One Gaussian for each group, with its weight, mean and covariance."""
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        shares = (group == np.arange(len(first))[:, None]) * self.weight
        totals = shares.sum(axis=1)
        shares /= totals[:, None]
        state = shares @ self.state
        apart = self.state - state[group]
        spread = self.covariance + apart[:, :, None] * apart[:, None]
        return Bank(self.kind[first], np.log(totals), state, np.tensordot(shares, spread, 1))

    def thinned(self) -> "Bank":
        """At most one hypothesis of a kind in each bin of SoC."""
        return self.merged(1000 * self.kind + np.rint(self.state[:, 0] / BIN_SOC).astype(np.intp))

    def moments(self, size: int) -> tuple[Floats, Floats]:
        """Of the first states. The SoC is the median, which stays with a likely hypothesis."""
        weight, state = self.weight, self.state[:, :size]
        centre = weight @ state
        likely = weight > 1e-3 * weight.max()
        soc, sigma = state[likely, :1], np.sqrt(self.covariance[likely, 0, :1])
        points = np.sort(soc + sigma * _SPREAD, axis=None)
        # tanh(0.85 x) is within 0.02 of erf(x / √2).
        balance = weight[likely] @ np.tanh(0.85 * (points - soc) / sigma)
        centre[0] = np.interp(0, balance, points)
        apart = state - centre
        within = np.tensordot(weight, self.covariance[:, :size, :size], 1)
        return centre, within + (weight * apart.T) @ apart

    def corrected(
        self, jacobian: Floats, innovation: Floats, noise: Floats
    ) -> tuple["Bank", Floats]:
        """A Kalman update of each, weighed by Student's t; and each innovation's variance."""
        cross = np.einsum("kij,kj->ki", self.covariance, jacobian)
        variance = (cross * jacobian).sum(axis=1) + noise
        sigmas2 = innovation**2 / variance
        log_likelihood = -0.5 * np.log(variance) - 4.5 * np.log1p(sigmas2 / 8)
        # An outlier moves the state no more than an error of three sigmas would.
        gain = cross / (variance * np.maximum(1, sigmas2 / 9))[:, None]
        return Bank(
            self.kind,
            self.log_weight + log_likelihood,
            self.state + gain * innovation[:, None],
            self.covariance - gain[:, :, None] * cross[:, None],
        ), variance
