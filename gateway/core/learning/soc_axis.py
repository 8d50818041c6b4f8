"""Where empty and full lie: a measured stretch of curve in, its place on the SoC axis out.

A history gives the voltage against ampere-hours. Unless it reaches both ends, only the curve's
likeness to known cells and the nameplate say how much lies beyond. Every family, stretch and shift
is weighed, since several can fit.
"""

from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.learning.parameters import hats
from gateway.core.model.chemistry import SOC, Family

_LOG_STRETCH = np.arange(-1.0, 0.701, 0.0125)
_BEEN_FULL_SOC = 0.997
_BEEN_FULL_ODDS = 0.15
_TOPS = np.r_[
    1.02, 1.008, _BEEN_FULL_SOC, np.arange(0.985, 0.9, -0.0125), np.arange(0.89, 0.2, -0.025)
]
# Most packs have been full at some time, though not always in our sight.
_TOP_ODDS = -np.gradient(_TOPS) + _BEEN_FULL_ODDS * (_TOPS == _BEEN_FULL_SOC)
_PLACES = np.array([0, 0.02, 0.05, 0.1, 0.17, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.93, 1])
_OWN_V = 0.005  # what each place on a curve has that its neighbours do not
_OWN_SOC = 0.006
_MOST_SHIFT = 0.25
_SECANT_SOC = 0.06
_FREEDOM = 10
# A cell seldom holds much more than its nameplate says, and often much less.
_WORN_WIDTH = 1.6
_FRESH_WIDTH = 0.55
_WRONG_NAMEPLATE = 0.005  # the odds of each capacity that is far from it, against one that is near


class Axis(NamedTuple):
    """The true SoC is `shift + 1 - stretch * (1 - the fit's SoC)`."""

    family: Family
    stretch: float
    shift: float
    sigma: tuple[float, float]
    """At empty and at full."""

    def placed(self, soc: Floats) -> Floats:
        return 1 + self.shift - self.stretch * (1 - soc)


def place_curve(
    ocv_v: Floats,
    covariance_v2: Floats,
    seen: tuple[float, float],
    log_fade: float,
    capacity_sigma: float,
    anchor: tuple[float, float] | None,
    families: list[Family],
    emptied: tuple[float, float] | None = None,
    may_be_far_off: bool = False,
) -> Axis:
    """The curve is at `chemistry.SOC`. An `anchor` is a SoC of the fit, and the true one there."""
    points = seen[0] + _PLACES * (seen[1] - seen[0])
    basis = hats(points, SOC)
    placed = points[-1]
    tops = _TOPS
    top_odds = _TOP_ODDS
    if anchor is not None:
        placed = anchor[0]
        tops = np.array(anchor[1:])
        top_odds = np.ones(1)
    log_stretch, top = (a.ravel() for a in np.meshgrid(_LOG_STRETCH, tops, indexing="ij"))
    stretch = np.exp(log_stretch)
    soc = top[:, None] + np.outer(stretch, points - placed)
    worn = (log_fade + log_stretch) / capacity_sigma
    log_prior = -2 * np.log1p((worn / np.where(worn > 0, _WORN_WIDTH, _FRESH_WIDTH)) ** 2 / 3)
    if may_be_far_off:
        far_off = np.log(_WRONG_NAMEPLATE) - (log_fade + log_stretch) ** 2 / 2
        log_prior = np.logaddexp(log_prior, far_off)
    # The lowest SoC seen may lie anywhere too, and a step in the stretch moves it in proportion.
    log_prior += np.log(np.resize(top_odds, len(top))) + log_stretch
    if emptied:
        left_soc, left_sigma = emptied
        log_prior -= (np.maximum(soc[:, 0] - left_soc, 0) / left_sigma) ** 2 / 2
    overshoot = np.maximum(-soc[:, 0], soc[:, -1] - 1)
    overshoot += (anchor is None) & (np.abs(top - placed) > _MOST_SHIFT)
    possible = overshoot < max(0.03, overshoot.min() + 0.01)
    soc = soc[possible]
    stretch = stretch[possible]
    log_prior = log_prior[possible]

    measured = basis @ ocv_v, basis @ covariance_v2 @ basis.T
    usual = soc[log_prior.argmax()]
    log_odds = np.array(
        [np.log(f.odds) + log_prior + _log_likelihood(f, soc, usual, measured) for f in families]
    )
    odds = np.exp(log_odds - log_odds.max())
    weight = odds.sum(axis=0) / odds.sum()
    at_full = soc[:, -1] + stretch * (1 - points[-1])
    ends = np.array([at_full - stretch, at_full])
    empty, full = ends @ weight
    # The band is the 95 % one, and a variance would be ruled by the long tail beyond it.
    sigma = [_quantile(np.abs(end - end @ weight), weight, 0.95) / 1.96 for end in ends]
    family = families[int(odds.sum(axis=1).argmax())]
    return Axis(family, full - empty, full - 1, (sigma[0], sigma[1]))


def _quantile(values: Floats, weight: Floats, share: float) -> float:
    order = values.argsort()
    return float(np.interp(share, weight[order].cumsum(), values[order]))


def _log_likelihood(
    family: Family, soc: Floats, usual: Floats, measured: tuple[Floats, Floats]
) -> Floats:
    """Of the measured voltages, for each row of `soc` at which they may lie.

    The family's errors are taken at the `usual` SoC. Else a placing would gain merely by crowding
    the points together, where a smooth curve is likelier.
    """
    voltage_v, covariance_v2 = measured
    knots = np.r_[-0.2, SOC, 1.2]
    curve_v = np.r_[family.ocv_v[0] - 1, family.ocv_v, family.ocv_v[-1] + 1]
    error_v = voltage_v - np.interp(soc, knots, curve_v)
    # An error in SoC is one in volts by the secant towards where the family has that voltage.
    toward = (np.interp(voltage_v, curve_v, knots) - soc).clip(-_SECANT_SOC, _SECANT_SOC)
    low = soc + np.minimum(toward, 0) - _OWN_SOC
    high = soc + np.maximum(toward, 0) + _OWN_SOC
    slope_v = (np.interp(high, knots, curve_v) - np.interp(low, knots, curve_v)) / (high - low)
    basis = hats(usual, SOC)
    own = np.eye(len(usual))
    in_soc = basis @ family.warp_covariance @ basis.T + _OWN_SOC**2 * own
    in_v = basis @ family.covariance_v2 @ basis.T + _OWN_V**2 * own
    total = covariance_v2 + in_v + slope_v[:, :, None] * in_soc * slope_v[:, None]
    sigmas2 = (error_v * np.linalg.solve(total, error_v[..., None])[..., 0]).sum(axis=1)
    # Student's t, since the library holds few cells.
    misfit = (_FREEDOM + len(usual)) / 2 * np.log1p(sigmas2 / _FREEDOM)
    return np.asarray(-np.linalg.slogdet(total)[1] / 2 - misfit)
