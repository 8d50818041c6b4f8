"""One step of the bar-delta filter under one model: average, mean, cells, smoother, compose."""

import math
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.checks.model_fit import POOR_FIT_SIGMA
from gateway.core.estimation import cell_filter
from gateway.core.estimation.averaging import Averager
from gateway.core.estimation.cell_filter import CellFilter, CellState
from gateway.core.estimation.ffrls import Identifier
from gateway.core.estimation.interval_terms import BLIND_SHARE, blind_share
from gateway.core.estimation.kalman import SOC, Gaussian
from gateway.core.estimation.mean_filter import MeanFilter, MeanState, MeanStep, Top
from gateway.core.estimation.mean_states import HYSTERESIS, LOG_FADE, OFFSET
from gateway.core.estimation.smoother import Points
from gateway.core.estimation.state import FilterState, Hindsight
from gateway.core.estimation.tuning import Tuning
from gateway.core.model import chemistry
from gateway.core.model.prior import Prior
from gateway.core.model.tables import CellTables
from gateway.core.model.uncertain_model import Curve, UncertainModel
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate, MeanEstimate, Smoothed
from gateway.core.values.interval import Interval
from gateway.core.values.sample import Sample

_ESTABLISHED_S = 2 * 86_400.0
_WINDOW_POINTS = 60
_REVISED_SPAN_S = 3 * 86_400.0
_REVISED_POINTS = 500
_REVISED_POINT_S = 120.0
_REVISED_EVERY_S = 86_400.0
_REVISED_AFTER_CHARGE_S = 1800.0  # the end of a charge is when hindsight knows most
_REARMED_BELOW_SOC = 0.96
_RARE_LOAD_C = 0.75
_SURE_OF_CURVE = 0.9
_ASLEEP_SOC_PER_ROOT_HOUR = 0.01  # shown until the next voltage says what the gap hid
_WIDEST_VARIANCE = 0.25
_BAND_SIGMAS = 1.96


class Outcome(NamedTuple):
    """What happened in a step, beside the state."""

    mean: MeanStep | None = None
    """If it completed an interval."""
    windows: tuple[Smoothed, ...] = ()
    revised: Smoothed | None = None


