"""The extended Rauch-Tung-Striebel smoother (ERTSS), in the two forms that its users need.

    x[k|n] = x[k|k] + G (x[k+1|n] - x[k+1|k])        G = P[k|k] F' / P[k+1|k]
    P[k|n] = P[k|k] + G (P[k+1|n] - P[k+1|k]) G'

`Points` serves the daemon, whose memory must not grow. `backward_pass` gives every step of a file.
"""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints
from gateway.core.estimation import kalman
from gateway.core.estimation.kalman import SOC, Correction, Gaussian, Transition


class Points(NamedTuple):
    """The SoC at chosen past times, each as a linear function of the filter's present state x:

        soc = base + gain · x + an error of this `variance`, independent of x

    The recursion above is linear, so each filter step is folded in as it comes. Points may be
    dropped at will. Arrays are by point, and then as in `Gaussian`.
    """

    time_s: Floats
    base: Floats
    gain: Floats
    variance: Floats

    @classmethod
    def none(cls, size: int, batch: int) -> "Points":
        return cls(np.empty(0), *(np.empty((0, *n, batch)) for n in ((), (size,), ())))

    def select(self, chosen: Bools | Ints | slice) -> "Points":
        return Points._make(array[chosen] for array in self)

    def marked(self, time_s: float, base: Floats, gain: Floats, variance: Floats) -> "Points":
        """With one more point."""
        new = np.array(time_s), base, gain, variance
        return Points._make(np.concatenate([a, b[None]]) for a, b in zip(self, new, strict=True))

    def carried(self, before: Gaussian, transition: Transition, predicted: Gaussian) -> "Points":
        """As functions of the next state, given the filter's prediction of it from `before`."""
        if not len(self.time_s):
            return self
        cross = before.covariance * transition.decay[:, None]
        cross[SOC] += kalman.times(before.covariance, transition.coupling)
        # Each point's covariance with the next state, and its regression on it.
        shared = np.einsum("ijn,pjn->nip", cross, self.gain)
        gain = np.linalg.solve(predicted.covariance.transpose(2, 0, 1), shared)
        soc, variance = self.given(before)
        return Points(
            self.time_s,
            soc - np.einsum("nip,in->pn", gain, predicted.mean),
            gain.transpose(2, 1, 0),
            np.maximum(variance - (gain * shared).sum(axis=1).T, 0),
        )

    def given(self, present: Gaussian) -> tuple[Floats, Floats]:
        """The smoothed SoC and its variance, by point and batch."""
        spread = np.einsum("pin,ijn->pjn", self.gain, present.covariance)
        return (
            self.base + (self.gain * present.mean).sum(axis=1),
            self.variance + (spread * self.gain).sum(axis=1),
        )


class FilterStep(NamedTuple):
    """What the backward pass needs of one step."""

    transition: Transition
    correction: Correction | None
    soc: Floats
    soc_covariance: Floats
    """The SoC's row of the covariance."""


def backward_pass(steps: list[FilterStep], mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The smoothed SoC and its variance, by step and batch, in the Bryson-Frazier form.

    It inverts and stores no covariance. `mean` and `spread` are what is known at the last step
    beyond the filter's own result, and are carried back from there:

        smoothed x = x + P mean              smoothed P = P - P spread P
    """
    soc, variance = np.empty((2, len(steps), mean.shape[1]))
    for place, step in reversed(list(enumerate(steps))):
        row = step.soc_covariance
        soc[place] = step.soc + kalman.dot(row, mean)
        variance[place] = row[SOC] - kalman.dot(row, kalman.times(spread, row))
        if step.correction is not None:
            jacobian, gain, innovation, weight = step.correction
            cross = kalman.times(spread, gain)
            spread = kalman.joseph(spread, jacobian, cross, kalman.dot(gain, cross) + weight)
            mean = mean + jacobian * (innovation * weight - kalman.dot(gain, mean))
        decay, coupling = step.transition
        mean = mean * decay + coupling * mean[SOC]
        spread = spread * decay[:, None] + coupling[:, None] * spread[SOC]
        spread = spread * decay + coupling * spread[:, SOC, None]
    return soc, variance
