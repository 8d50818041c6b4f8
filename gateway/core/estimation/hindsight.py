"""When the smoother gets its points, and its two passes: periodic windows (Jiang), and days."""

import math

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation import cell_filter
from gateway.core.estimation.composing import Composer
from gateway.core.estimation.kalman import Gaussian
from gateway.core.estimation.mean_states import LOG_FADE, SOC
from gateway.core.estimation.smoother import Points
from gateway.core.estimation.state import FilterState
from gateway.core.values.estimate import Smoothed
from gateway.core.values.options import Estimator

_WINDOW_POINTS = 60
_REVISED_SPAN_S = 3 * 86_400.0
_REVISED_POINTS = 500
_REVISED_POINT_S = 120.0
_REVISED_EVERY_S = 86_400.0
_REVISED_AFTER_CHARGE_S = 1800.0  # the end of a charge is when hindsight knows most


def is_point_due(state: FilterState, settings: Estimator) -> bool:
    """A pack that has just woken has no SoC until its first voltage."""
    if state.averager.after_gap:
        return False
    _, cells, opened_s, closes_s, _ = state.hindsight
    if not len(cells.time_s) or _is_window_over(state, settings):
        return True
    return state.time_s - cells.time_s.item(-1) >= (closes_s - opened_s) / _WINDOW_POINTS - 1e-3


def is_revision_due(state: FilterState, has_charged: bool) -> bool:
    due_s = _REVISED_AFTER_CHARGE_S if has_charged else _REVISED_EVERY_S
    return state.time_s - state.hindsight.revised_s >= due_s


def marked(
    state: FilterState, composer: Composer, unread_as: float
) -> tuple[FilterState, tuple[Smoothed, ...]]:
    """With one more point, and the window if that one ends it."""
    settings = composer.pack.estimator
    if math.isnan(state.hindsight.window_closes_s):
        first = state.hindsight._replace(
            window_opened_s=state.time_s - settings.step_s,
            window_closes_s=state.time_s + settings.first_window_s,
            revised_s=min(state.hindsight.revised_s, state.time_s),
        )
        state = state._replace(hindsight=first)
    state = _with_point(state, composer, unread_as)
    return _closed(state, composer) if _is_window_over(state, settings) else (state, ())


def finished(state: FilterState, composer: Composer) -> tuple[FilterState, tuple[Smoothed, ...]]:
    """Closes the window that is still open."""
    times_s = state.hindsight.cells.time_s
    if not len(times_s):
        return state, ()
    if times_s[-1] < state.time_s:
        state = _with_point(state, composer, 0.0)
    return _closed(state, composer)


def revised(state: FilterState, composer: Composer) -> Smoothed | None:
    """The pass over three days. The cells keep their present differences at this SoC."""
    points = _thinned(state)
    if state.mean.summary is None or len(points.time_s) < 2:
        return None
    soc, variance = points.given(state.mean.summary)
    mean, covariance = state.cells.difference
    apart = mean[SOC] + (soc - soc[-1]) * np.expm1(mean[cell_filter.FADE])
    cells = composer.cells(state, soc, variance, apart, covariance[None, SOC, SOC])
    return _smoothed(points, *cells)


def on_new_axis(points: Points, old: Gaussian, new: Gaussian, capacity_ratio: float) -> Points:
    """The past keeps its ampere-hours from the present, whose SoC and capacity are the new ones."""
    stretch = capacity_ratio * math.exp(new.mean.item(LOG_FADE) - old.mean.item(LOG_FADE))
    soc, _ = points.given(old)
    # What the old filter had already taken as lying apart from the present stays where it is.
    moved = new.mean[SOC] - (1 - stretch * (1 - old.mean[SOC]))
    soc = 1 - stretch * (1 - soc) + points.gain[:, SOC] * moved
    gain = points.gain * np.array([[1], [stretch], [stretch / capacity_ratio]])
    base = soc - (gain * new.mean).sum(axis=1)
    return Points(points.time_s, base, gain, points.variance * stretch**2)


def _is_window_over(state: FilterState, settings: Estimator) -> bool:
    return state.time_s >= state.hindsight.window_closes_s - settings.step_s / 2


def _with_point(state: FilterState, composer: Composer, unread_as: float) -> FilterState:
    summary = state.mean.summary
    assert summary is not None
    pending = state.averager.pending
    pending = pending._replace(charge_as=pending.charge_as + unread_as)
    soc, gain, variance = composer.mean_filter.counted_soc(summary, pending)
    base = soc - gain @ summary.mean
    own = np.zeros(state.cells.difference.mean.shape)
    own[SOC] = 1
    nothing = own[cell_filter.FADE]
    hindsight = state.hindsight._replace(
        mean=state.hindsight.mean.marked(state.time_s, base, gain[:, None], np.array([variance])),
        cells=state.hindsight.cells.marked(state.time_s, nothing, own, nothing),
    )
    return state._replace(hindsight=hindsight)


def _closed(state: FilterState, composer: Composer) -> tuple[FilterState, tuple[Smoothed, ...]]:
    """The mean's smoothed SoC plus the cells' differences, with each time's own variance."""
    assert state.mean.summary is not None
    cells = state.hindsight.cells
    mean = state.hindsight.mean.select(slice(-len(cells.time_s), None))
    composed = composer.cells(
        state, *mean.given(state.mean.summary), *cells.given(state.cells.difference)
    )
    hindsight = state.hindsight._replace(
        mean=_thinned(state),
        cells=cells.select(slice(0)),
        window_opened_s=state.time_s,
        window_closes_s=state.time_s + composer.pack.estimator.window_s,
    )
    return state._replace(hindsight=hindsight), (_smoothed(cells, *composed),)


def _smoothed(points: Points, soc: Floats, sigma: Floats) -> Smoothed:
    return Smoothed(points.time_s, np.minimum(np.maximum(soc, 0), 1), sigma)


def _thinned(state: FilterState) -> Points:
    """One for each slot of time, in slots that are as short as their number allows.

    Older ones stay until a long pass has had them, as after a week's parking.
    """
    points = state.hindsight.mean
    is_recent = points.time_s >= min(state.time_s - _REVISED_SPAN_S, state.hindsight.revised_s)
    slot_s = _REVISED_POINT_S
    while True:
        slots = np.floor(points.time_s / slot_s)
        kept = is_recent.copy()
        kept[1:] &= slots[1:] > slots[:-1]
        if np.count_nonzero(kept) <= _REVISED_POINTS:
            kept[-1:] = True
            return points.select(kept)
        slot_s *= 5