class BarDelta:
    def __init__(
        self,
        pack: PackDescription,
        prior: Prior,
        model: UncertainModel,
        tuning: Tuning,
        identifier: type[Identifier],
    ) -> None:
        self._identifier = identifier
        self.pack, self.prior, self.model, self.tuning = pack, prior, model, tuning
        # The median of many cells is finer than one cell's reading.
        self.mean_filter = MeanFilter(model, pack.resolution_v / pack.cell_count**0.25, tuning)
        self.curve = model.curves[0]
        """The likeliest."""
        # Until the chemistry is sure, the cells have the stand-in that allows every one's voltages.
        is_open = not all(self.curve.is_like(each) for each in model.curves if not each.is_rival)
        tables = CellTables(pack.model) if is_open else self.mean_filter.equations.tables
        self.cell_filter = CellFilter(tables, pack, tuning, identifier)
        self._cells_curve = None if is_open else self.curve
        self._hysteresis = 0.0

    @property
    def is_guessing(self) -> bool:
        """No setting, no reading and no learned model has told the chemistry."""
        is_untold = self.pack.cell_is_guessed and not self.prior.setup.chemistry
        return is_untold and self.model.source == "library"

    def is_established(self, state: FilterState) -> bool:
        """A learned capacity that is corrected sooner was wrong from the start."""
        return self.model.source == "learned" and state.averager.total.elapsed_s > _ESTABLISHED_S

    def first(self, time_s: float) -> FilterState:
        count, averager = (
            self.pack.cell_count,
            Averager.first(self.model.cell.capacity_ah, self.tuning),
        )
        mean, cells = (
            self.mean_filter.first(self.pack.initial_soc),
            CellState.first(count, self.tuning),
        )
        return FilterState(
            time_s, averager, mean, cells, Hindsight.none(count), setup=self.prior.setup
        )

    def restore(self, state: FilterState, is_new_model: bool = False) -> FilterState:
        """Before any step from a state that the last step did not give."""
        state = state._replace(cells=self.cell_filter.restore(state.cells, is_new_model))
        return self._following_mean(state)

    def step(
        self, state: FilterState, time_s: float, sample: Sample, age_s: float = 0.0
    ) -> tuple[FilterState, Outcome]:
        """The mean filter goes by the clock of the first cell, whose reading is `age_s` old."""
        r0_ohm = self.cell_filter.properties.circuit.r0.item(0) / self.model.cell.capacity_ah
        averager, interval = state.averager.add(
            time_s - age_s, sample, r0_ohm, self.model.cell.capacity_ah, self.tuning
        )
        state, outcome = state._replace(time_s=time_s, averager=averager), Outcome()
        if interval is not None:
            state, outcome = self._after_interval(state, interval)
        if state.mean.summary is None:
            return state, outcome
        soc = self.mean_filter.counted_soc(state.mean.summary, state.averager.pending)[0]
        mean = np.array([soc, self._hysteresis, state.mean.summary.mean.item(OFFSET)])
        cells, points = self.cell_filter.step(
            state.cells, state.hindsight.cells, sample, averager, mean
        )
        hindsight = state.hindsight._replace(cells=points)
        state, windows = self._marked(
            state._replace(cells=cells, hindsight=hindsight), age_s, sample
        )
        return state, outcome._replace(windows=windows) if windows else outcome

    def _after_interval(
        self, state: FilterState, interval: Interval[float]
    ) -> tuple[FilterState, Outcome]:
        before, hindsight, averager = state.mean, state.hindsight, state.averager
        top = Top(averager.lead_v, float(state.cells.difference.mean[SOC].max()))
        mean, step = self.mean_filter.step(before, interval, top)
        assert mean.summary is not None
        interval, capacity_ah = step.interval, self.model.cell.capacity_ah
        if before.summary is not None:
            points = hindsight.mean.carried(before.summary, step.transition, step.predicted)
            hindsight = hindsight._replace(mean=points)
        is_strained = (
            self.tuning.terms.doubted_load and step.misfit_sigmas > self.tuning.strain_sigmas
        )
        if is_strained and abs(interval.slow_a) > _RARE_LOAD_C * capacity_ah:
            averager = averager.doubting_load()
        fit = state.fit.after(
            interval,
            capacity_ah,
            0.0 if mean.has_just_charged else step.misfit_sigmas,
            step.clipped_soc,
            step.contradicted,
            mean.summary.mean.item(OFFSET),
            self._rival_odds(mean),
            (
                mean.summary.mean.item(LOG_FADE),
                mean.summary.covariance.item(LOG_FADE, LOG_FADE, 0) ** 0.5,
            ),
        )
        if blind_share(interval, capacity_ah) > BLIND_SHARE:
            fit = state.fit  # Without the current, a misfit is no fault of the model.
        is_full = bool(interval.full) or (state.is_full and interval.soc > _REARMED_BELOW_SOC)
        state = state._replace(
            averager=averager, mean=mean, hindsight=hindsight, fit=fit, is_full=is_full
        )
        if self.is_guessing:
            choice = state.choice.after(interval, capacity_ah, self._rival_odds(mean))
            state = state._replace(choice=choice)
        if step.contradicted and not interval.gap_s:
            # The differences were read off the wrong part of the curve, or from false voltages.
            state = state._replace(cells=state.cells.doubted(self.tuning))
        state = self._following_mean(state)
        has_charged = before.since_full_s == 0 and not interval.full
        due_s = _REVISED_AFTER_CHARGE_S if has_charged else _REVISED_EVERY_S
        if state.time_s - hindsight.revised_s < due_s:
            return state, Outcome(step)
        hindsight = hindsight._replace(revised_s=state.time_s)
        return state._replace(hindsight=hindsight), Outcome(step, revised=self.revised(state))

    def _rival_odds(self, mean: MeanState) -> float:
        """Of the likeliest rival to the settings. A curve of no known kind can mimic any, so once
        the rival is ahead of that one, only the others count against it."""
        odds, curves = self.mean_filter.curve_odds(mean.hypotheses), self.model.curves
        rival = float(odds[len(self.prior.families) :].max(initial=0))
        unknown = float(odds @ [curve.family == "other" for curve in curves])
        return rival / (1 - unknown) if rival > unknown else rival

    def _following_mean(self, state: FilterState) -> FilterState:
        """The cells' filters take the chemistry that the mean filter is sure of."""
        hypotheses, curves = state.mean.hypotheses, self.model.curves
        self._hysteresis = float(hypotheses.mean[HYSTERESIS] @ hypotheses.weight)
        if len(families := self.prior.families) < 2 or self.model.source != "library":
            return state
        odds = self.mean_filter.curve_odds(hypotheses)
        likeliest = int(odds[: len(families)].argmax())
        self.curve = curves[likeliest]
        is_taken = self._cells_curve is not None and self.curve.is_like(self._cells_curve)
        if is_taken or _odds_like(self.curve, curves, odds) < _SURE_OF_CURVE:
            return state
        cell = chemistry.typical_cell(families[likeliest], self.model.cell.capacity_ah)
        self.cell_filter, self._cells_curve = (
            CellFilter(CellTables(cell), self.pack, self.tuning, self._identifier),
            self.curve,
        )
        return state._replace(cells=self.cell_filter.restore(state.cells, is_new_model=True))

    def _marked(
        self, state: FilterState, age_s: float, sample: Sample
    ) -> tuple[FilterState, tuple[Smoothed, ...]]:
        """Gives the smoother a point if one is due, and closes the window at its end (Jiang)."""
        settings, hindsight, now_s = self.pack.estimator, state.hindsight, state.time_s
        if math.isnan(hindsight.window_closes_s):
            hindsight = hindsight._replace(
                window_opened_s=now_s - settings.step_s,
                window_closes_s=now_s + settings.first_window_s,
                revised_s=min(hindsight.revised_s, now_s),
            )
        spacing_s = (hindsight.window_closes_s - hindsight.window_opened_s) / _WINDOW_POINTS
        last_s = hindsight.cells.time_s.item(-1) if len(hindsight.cells.time_s) else -math.inf
        is_over = now_s >= hindsight.window_closes_s - settings.step_s / 2
        # A pack that has just woken has no SoC until its first voltage.
        if state.averager.after_gap or (not is_over and now_s - last_s < spacing_s - 1e-3):
            return state, ()
        unread_as = age_s * sample.current_a.item(0)
        state = self.with_point(state._replace(hindsight=hindsight), unread_as)
        return self.closed_window(state) if is_over else (state, ())

    def with_point(self, state: FilterState, unread_as: float = 0.0) -> FilterState:
        assert state.mean.summary is not None
        summary, hindsight, pending = state.mean.summary, state.hindsight, state.averager.pending
        pending = pending._replace(charge_as=pending.charge_as + unread_as)
        soc, gain, variance = self.mean_filter.counted_soc(summary, pending)
        base = soc - gain @ summary.mean
        zero = np.zeros(self.pack.cell_count)
        own = np.eye(cell_filter.STATE_SIZE, 1) + zero
        return state._replace(
            hindsight=hindsight._replace(
                mean=hindsight.mean.marked(state.time_s, base, gain[:, None], np.array([variance])),
                cells=hindsight.cells.marked(state.time_s, zero, own, zero),
            )
        )

    def closed_window(self, state: FilterState) -> tuple[FilterState, tuple[Smoothed, ...]]:
        """The mean's smoothed SoC plus the cells' differences, with each time's own variance."""
        assert state.mean.summary is not None
        mean, cells = state.hindsight.mean, state.hindsight.cells
        soc, variance = mean.select(slice(-len(cells.time_s), None)).given(state.mean.summary)
        composed = self._composed(state, soc, variance, *cells.given(state.cells.difference))
        hindsight = state.hindsight._replace(
            mean=_thinned(state),
            cells=cells.select(slice(0)),
            window_opened_s=state.time_s,
            window_closes_s=state.time_s + self.pack.estimator.window_s,
        )
        return state._replace(hindsight=hindsight), (Smoothed(cells.time_s, *composed),)

    def revised(self, state: FilterState) -> Smoothed | None:
        """The same pass over three days. The cells keep their present differences at this SoC."""
        points, (mean, covariance) = (
            _thinned(state),
            state.cells.difference,
        )
        if state.mean.summary is None or len(points.time_s) < 2:
            return None
        soc, variance = points.given(state.mean.summary)
        apart = mean[SOC] + (soc - soc[-1]) * np.expm1(mean[cell_filter.FADE])
        return Smoothed(
            points.time_s, *self._composed(state, soc, variance, apart, covariance[None, SOC, SOC])
        )

    def compose(
        self, state: FilterState, outcome: Outcome, sample: Sample, unread_as: Floats | float
    ) -> Estimate:
        """`unread_as` is the charge since each cell's last reading, which on a slow bus is old."""
        model, summary, (apart, covariance) = self.model, state.mean.summary, state.cells.difference
        soc, fade, offset_c, fade_variance = math.nan, 0.0, 0.0, model.capacity_sigma**2
        variance = math.nan
        if summary is not None:
            soc, gain, variance = self.mean_filter.counted_soc(summary, state.averager.pending)
            variance += float(gain @ summary.covariance[..., 0] @ gain)
            variance += _ASLEEP_SOC_PER_ROOT_HOUR**2 * state.averager.asleep_s / 3600
            (_, fade, offset_c), fade_variance = (
                summary.mean[:, 0].tolist(),
                summary.covariance.item(LOG_FADE, LOG_FADE, 0),
            )
        mean_ah, capacity_sigma = (
            model.cell.capacity_ah / math.exp(fade),
            math.hypot(fade_variance**0.5, *model.axis_sigma),
        )
        capacity_ah, properties = (
            mean_ah * np.exp(-apart[cell_filter.FADE]),
            self.cell_filter.properties,
        )
        own_soc = apart[SOC] - unread_as / 3600 / capacity_ah
        interval = outcome.mean and outcome.mean.interval
        lags_c = (
            np.array([sample.current_a.item(0), *state.averager.load.lags_a])
            / model.cell.capacity_ah
        )
        return Estimate(
            self.cell_filter.model,
            state.cells.known,
            *self._composed(state, soc, variance, own_soc, covariance[SOC, SOC]),
            capacity_ah=capacity_ah,
            capacity_sigma_ah=capacity_ah * capacity_sigma,
            offset_a=offset_c * model.cell.capacity_ah,
            properties=properties,
            lags_c=lags_c,
            hysteresis=self._hysteresis,
            mean=MeanEstimate(
                self.prior,
                model,
                self.curve,
                soc,
                variance**0.5,
                mean_ah,
                capacity_sigma,
                interval,
                bool(state.fit.stepped_soc) and self.is_established(state),
                self.is_guessing and state.choice.is_open,
            ),
            windows=outcome.windows,
            revised=outcome.revised,
        )

    def _composed(
        self,
        state: FilterState,
        soc: Floats | float,
        variance: Floats | float,
        apart: Floats,
        apart_variance: Floats,
    ) -> tuple[Floats, Floats]:
        """Each cell's SoC is the mean's plus its difference, and their variances add.

        The mean filter follows the median cell, so its variance has that cell's own in it already.
        """
        known = state.cells.known
        cells_soc = np.where(known, soc + apart, np.nan).clip(0, 1)
        usual = (
            np.sort(apart_variance[..., known])[..., known.sum() // 2, None] if known.any() else 0
        )
        variance = variance + POOR_FIT_SIGMA**2 * bool(state.fit.cause)
        total = (
            variance + self.model.hidden_variance(cells_soc) + np.maximum(apart_variance - usual, 0)
        )
        if self.is_guessing and state.mean.summary is not None:
            reach = state.choice.reach_soc(
                state.mean.summary.mean.item(SOC), self.curve.has_plateau
            )
            total = np.maximum(total, (reach / _BAND_SIGMAS) ** 2)
        return cells_soc, np.sqrt(np.minimum(total, _WIDEST_VARIANCE))

    def carried_over(self, state: FilterState, old: "BarDelta", mean: MeanState) -> FilterState:
        """The state that `old` had, going on under this model from its own `mean`."""
        points = state.hindsight.mean
        if state.mean.summary is not None and mean.summary is not None:
            ratio = old.model.cell.capacity_ah / self.model.cell.capacity_ah
            points = _on_new_axis(points, state.mean.summary, mean.summary, ratio)
        gaps = state.mean.gaps._replace(counted_soc=math.nan)  # It was on the old axis.
        mean = state.mean._replace(hypotheses=mean.hypotheses, summary=mean.summary, gaps=gaps)
        state = state._replace(
            fit=state.fit._replace(stepped_soc=0.0),
            mean=mean,
            hindsight=state.hindsight._replace(mean=points),
            setup=self.prior.setup,
        )
        return self.restore(state, is_new_model=True)


def _odds_like(curve: Curve, curves: tuple[Curve, ...], odds: Floats) -> float:
    return float(odds @ [other.is_like(curve) for other in curves])


def _thinned(state: FilterState) -> Points:
    """One for each slot of time, in slots that are as short as their number allows.

    Older ones stay until a long pass has had them, as after a week's parking.
    """
    points = state.hindsight.mean
    recent = points.time_s >= min(state.time_s - _REVISED_SPAN_S, state.hindsight.revised_s)
    slot_s = _REVISED_POINT_S
    while (
        kept := recent & (np.diff(points.time_s // slot_s, prepend=-np.inf) > 0)
    ).sum() > _REVISED_POINTS:
        slot_s *= 5
    kept[-1:] = True
    return points.select(kept)


def _on_new_axis(points: Points, old: Gaussian, new: Gaussian, capacity_ratio: float) -> Points:
    """The past keeps its ampere-hours from the present, whose SoC and capacity are the new ones."""
    stretch = capacity_ratio * math.exp(new.mean.item(LOG_FADE) - old.mean.item(LOG_FADE))
    soc, _ = points.given(old)
    # What the old filter had already taken as lying apart from the present stays where it is.
    moved = new.mean[SOC] - (1 - stretch * (1 - old.mean[SOC]))
    soc = 1 - stretch * (1 - soc) + points.gain[:, SOC] * moved
    gain = points.gain * np.array([[1], [stretch], [stretch / capacity_ratio]])
    return Points(
        points.time_s, soc - (gain * new.mean).sum(axis=1), gain, points.variance * stretch**2
    )
