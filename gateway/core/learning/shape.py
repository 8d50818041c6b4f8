"""The learner's first fit: the curve's shape, and with it the capacity.

On an axis that is far too long or short, the prior bends the curve until that axis seems right.
So while a pack is new to us, a second capacity is tried as well.
"""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning import parameters
from gateway.core.learning.batch_fit import BatchFit, Solution, fullest_rows
from gateway.core.learning.parameters import LOG_FADE, LOG_GAIN, OCV
from gateway.core.learning.soc_axis import Axis, place_curve
from gateway.core.model.chemistry import SOC, Family
from gateway.core.model.knees import EMPTIED_SOC, MILD_C
from gateway.core.model.rest import NO_CURRENT_C
from gateway.core.model.size import is_another_size
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.interval import Interval

_CHANGE_OF_MIND_SOC = 0.05
_CYCLE_SOC = 0.25  # in a shallower cycle, the ends' own errors count too much
_STEADY_SHARE = 0.25
_STRANDED_SIGMA_PER_C = 0.03
_LEAST_EMPTIED_SIGMA = 0.004
_STEADY_INTERVALS = 3  # in a row; under a changing load, one mean may look steady by chance

_YOUNG_CAPACITIES = 8.0  # a nameplate that so much charge has not refuted stands
_COUNTED_SHARE = 0.1  # a count that is less sure than this cannot refute one
_OTHER_SHARE = 0.45  # of the nameplate: one string of two or three
_DEPTH = 0.25, 0.85  # of the second capacity, in one swing; short trips fit any capacity
_EACH_WAY = 0.2  # of it, in charge and in discharge
_NEAR_LOG_CAPACITY = 0.25  # two fits that end this close agree, as far as a curve's shape can tell
_SETTLED_LOG_CAPACITY = 0.05  # a fit that ends further from its start has been held back by it
_AS_GOOD = 1.1  # times the error; two fits of one pack differ by this much
_CLEARLY_BETTER = 0.85  # likewise; a shorter axis has finer knots, which always gains a little


class Shape(NamedTuple):
    solution: Solution
    axis: Axis
    """Where its curve lies."""
    capacity_ah: float
    error_v: float


def fit_shape(
    fit: BatchFit,
    base: UncertainModel,
    families: list[Family],
    capacity_ah: float,
    tuning: Tuning,
    initial_soc: float | None,
) -> Shape:
    """`capacity_ah` is the mean filter's, and that of `base` is the nameplate's."""
    rows = fit.rows
    rated_ah = base.cell.capacity_ah
    prior = parameters.prior(base, families[0])
    log_gain = log_charge_gain(rows, rated_ah)
    rows = rows._replace(charge_as=rows.charge_as / np.exp(log_gain * (rows.charge_as < 0)))
    soc = _with_hindsight(rows, capacity_ah)
    deepest_ah = _deepest_ah(rows, rated_ah)
    first_ah = max(min(capacity_ah, rated_ah), deepest_ah)
    other_ah = None
    if tuning.terms.second_capacity:
        other_ah = _other_ah(rows, rated_ah, first_ah, deepest_ah)

    def shape_at(start_ah: float, start_soc: Floats) -> Shape:
        values = prior[0].copy()
        values[LOG_FADE] = np.log(rated_ah / start_ah)
        values[LOG_GAIN] = log_gain
        found = fit.solve(fit.start(values, start_soc), prior)
        top = int(found.soc.argmax())
        log_fade = float(found.values[LOG_FADE])
        anchor = (1.0, 1.0) if rows.full.any() else None
        axis = place_curve(
            found.values[OCV],
            _given_axis(found, top)[OCV, OCV],
            (float(max(found.soc.min(), 0)), float(min(found.soc[top], 1))),
            log_fade,
            base.capacity_sigma,
            anchor if initial_soc is None else (float(found.soc[0]), initial_soc),
            families,
            emptied(rows, families, rated_ah, tuning) if tuning.terms.emptied else None,
            may_be_far_off=other_ah is not None,
        )
        error_v = float(np.abs(found.error_v[fit.shown]).mean())
        return Shape(found, axis, rated_ah / np.exp(log_fade) / axis.stretch, error_v)

    shape = shape_at(first_ah, soc)
    if abs(np.log(shape.capacity_ah / first_ah)) > _SETTLED_LOG_CAPACITY:
        shape = shape_at(shape.capacity_ah, shape.axis.placed(shape.solution.soc).clip(0, 1))
    if other_ah is None:
        return shape
    other = shape_at(other_ah, _counted_from_tops(rows, soc, other_ah))
    is_near = abs(np.log(other.capacity_ah / shape.capacity_ah)) < _NEAR_LOG_CAPACITY
    fits = other.error_v < (_AS_GOOD if is_near else _CLEARLY_BETTER) * shape.error_v
    return other if fits and is_another_size(other.capacity_ah / rated_ah) else shape


