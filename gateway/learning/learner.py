"""A pack's rows in, a cell model out, with a verdict on whether it beats the one in use."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway import log
from gateway.arrays import Bools, Floats
from gateway.cell.chemistry import SOC, Family
from gateway.cell.tables import CellTables
from gateway.cell.uncertain_model import Curve, UncertainModel, modes_of
from gateway.estimation import tuning
from gateway.estimation.tracking.tracker import Tracker
from gateway.learning import parameters
from gateway.learning.batch_fit import HistoryFit, Solution
from gateway.learning.lesson import Lesson, Outcome
from gateway.learning.parameters import LOG_FADE, OCV, OFFSET
from gateway.learning.soc_axis import place_curve
from gateway.values.interval import Interval, columns_of

# Of the newest rows, one in five is kept from the fit, in a few long blocks.
_MOST_TRIED_ROWS, _TEST_EVERY, _TEST_BLOCKS = 200, 5, 3
_SETTLED_S, _CHANGE_OF_MIND_SOC = 120.0, 0.05
_STEADY_SHARE, _MILD_LOAD_C, _KNEE_SOC = 0.25, 1.2, 0.02
_CARRIED_ROWS, _CARRIED_SIGMA = 100, 0.01
_CAPACITY_SIGMA, _RESISTANCE_SIGMA, _LEAST_OFFSET_SIGMA_C = 0.012, 0.15, 0.0003
# The axis is never surer than this, plus a share of the range that was not seen.
_LEAST_AXIS_SIGMA, _UNSEEN_AXIS_SHARE = (0.012, 0.004), 0.08


class Learned(NamedTuple):
    knowledge: UncertainModel
    solution: Solution
    hysteresis: Floats


def learn(lesson: Lesson) -> Outcome:
    """Both models are tried on stretches of the new rows, which neither was fitted on."""
    rows, count = columns_of(lesson.rows), len(lesson.rows)
    tried = min(max(lesson.new_rows, _TEST_EVERY), count, _MOST_TRIED_ROWS)
    hidden = np.zeros(count, dtype=bool)
    hidden[-tried:] = (
        np.arange(tried) * _TEST_BLOCKS * _TEST_EVERY // tried % _TEST_EVERY == _TEST_EVERY // 2
    )
    knowledge, solution, hysteresis = fit_rows(
        rows, lesson.base, lesson.families, lesson.capacity_ah, hidden
    )
    # A tracker that starts from the fit's own state takes in the trip under way, if it is short.
    gaps = np.flatnonzero(rows.gap_s[-_CARRIED_ROWS:] > 0) + max(count - _CARRIED_ROWS, 0)
    first = max(gaps[-1] - 1 if len(gaps) else count - 1, 0)
    carried, gradient = Tracker(knowledge), solution.soc_per_value[first]
    variance = gradient @ solution.covariance @ gradient + (rows.soc_sigma[first] / 2) ** 2
    carried.begin_at(solution.soc[first], np.sqrt(variance + _CARRIED_SIGMA**2), hysteresis[first])
    for row in lesson.rows[first + 1 :].tolist():
        carried.step(Interval._make(row))

    error_v, old_error_v = (
        _error_v(k, lesson.rows[-tried:], hidden[-tried:]) for k in (knowledge, lesson.in_use)
    )
    is_better = error_v < old_error_v
    return Outcome(replace(knowledge, error_v=error_v), is_better, carried.bank)


def try_to_learn(lesson: Lesson) -> Outcome | None:
    """None where the rows defeat the fit."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return learn(lesson)
    except (ArithmeticError, ValueError) as error:
        log.warning("a fit failed; the model in use stays", reason=str(error))
        return None


def _error_v(knowledge: UncertainModel, rows: Floats, hidden: Bools) -> float:
    """The mean error with which a tracker predicts the hidden rows, from the others before them."""
    tracker, errors_v = Tracker(knowledge), []
    for values, is_hidden in zip(rows.tolist(), hidden.tolist(), strict=True):
        row = Interval._make(values)
        if is_hidden and row.awake_s > _SETTLED_S:
            errors_v.append(abs(tracker.foretell(row)))
        else:
            tracker.step(row)
    return float(np.mean(errors_v)) if errors_v else np.inf


