"""A pack's intervals in, a cell model out, with a verdict on whether it beats the one in use."""

import traceback
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.estimation.mean_filter import MeanFilter
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning import parameters
from gateway.core.learning.batch_fit import BatchFit, Solution
from gateway.core.learning.parameters import LOG_FADE, OCV, OFFSET
from gateway.core.learning.request import FitFailure, FitRequest, FitResult
from gateway.core.learning.shape import fit_shape
from gateway.core.model.chemistry import SOC, Family
from gateway.core.model.tables import CellTables
from gateway.core.model.uncertain_model import LEAST_AXIS_SIGMA, Curve, UncertainModel, modes_of
from gateway.core.values.interval import Interval, columns_of

_MOST_TRIED = 100  # of the newest intervals,
_TEST_EVERY = 5  # one in so many is kept from the fit,
_TEST_BLOCKS = 3  # in so many long blocks
_SETTLED_S = 120.0  # after a gap
_CLEARLY_WORSE = 1.5  # times the error; on so few voltages, chance alone gives a third
_MOST_CARRIED = 100
_CARRIED_SIGMA = 0.01
_CAPACITY_SIGMA = 0.012  # of a learned model, on its own axis
_RESISTANCE_SIGMA = 0.15
_LEAST_OFFSET_SIGMA_C = 0.0003
_UNSEEN_AXIS_SHARE = 0.08  # of the range that was not seen
_ONE_LOAD_SHARE = 0.25  # a load that varies less cannot tell polarisation from a knee


class Learned(NamedTuple):
    model: UncertainModel
    solution: Solution
    hysteresis: Floats


def learn(request: FitRequest) -> FitResult:
    """Both models are tried on stretches of the new intervals, which neither was fitted on."""
    table = request.intervals
    tuning = request.tuning
    rows = columns_of(table)
    count = len(table)
    tried = min(max(request.new_count, _TEST_EVERY), count, _MOST_TRIED)
    hidden = np.zeros(count, dtype=bool)
    hidden[-tried:] = (
        np.arange(tried) * _TEST_BLOCKS * _TEST_EVERY // tried % _TEST_EVERY == _TEST_EVERY // 2
    )
    model, solution, hysteresis = fit_intervals(
        rows, request.base, request.families, request.capacity_ah, hidden, tuning
    )
    # A filter that starts from the fit's own state takes in the trip under way, if it is short.
    gaps = np.flatnonzero(rows.gap_s[-_MOST_CARRIED:] > 0) + max(count - _MOST_CARRIED, 0)
    first = max(gaps[-1] - 1 if len(gaps) else count - 1, 0)
    new = MeanFilter(model, 0.0, tuning)
    gradient = solution.soc_per_value[first]
    # The fit settles on one SoC. Where that is not the filter's, the filter's doubt stands.
    sigma = rows.soc_sigma[first]
    move = abs(solution.soc[first] - rows.soc[first])
    variance = gradient @ solution.covariance @ gradient + np.clip(move, sigma / 2, sigma) ** 2
    mean = new.starting_at(
        solution.soc[first], np.sqrt(variance + _CARRIED_SIGMA**2), hysteresis[first]
    )
    for interval in table[first + 1 :].tolist():
        mean, _ = new.step(mean, Interval._make(interval))

    old = MeanFilter(request.in_use, 0.0, tuning)
    error_v, old_error_v = (_error_v(each, table[-tried:], hidden[-tried:]) for each in (new, old))
    # The new model has seen more, and a few voltages cannot tell which capacity is right.
    # An error below the BMS's own accuracy is luck.
    allowed_v = _CLEARLY_WORSE * np.hypot(old_error_v, tuning.bias_floor_v).item()
    is_better = error_v < allowed_v
    axis_sigma = _with_last_move(
        model, request, solution.soc[-tried:] - rows.soc[-tried:], rows.soc[-tried:]
    )
    return FitResult(replace(model, error_v=error_v, axis_sigma=axis_sigma), is_better, mean)


def try_to_learn(request: FitRequest) -> FitResult | FitFailure:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return learn(request)
    except (ArithmeticError, ValueError) as error:
        return FitFailure(str(error), is_numerical=True)
    except Exception as fault:  # The model in use is sound, so the estimate goes on.
        return FitFailure(repr(fault), traceback=traceback.format_exc())