def log_charge_gain(rows: Interval[Floats], rated_ah: float) -> float:
    """From full to full, as much goes in as comes out. This is 0 unless it keeps not doing so.

    Most of the cycles must be off the same way, by more than a good sensor's offset explains.
    """
    ends = np.flatnonzero(fullest_rows(rows, rows.full > 0))
    signed_as = np.array([-rows.charge_as, rows.charge_as])
    doubts = rows.measured_s, rows.gap_s, rows.charge_variance_as2
    sums = np.vstack([signed_as.clip(0), *doubts]).cumsum(axis=1)
    in_as, out_as, measured_s, gap_s, variance_as2 = np.diff(sums[:, ends])
    is_cycle = (np.minimum(in_as, out_as) > _CYCLE_SOC * 3600 * rated_ah) & (gap_s == 0)
    if not is_cycle.any():
        return 0.0
    allowed_as = NO_CURRENT_C * rated_ah * measured_s + 2 * np.sqrt(variance_as2)
    ways = np.sign(in_as - out_as) * (np.abs(in_as - out_as) > allowed_as)
    if abs(ways[is_cycle].mean()) <= 0.5:
        return 0.0
    return float(np.median(np.log(in_as[is_cycle] / out_as[is_cycle])))


def _other_ah(
    rows: Interval[Floats], rated_ah: float, first_ah: float, deepest_ah: float
) -> float | None:
    """A far smaller capacity, or a far larger one if the pack has given too much for that."""
    moved_as = np.abs(rows.charge_as).sum()
    count_sigma_as = np.sqrt(rows.charge_variance_as2.sum())
    other_ah = max(deepest_ah / _DEPTH[1], _OTHER_SHARE * rated_ah)
    other_ah = other_ah if other_ah < first_ah else 2 * first_ah
    usual_trip_ah = moved_as / 3600 / (1 + np.count_nonzero(rows.gap_s[1:]))
    can_tell = count_sigma_as / _COUNTED_SHARE < moved_as
    can_tell &= min(deepest_ah, usual_trip_ah) > _DEPTH[0] * other_ah
    # In one direction alone, polarisation can pass for the curve's slope.
    can_tell &= moved_as - abs(rows.charge_as.sum()) > 2 * _EACH_WAY * 3600 * other_ah
    is_young = moved_as < _YOUNG_CAPACITIES * 3600 * first_ah
    return other_ah if can_tell and is_young and is_another_size(other_ah / rated_ah) else None


def _with_hindsight(rows: Interval[Floats], capacity_ah: float) -> Floats:
    """The mean filter's SoC. Where it changed its mind, the rest of that trip moves with it."""
    jumps = np.diff(rows.soc, prepend=rows.soc[0]) + rows.charge_as / 3600 / capacity_ah
    jumps[(np.abs(jumps) < _CHANGE_OF_MIND_SOC) | (rows.gap_s > 0)] = 0
    trip = np.cumsum(rows.gap_s > 0)
    total = jumps.cumsum()
    return np.asarray((rows.soc + total[trip.searchsorted(trip, "right") - 1] - total).clip(0, 1))


def _counted_from_tops(rows: Interval[Floats], soc: Floats, capacity_ah: float) -> Floats:
    """Each trip keeps its highest SoC, and the rest of it is counted from there."""
    level = -rows.charge_as.cumsum() / 3600 / capacity_ah
    starts = np.flatnonzero(rows.gap_s[1:]) + 1
    trips = zip(np.split(soc, starts), np.split(level, starts), strict=True)
    return np.concatenate([own.max() + counted - counted.max() for own, counted in trips]).clip(
        0, 1
    )


def emptied(
    rows: Interval[Floats], families: list[Family], rated_ah: float, tuning: Tuning
) -> tuple[float, float] | None:
    """The most SoC that was left, and its sigma, if a mild and steady load went down the last knee.

    A fit may call that knee resistance. What a load strands is in proportion to its size.
    """
    load_c = rows.current_a / rated_ah
    is_steady = np.abs(rows.slow_a - rows.current_a) < _STEADY_SHARE * rows.current_a
    has_lasted = np.convolve(is_steady, np.ones(_STEADY_INTERVALS)) == _STEADY_INTERVALS
    is_mild = (load_c < tuning.fit_emptied_load_c) & (rows.temperature_c > MILD_C)
    alike = (family for family in families if family.window_v[1] == families[0].window_v[1])
    left_soc = np.max([np.interp(rows.voltage_v, family.ocv_v, SOC) for family in alike], axis=0)
    is_emptied = has_lasted[: len(load_c)] & is_mild & (left_soc < EMPTIED_SOC)
    if not is_emptied.any():
        return None
    row = np.where(is_emptied, left_soc + EMPTIED_SOC * load_c, np.inf).argmin()
    sigma = math.hypot(_STRANDED_SIGMA_PER_C * load_c[row], _LEAST_EMPTIED_SIGMA)
    return left_soc[row] + EMPTIED_SOC * load_c[row], sigma


def _deepest_ah(rows: Interval[Floats], rated_ah: float) -> float:
    """The widest swing without a gap, less what a sensor's offset could have added to it."""
    offset_as = NO_CURRENT_C * rated_ah * rows.measured_s
    widest_as = 0.0
    for direction in (1, -1):
        level_as = (direction * rows.charge_as - offset_as).cumsum()
        for trip_as in np.split(level_as, np.flatnonzero(rows.gap_s)):
            widest_as = (trip_as - np.minimum.accumulate(trip_as)).max(initial=widest_as)
    return widest_as / 3600


def _given_axis(found: Solution, row: int) -> Floats:
    """The values' covariance if the capacity and this row's SoC were known."""
    known = np.array([np.eye(parameters.SIZE)[LOG_FADE], found.soc_per_value[row]])
    cross = found.covariance @ known.T
    explained = cross @ np.linalg.solve(known @ cross + 1e-6 * np.eye(2), cross.T)
    return np.asarray(found.covariance - explained)
