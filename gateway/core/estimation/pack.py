"""The estimate stage: a snapshot in, a step out. It owns the one state of a pack's estimator.

Saving, rewinding after a sensor's fault and recovering from a NaN are one operation: keep a state,
and later go on from it over the time that has passed.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gateway.core.arrays import Floats
from gateway.core.checks import remedies
from gateway.core.checks.sensors import restart_findings
from gateway.core.estimation.bar_delta import BarDelta, Outcome
from gateway.core.estimation.ffrls import DifferenceFfrls, Identifier
from gateway.core.estimation.mean_filter import MeanState
from gateway.core.estimation.mean_states import LOG_FADE
from gateway.core.estimation.state import (
    EarlierStates,
    EstimatorState,
    FilterState,
    migrated,
    thinned,
)
from gateway.core.estimation.tuning import Tuning
from gateway.core.model.prior import Setup
from gateway.core.model.size import is_another_size
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values import records
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate, Smoothed, Step
from gateway.core.values.findings import Finding, Verdict
from gateway.core.values.interval import Interval
from gateway.core.values.sample import Sample
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.timing import LONG_SILENCE_S

_LIBRARY_SIZE_SIGMA = 0.25
_UNSEEN_SHARE = 0.2
_EARLIER_STATES = 10
_EARLIER_SPACING_S = 10.0
_EARLIER_SPAN_S = 8 * 3600.0


class PackEstimator:
    def __init__(
        self,
        pack: PackDescription,
        tuning: Tuning | None = None,
        identifier: type[Identifier] | None = None,
    ) -> None:
        self._identifier = identifier or (
            Identifier if pack.estimator.ffrls == "off" else DifferenceFfrls
        )
        self._pack, self._tuning = pack, tuning or Tuning()
        self._filter = self._filter_for(Setup())
        self.state = EstimatorState(self._filter.restore(self._filter.first(math.nan)))
        self._earlier: list[tuple[FilterState, BarDelta]] = []
        self._findings: list[Finding] = []
        self._rewound_to_s: float | None = None
        self._clock_offset_s: float | None = None
        """The estimator's own clock less the pipeline's. It is set at the first step."""
        self._awake_before_s = 0.0
        self.estimate = self._composed()

    def take(self, snapshot: Snapshot) -> Step:
        """Check the sensors, rewind if one has lied, and step the filters."""
        own, findings, onset_s = self.state.checks.run(
            self._pack, self._as_own(snapshot), self.estimate
        )
        if onset_s is not None:
            self._rewind(onset_s, keeps_count=not math.isnan(own.current_a))
        age_s = np.minimum(own.time_s - own.read_s, own.sample.elapsed_s)
        self.step(own.time_s, own.sample, np.where(np.isfinite(own.reported_v), age_s, 0))
        findings, self._findings = findings + self._findings, []
        rewound_to_s, self._rewound_to_s = self._rewound_to_s, None
        checked = own._replace(
            time_s=snapshot.time_s, read_s=snapshot.read_s, awake_s=snapshot.awake_s
        )
        return Step(checked, self.estimate, findings, rewound_to_s)

    def step(self, time_s: float, sample: Sample, age_s: Floats | None = None) -> Estimate:
        """The filters alone. A step that fails numerically is taken back, and its voltages lost."""
        age_s = 0 * sample.elapsed_s if age_s is None else age_s
        if math.isnan(self.state.filters.time_s):
            self.state.filters = self.state.filters._replace(time_s=time_s - sample.elapsed_s.max())
        before = self.state.filters
        self._keep(before)
        try:
            with np.errstate(all="ignore"):
                self.state.filters, outcome = self._filter.step(
                    before, time_s, sample, age_s.item(0)
                )
                if outcome.mean is not None:
                    self._review(before, outcome)
                estimate = self._filter.compose(
                    self.state.filters, outcome, sample, age_s * sample.current_a
                )
            if estimate.known.any() and not np.isfinite(estimate.soc_sigma[estimate.known].sum()):
                raise FloatingPointError("the SoC is not finite")
        except (ArithmeticError, IndexError, ValueError):  # A NaN may be made into an index.
            logging.getLogger(__name__).exception("a step of %s was taken back", self._pack.name)
            self._findings += restart_findings(np.zeros(1, bool), np.ones_like(before.cells.known))
            self.state.filters = before._replace(time_s=time_s)
            self._rewind(before.time_s, keeps_count=False)
            estimate = self._composed()
        self.estimate = self._on_pipeline_clock(estimate)
        return self.estimate

    def finished(self, last: Estimate) -> Estimate:
        """The last step's estimate, with the window that was still open and a last long pass."""
        state, windows = self.state.filters, tuple[Smoothed, ...]()
        if len(times_s := state.hindsight.cells.time_s):
            state = self._filter.with_point(state) if times_s[-1] < state.time_s else state
            self.state.filters, windows = self._filter.closed_window(state)
        found = self._on_pipeline_clock(replace(last, mean=None, windows=windows, revised=None))
        return replace(last, windows=last.windows + found.windows, revised=self.revised())

    def revised(self) -> Smoothed | None:
        found = self._filter.revised(self.state.filters)
        return found and found._replace(time_s=found.time_s - (self._clock_offset_s or 0))

    # A change of model

    def adopt(
        self, model: UncertainModel, mean: MeanState, since: Sequence[Interval[float]]
    ) -> None:
        """Goes on with a learned model. `mean` is its state before the intervals `since`."""
        setup, size = (
            self.state.filters.setup,
            model.cell.capacity_ah / self._pack.model.capacity_ah,
        )
        if setup.size != 1 or is_another_size(size, 0):
            setup, (empty, full) = setup._replace(size=size), model.axis_sigma
            # With no nameplate, only the library says what lies below the range that was seen.
            empty = math.hypot(empty, _UNSEEN_SHARE * model.seen_soc[0])
            model = replace(model, axis_sigma=(empty, full))
        new = self._filter_for(setup, model)
        for interval in since:
            mean, _ = new.mean_filter.step(mean, interval)
        self._change(new, mean)
        capacity_ah, (low, high) = model.cell.capacity_ah, model.seen_soc
        sigma_ah = capacity_ah * math.hypot(model.capacity_sigma, *model.axis_sigma)
        text = (
            f"A better cell model was learned, from {100 * low:.0f} to {100 * high:.0f} % SoC: "
            f"{capacity_ah:.4g} ± {float(f'{1.96 * sigma_ah:.2g}'):g} Ah."
        )
        evidence = {
            "capacity_ah": round(capacity_ah, 3),
            "capacity_sigma_ah": round(sigma_ah, 3),
            "offset_a": round(model.offset_a, 3),
            "voltage_error_v": round(model.error_v, 4),
        }
        self._findings.append(Verdict("model_updated", "once", text, evidence))

    def note_failed_fit(self) -> None:
        filters = self.state.filters
        self.state.filters = filters._replace(fit=filters.fit.after_failed_fit())

    def _filter_for(self, setup: Setup, model: UncertainModel | None = None) -> BarDelta:
        prior = self._pack.prior(setup)
        return BarDelta(self._pack, prior, model or prior.model, self._tuning, self._identifier)

    def _change(self, new: BarDelta, mean: MeanState) -> None:
        self.state.filters, self._filter = (
            new.carried_over(self.state.filters, self._filter, mean),
            new,
        )

    def _review(self, before: FilterState, outcome: Outcome) -> None:
        """After each interval: goes over to a better explanation, if there is one, and reports."""
        state, old, pack = self.state.filters, self._filter, self._pack
        assert outcome.mean is not None and state.mean.summary is not None
        model, setup = old.model, state.setup
        share = math.exp(-state.mean.summary.mean.item(LOG_FADE))
        capacity_ah = share * model.cell.capacity_ah
        # The learner corrects a young model itself. A library curve is too rough for small steps.
        is_resized = (
            state.fit.capacity_has_stepped
            and {
                "file": True,
                "library": is_another_size(share, _LIBRARY_SIZE_SIGMA),
                "learned": old.is_established(state),
            }[model.source]
        )
        if state.fit.rival_has_won(outcome.mean.interval.voltage_v, model.curves[0]):
            rival = model.curves[old.mean_filter.curve_odds(state.mean.hypotheses).argmax()]
            series = old.prior.series + rival.series
            setup = Setup(
                rival.chemistry or setup.chemistry, series * (series != pack.stated_series)
            )
            self._start_over(setup)
        elif old.is_guessing and old.curve.has_plateau and state.choice.refutes_lfp:
            setup = Setup("generic-nmc")
            self._start_over(setup)
        elif is_resized:
            setup, learned = setup._replace(size=setup.size * share), None
            if model.source == "learned":
                sigma = math.sqrt(state.mean.summary.covariance.item(LOG_FADE, LOG_FADE, 0))
                learned = model.scaled(share, max(sigma, model.capacity_sigma / 2))
                self._findings.append(
                    remedies.of_capacity_change(pack, model.cell.capacity_ah, capacity_ah)
                )
                self._rewound_to_s = -math.inf
            mean = old.mean_filter.resized(state.mean, share)
            self._change(self._filter_for(setup, learned), mean)
        known = state.cells.known
        self._findings += restart_findings(known & outcome.mean.contradicted, known & False)
        self._findings += [state.fit.verdict(), *remedies.of_settings(pack, setup, capacity_ah)]
        if state.is_full and not before.is_full:
            self._findings.append(Verdict("full_charge", "once", "The pack is fully charged."))

    def _start_over(self, setup: Setup) -> None:
        self._filter = self._filter_for(setup)
        self._earlier = []
        self.state.filters = self._filter.restore(self._filter.first(self.state.filters.time_s))
        self._rewound_to_s = -math.inf

    # Going back to a state

    def _keep(self, state: FilterState) -> None:
        earlier = self._earlier
        if earlier and state.time_s - earlier[-1][0].time_s < _EARLIER_SPACING_S:
            return
        earlier.append((state, self._filter))
        if len(earlier) > 1 and state.time_s - earlier[1][0].time_s > _EARLIER_SPAN_S:
            del earlier[0]
        times_s = [each.time_s for each, _ in earlier]
        if (spare := thinned(times_s, state.time_s, _EARLIER_STATES)) is not None:
            del earlier[spare]

    def _rewind(self, onset_s: float, keeps_count: bool) -> None:
        """To the last state before the onset, and from there to now without the false signal.

        That state is used up, so a fault that it already held is left behind the next time.
        """
        now, count = self.state.filters, self._pack.cell_count
        while len(self._earlier) > 1 and self._earlier[-1][0].time_s > onset_s:
            self._earlier.pop()
        then, self._filter = (
            self._earlier.pop() if self._earlier else (self._filter.first(now.time_s), self._filter)
        )
        since = now.averager.total.minus(then.averager.total)
        self._rewound_to_s = then.time_s - (self._clock_offset_s or 0)
        self.state.filters = self._filter.restore(then)
        elapsed_s = now.time_s - then.time_s
        asleep_s = min(now.averager.slept_s - then.averager.slept_s, elapsed_s)
        sample = Sample.asleep(count, asleep_s)._replace(elapsed_s=np.full(count, elapsed_s))
        if keeps_count and elapsed_s > 0:
            sample = sample.with_mean_current(
                since.charge_as / elapsed_s, since.measured_s / elapsed_s
            )
        else:
            sample = sample.without_current(self._pack.model.capacity_ah)
        self._pass(sample._replace(after_gap=asleep_s > LONG_SILENCE_S))

    def _pass(self, sample: Sample) -> None:
        """Time without a voltage."""
        state = self.state.filters
        averager = state.averager.passed(sample, self._filter.model.cell.capacity_ah, self._tuning)
        self.state.filters = state._replace(
            time_s=state.time_s + sample.elapsed_s.item(0), averager=averager
        )

    def save(self) -> dict[str, NDArray[Any]]:
        state = replace(
            self.state,
            filters=self.state.filters.stored(),
            model_print=self._filter.model.fingerprint,
            series=self._pack.stated_series,
        )
        return {"estimator": records.to_bytes(state)}

    def save_earlier(self) -> dict[str, NDArray[Any]]:
        states = [each.stored() for each, used in self._earlier if used is self._filter]
        return {"earlier": records.to_bytes(EarlierStates(states, self._filter.model.fingerprint))}

    def restore(
        self,
        arrays: Mapping[str, NDArray[Any]],
        away_s: float,
        learned: tuple[UncertainModel, str] | None = None,
    ) -> bool:
        """Takes what `save` gave, if anything, and a stored model with the prior that it came from.

        False if the state was made under another number of cells, and so was dropped.
        """
        state = (
            records.from_bytes(EstimatorState, arrays["estimator"])
            if "estimator" in arrays
            else None
        )
        setup, stated = state.filters.setup if state else Setup(), self._pack.stated_series
        is_kept = (
            state is None or not (stated and state.series) or stated in (state.series, setup.series)
        )
        setup = (
            setup._replace(series=setup.series * (setup.series != stated)) if is_kept else Setup()
        )
        model = learned[0] if learned and self._pack.prior(setup).admits(*learned) else None
        new = self._filter = self._filter_for(setup, model)
        if state is None or not is_kept:
            filters = new.first(0.0)
            state = EstimatorState(
                migrated(arrays, filters, new.mean_filter) if "started" in arrays else filters
            )
        elif state.model_print == new.model.fingerprint:
            if "earlier" in arrays:
                states, model_print = records.from_bytes(EarlierStates, arrays["earlier"])
                states *= model_print == state.model_print
                self._earlier = [
                    (each, new)
                    for each in states
                    if 0 < state.filters.time_s - each.time_s < _EARLIER_SPAN_S
                ]
        elif (summary := state.filters.mean.summary) is not None:
            mean = new.mean_filter.starting_at(
                summary.mean.item(0), math.sqrt(summary.covariance.item(0))
            )
            state.filters = new.carried_over(state.filters, new, mean)
        else:
            state.filters = new.first(state.filters.time_s)
        self.state, state.filters = (
            state,
            new.restore(state.filters._replace(setup=new.prior.setup)),
        )
        self._keep(state.filters)
        self._pass_restart(away_s)
        return is_kept

    def add_time_away(self, away_s: float) -> None:
        """The gateway turns out to have been off for so much longer, which widens the band."""
        filters = self.state.filters
        longer = filters.averager.passed(
            Sample.asleep(self._pack.cell_count, away_s),
            self._filter.model.cell.capacity_ah,
            self._tuning,
        )
        # The load has gone on since, so only the count's totals take the time.
        averager = filters.averager._replace(total=longer.total, asleep_s=longer.asleep_s)
        self.state.filters = filters._replace(averager=averager)

    def _pass_restart(self, away_s: float) -> None:
        """The gateway was off. Over a short restart, the pack went on as it was."""
        state, sample = self.state, Sample.asleep(self._pack.cell_count, away_s)
        if state.filters.time_s + away_s - state.heard_s <= LONG_SILENCE_S:
            sample = sample._replace(asleep_s=0 * sample.asleep_s)
            if away_s <= 2 * self._pack.period_s and not state.filters.averager.load.lost_s:
                sample = sample.with_mean_current(state.filters.averager.current_a, 1.0)
            else:
                sample = sample.without_current(self._pack.model.capacity_ah)
        self._pass(sample)
        self.estimate = self._composed()

    # The two clocks

    def _as_own(self, snapshot: Snapshot) -> Snapshot:
        """On the estimator's clock, with a short restart as no gap, and with the count it found."""
        state, sample, awake_s = self.state, snapshot.sample, snapshot.awake_s
        if self._clock_offset_s is None:
            began_s = snapshot.time_s - sample.elapsed_s.max()
            self._clock_offset_s = float(np.nan_to_num(state.filters.time_s - began_s))
        time_s = snapshot.time_s + self._clock_offset_s
        if awake_s is None:
            self._awake_before_s = 0.0
        else:
            if (
                sample.after_gap
                and (silent_s := time_s - awake_s - state.heard_s) <= LONG_SILENCE_S
            ):
                sample, self._awake_before_s = (
                    sample._replace(after_gap=False),
                    state.awake_s + silent_s,
                )
            awake_s = state.awake_s = awake_s + self._awake_before_s
            state.heard_s = time_s
        read_s = snapshot.read_s + self._clock_offset_s
        snapshot = snapshot._replace(time_s=time_s, sample=sample, read_s=read_s, awake_s=awake_s)
        if (series := state.filters.setup.series) and snapshot.basis == "pack_voltage":
            share = snapshot.series / series
            sample = sample._replace(voltage_v=share * sample.voltage_v)
            return snapshot._replace(
                sample=sample, reported_v=share * snapshot.reported_v, series=series
            )
        return snapshot

    def _on_pipeline_clock(self, estimate: Estimate) -> Estimate:
        offset_s, mean = self._clock_offset_s, estimate.mean
        if not offset_s or not (estimate.windows or (mean and mean.interval)):
            return estimate
        if mean and mean.interval:
            mean = mean._replace(
                interval=mean.interval._replace(time_s=mean.interval.time_s - offset_s)
            )
        revised = estimate.revised and estimate.revised._replace(
            time_s=estimate.revised.time_s - offset_s
        )
        windows = tuple(each._replace(time_s=each.time_s - offset_s) for each in estimate.windows)
        return replace(estimate, mean=mean, windows=windows, revised=revised)

    def _composed(self) -> Estimate:
        return self._filter.compose(
            self.state.filters, Outcome(), Sample.asleep(self._pack.cell_count, 0), 0.0
        )