def _error_v(mean_filter: MeanFilter, table: Floats, hidden: Bools) -> float:
    """The mean error with which a filter predicts the hidden voltages, from those before them."""
    state = mean_filter.first()
    errors_v = []
    for values, is_hidden in zip(table.tolist(), hidden.tolist(), strict=True):
        interval = Interval._make(values)
        if is_hidden and interval.awake_s > _SETTLED_S:
            state, error_v = mean_filter.predict_voltage(state, interval)
            errors_v.append(abs(error_v))
        else:
            state, _ = mean_filter.step(state, interval)
    return float(np.mean(errors_v)) if errors_v else np.inf


def _with_last_move(
    model: UncertainModel, request: FitRequest, moves: Floats, soc: Floats
) -> tuple[float, float]:
    """The 95 % band reaches at least as far as the last model moved, whatever this one thinks."""
    if request.in_use.source != "learned":
        return model.axis_sigma
    at_full = float(np.median(moves[soc >= np.percentile(soc, 80)]))
    stretched = np.log(model.cell.capacity_ah / request.in_use.cell.capacity_ah)
    moved = request.tuning.model_shift_share * np.abs([at_full + stretched, at_full])
    empty, full = np.maximum(model.axis_sigma, moved).tolist()
    return empty, full


def fit_intervals(
    rows: Interval[Floats],
    base: UncertainModel,
    families: list[Family],
    capacity_ah: float,
    hidden: Bools,
    tuning: Tuning,
    initial_soc: float | None = None,
) -> Learned:
    """The shape of the curve is fitted first, then placed on the SoC axis, then fitted again."""
    tables = CellTables(base.cell)
    has_plateau = Curve(families[0].name, 1, families[0].ocv_v, np.empty(0)).has_plateau
    fit = BatchFit(rows, tables, hidden, has_plateau, tuning)
    found, axis, *_ = fit_shape(fit, base, families, capacity_ah, tuning, initial_soc)
    top = int(found.soc.argmax())
    offset_variance = found.covariance[OFFSET, OFFSET]
    values = found.values.copy()
    values[OCV] = np.interp(SOC, axis.placed(SOC), values[OCV])
    values[LOG_FADE] += np.log(axis.stretch)
    found = found._replace(values=values, soc=axis.placed(found.soc))
    found = fit.solve(found, parameters.prior(base, axis.family), pinned_row=top)

    low, high = np.clip([found.soc.min(), found.soc.max()], 0, 1).tolist()
    coldest_c, hottest_c = np.percentile(rows.temperature_c, [3, 97]).tolist()
    model = parameters.to_model(tables, found.values, found.bias_v, (coldest_c, hottest_c))
    low_v, high_v = axis.family.window_v
    is_one_load = rows.current_a.std() < _ONE_LOAD_SHARE * abs(rows.current_a.mean())
    unseen_share = 1.0 if is_one_load else _UNSEEN_AXIS_SHARE
    floor = np.hypot(LEAST_AXIS_SIGMA, unseen_share * np.array([low, 1 - high]))
    empty_sigma, full_sigma = np.maximum(axis.sigma, floor).tolist()
    modes_v = modes_of(found.covariance[OCV, OCV])
    learned = UncertainModel(
        source="learned",
        cell=replace(model, voltage_min_v=low_v, voltage_max_v=high_v),
        curves=(Curve(axis.family.name, 1.0, model.at_25_c(model.ocv_v), modes_v),),
        capacity_sigma=_CAPACITY_SIGMA,
        resistance_sigma=_RESISTANCE_SIGMA,
        offset_a=float(found.values[OFFSET]) * base.cell.capacity_ah,
        offset_sigma_c=float(np.sqrt(offset_variance + _LEAST_OFFSET_SIGMA_C**2)),
        axis_sigma=(empty_sigma, full_sigma),
        seen_soc=(low, high),
        seen_c=(coldest_c, hottest_c),
    )
    return Learned(learned, found, fit.hysteresis(found.soc)[0])