def fit_rows(
    rows: Interval[Floats],
    base: UncertainModel,
    families: list[Family],
    capacity_ah: float,
    hidden: Bools,
    initial_soc: float | None = None,
) -> Learned:
    """The shape of the curve is fitted first, then placed on the SoC axis, then fitted again."""
    tables = CellTables(base.model)
    fit, prior = HistoryFit(rows, tables, hidden), parameters.prior(base, families[0])
    values = prior[0].copy()
    rated_ah = base.model.capacity_ah
    values[LOG_FADE] = np.log(rated_ah / max(min(capacity_ah, rated_ah), _deepest_ah(rows)))
    found = fit.solve(fit.start(values, _with_hindsight(rows, capacity_ah)), prior)
    offset_variance = found.covariance[OFFSET, OFFSET]
    top = int(found.soc.argmax())
    seen = float(max(found.soc.min(), 0)), float(min(found.soc[top], 1))
    anchor = (1.0, 1.0) if rows.full.any() else None
    if initial_soc is not None:
        anchor = float(found.soc[0]), initial_soc
    axis = place_curve(
        found.values[OCV],
        _given_axis(found, top)[OCV, OCV],
        seen,
        float(found.values[LOG_FADE]),
        base.capacity_sigma,
        anchor,
        families,
        _was_emptied(rows, families, rated_ah),
    )

    def placed(soc: Floats) -> Floats:
        return 1 + axis.shift - axis.stretch * (1 - soc)

    values = found.values.copy()
    values[OCV] = np.interp(SOC, placed(SOC), values[OCV])
    values[LOG_FADE] += np.log(axis.stretch)
    found = found._replace(values=values, soc=placed(found.soc))
    found = fit.solve(found, parameters.prior(base, axis.family), pinned_row=top)

    low, high = np.clip([found.soc.min(), found.soc.max()], 0, 1).tolist()
    coldest_c, hottest_c = np.percentile(rows.temperature_c, [3, 97]).tolist()
    model = parameters.to_model(tables, found.values, found.bias_v, (coldest_c, hottest_c))
    low_v, high_v = axis.family.window_v
    floor = np.hypot(_LEAST_AXIS_SIGMA, _UNSEEN_AXIS_SHARE * np.array([low, 1 - high]))
    empty_sigma, full_sigma = np.hypot(axis.sigma, floor).tolist()
    modes_v = modes_of(found.covariance[OCV, OCV])
    knowledge = UncertainModel(
        source="learned",
        model=replace(model, voltage_min_v=low_v, voltage_max_v=high_v),
        curves=(Curve(axis.family.name, 1.0, model.at_25_c(model.ocv_v), modes_v),),
        capacity_sigma=_CAPACITY_SIGMA,
        resistance_sigma=_RESISTANCE_SIGMA,
        offset_a=float(found.values[OFFSET]) * base.model.capacity_ah,
        offset_sigma_c=float(np.sqrt(offset_variance + _LEAST_OFFSET_SIGMA_C**2)),
        axis_sigma=(empty_sigma, full_sigma),
        seen_soc=(low, high),
        seen_c=(coldest_c, hottest_c),
    )
    return Learned(knowledge, found, fit.hysteresis(found.soc)[0])


def _with_hindsight(rows: Interval[Floats], capacity_ah: float) -> Floats:
    """The tracker's SoC. Where it changed its mind, the rest of that trip moves with it."""
    jumps = np.diff(rows.soc, prepend=rows.soc[0]) + rows.charge_as / 3600 / capacity_ah
    jumps[(np.abs(jumps) < _CHANGE_OF_MIND_SOC) | (rows.gap_s > 0)] = 0
    trip, total = np.cumsum(rows.gap_s > 0), jumps.cumsum()
    return np.asarray((rows.soc + total[trip.searchsorted(trip, "right") - 1] - total).clip(0, 1))


def _was_emptied(rows: Interval[Floats], families: list[Family], rated_ah: float) -> bool:
    """A mild, steady load took the voltage down the last knee. A fit may call that resistance."""
    is_steady = np.abs(rows.slow_a - rows.current_a) < _STEADY_SHARE * rows.current_a
    is_mild = (rows.current_a < _MILD_LOAD_C * rated_ah) & (rows.temperature_c > tuning.MILD_C)
    alike = (family for family in families if family.window_v[1] == families[0].window_v[1])
    is_low = rows.voltage_v < min(np.interp(_KNEE_SOC, SOC, family.ocv_v) for family in alike)
    return bool((is_steady & is_mild & is_low).any())


def _deepest_ah(rows: Interval[Floats]) -> float:
    """The widest swing of a day without a gap. Over longer, a sensor's offset adds to it."""
    day = rows.elapsed_s.cumsum() // 86_400
    starts = np.flatnonzero((rows.gap_s > 0) | (np.diff(day, prepend=-1) > 0))
    level_ah = rows.charge_as.cumsum() / 3600
    return float(
        (np.maximum.reduceat(level_ah, starts) - np.minimum.reduceat(level_ah, starts)).max()
    )


def _given_axis(found: Solution, row: int) -> Floats:
    """The values' covariance if the capacity and this row's SoC were known."""
    known = np.array([np.eye(parameters.SIZE)[LOG_FADE], found.soc_per_value[row]])
    cross = found.covariance @ known.T
    explained = cross @ np.linalg.solve(known @ cross + 1e-6 * np.eye(2), cross.T)
    return np.asarray(found.covariance - explained)
