"""Frames and time in, reports out, for one pack. It has no I/O and no clock of its own."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gateway.cell.cell_file import load_cell
from gateway.cell.model import CellModel
from gateway.decoding.dbc import Catalogue
from gateway.decoding.mapping import Mapping
from gateway.decoding.receiver import Receiver
from gateway.estimation import health
from gateway.estimation.estimator import CellEstimator, Options
from gateway.estimation.sample import Sample
from gateway.estimation.self_discharge import SelfDischarge
from gateway.estimation.smoother import BYTES_PER_CELL_STEP, WindowedSmoother
from gateway.monitor.alarms import AlarmWatch
from gateway.monitor.events import Events
from gateway.monitor.faults import FaultWatch
from gateway.monitor.meter import Meter
from gateway.monitor.payloads import Quality, Report
from gateway.monitor.reporter import Reporter
from gateway.monitor.view import take_view
from gateway.settings.pack import Pack
from gateway.sources.frame import Frames

_REVIEW_S, _HEALTH_S, _SILENT_STEP_S = 5.0, 30.0, 30.0
# After a silence this long, the pack may have been used or charged out of our sight.
_LONG_SILENCE_S = 120.0
_SMOOTHER_BYTES, _SMOOTHED_POINTS = 128 * 2**20, 60
_SMOOTHER_STEPS_PER_STEP = 16


def pack_cell(pack: Pack) -> CellModel:
    """One element of the string: `parallel` cells as one."""
    model = load_cell(pack.cell, pack.capacity_ah)
    return model.scaled_to(model.capacity_ah * pack.parallel)


class Pipeline:
    def __init__(self, name: str, pack: Pack, catalogue: Catalogue | None = None) -> None:
        self.name, self.settings = name, pack
        model, key, wanted = pack_cell(pack), f"packs.{name}", pack.estimator
        self.receiver = Receiver(Mapping(pack, model, key, catalogue), model.capacity_ah, key)
        count = self.receiver.aligner.cell_count
        initial_soc = None if wanted.initial_soc_pct is None else wanted.initial_soc_pct / 100
        self.estimator = CellEstimator(
            model, count, Options(wanted.method, wanted.ffrls, initial_soc, series=True)
        )
        most_steps = _SMOOTHER_BYTES // BYTES_PER_CELL_STEP // count
        self._smoother = WindowedSmoother(
            wanted.first_window_s, wanted.window_s, most_steps, _SMOOTHED_POINTS
        )
        self.self_discharge = SelfDischarge(count)
        self.events, self.meter = Events(), Meter()
        self.reporter = Reporter(name, self.receiver, self.estimator)
        self._faults = FaultWatch(self.receiver, self.estimator, self.events)
        self._alarms = AlarmWatch(pack.limits, model, self.events)
        self.view = take_view(-math.inf, self.receiver, self.estimator, np.full(count, np.nan))
        self._now_s = self._heard_s = -math.inf
        self._woke_s: float | None = None
        self.step_due_s = math.inf
        """Nothing is reported before this time, so frames may wait until then."""
        self._done_s: dict[str, float] = {}
        self._charge_as = 0.0
        self._reports: list[Report] = []
        self.on_sample: Callable[[Sample], None] | None = None
        """Is shown what the estimator was given, after each step."""

    def feed(self, frames: Frames) -> list[Report]:
        """Frames in order of time; one that is slightly late counts as arriving now."""
        if not len(frames):
            return self._take_reports()
        times_s = np.maximum.accumulate(np.maximum(frames.time_s, self._now_s))
        ours = self.receiver.load(replace(frames, time_s=times_s))
        start = 0
        while start < len(frames):
            self._catch_up(times_s.item(start))
            ahead = ours[ours.searchsorted(start) :]
            if len(ahead) and ahead[0] == start:
                if self._woke_s is None:
                    self._wake(times_s.item(start))
                # Up to the next review, nothing changes how frames are judged.
                end = int(times_s.searchsorted(self._next_review_s()))
                self._heard_s = times_s.item(ahead[ahead.searchsorted(end) - 1])
            else:
                # Others' frames only tell the time.
                end = min([int(times_s.searchsorted(self.step_due_s)), *ahead[:1].tolist()])
            self.receiver.accept(end)
            self._catch_up(times_s.item(end - 1))
            self.receiver.aligner.reach(math.inf)
            start = end
        self._now_s = times_s.item(-1)
        return self._take_reports()

    def advance(self, now_s: float) -> list[Report]:
        """Time has passed, and every frame up to it has been fed."""
        self._now_s = max(self._now_s, now_s)
        if self.step_due_s == math.inf:
            self.step_due_s = self._now_s + self.receiver.silence_s
        self._catch_up(self._now_s)
        self._reports += [self.reporter.event(self._now_s, change) for change in self.events.take()]
        return self._take_reports()

    def finish(self) -> list[Report]:
        """The final state, the totals and the unfinished window."""
        if self._now_s > -math.inf:
            self._step(self._now_s, final=True)
        return self._take_reports()

    def _take_reports(self) -> list[Report]:
        reports, self._reports = self._reports, []
        return reports

    def _wake(self, now_s: float) -> None:
        current = self.receiver.aligner.current
        current.step_to(now_s)
        current.set_asleep(False)
        if now_s - self._heard_s > _LONG_SILENCE_S:
            self.estimator.check_at_next_voltage()
        self._woke_s, self.step_due_s = now_s, now_s + self.settings.estimator.step_s

    def _catch_up(self, now_s: float) -> None:
        while now_s >= self.step_due_s:
            if self._woke_s is None:
                # However long the silence, one step covers it.
                self._step(now_s)
                self.step_due_s = now_s + _SILENT_STEP_S
                continue
            due_s = self.step_due_s
            if due_s - self._heard_s > self.receiver.silence_s:
                self._woke_s = None
                self.receiver.aligner.current.set_asleep(True)
                self.receiver.pause()
            self._step(due_s)
            self.step_due_s += (
                _SILENT_STEP_S if self._woke_s is None else self.settings.estimator.step_s
            )

    def _next_review_s(self) -> float:
        step_s = self.step_due_s
        while not self._is_due("review", step_s, _REVIEW_S):
            step_s += self.settings.estimator.step_s
        return step_s

    def _is_due(self, task: str, now_s: float, interval_s: float) -> bool:
        return now_s - self._done_s.get(task, -math.inf) >= interval_s - 1e-3

    def _begins(self, task: str, now_s: float, interval_s: float) -> bool:
        if due := self._is_due(task, now_s, interval_s):
            self._done_s[task] = now_s
        return due

    def _step(self, now_s: float, final: bool = False) -> None:
        receiver, aligner, estimator = self.receiver, self.receiver.aligner, self.estimator
        sample = aligner.sample(now_s, estimator.circuit.r0 / estimator.model.capacity_ah)
        step = estimator.step(sample)
        aligner.commit(estimator.rejected)
        if self.on_sample:
            self.on_sample(sample)
        receiver.count_refused(estimator.rejected, "spike")
        receiver.count_refused(aligner.frozen, "frozen")
        if estimator.method.optimal_gain and (self._smoother.add(now_s, step) or final):
            self._smoother.close(estimator.prior_adjoint())

        elapsed_s = now_s - self.view.now_s if self.view.now_s > -math.inf else 0.0
        view = self.view = take_view(now_s, receiver, estimator, sample.temperature_c)
        self.meter.add(view, elapsed_s, aligner.charge_as - self._charge_as)
        self._charge_as = aligner.charge_as
        self._faults.after_step(view, silent=self._woke_s is None)
        self._alarms.after_step(view)
        if final:
            receiver.pause()
        self._report(final)

    def _report(self, final: bool) -> None:
        view, reporter, now_s = self.view, self.reporter, self.view.now_s
        windows = self._smoother.work(math.inf if final else _SMOOTHER_STEPS_PER_STEP)
        reports = [reporter.smoothed(view, w) for w in windows if np.isfinite(w.soc).any()]
        if self._begins("review", now_s, _REVIEW_S) or final:
            awake_s = 0.0 if self._woke_s is None else now_s - self._woke_s
            self._faults.review(view, awake_s, self._heard_s)
            reports.append(reporter.bus(now_s))
        since_health_s = now_s - self._done_s.get("health", now_s)
        if self._begins("health", now_s, _HEALTH_S) or final:
            self.self_discharge.add(since_health_s, view.soc)
            wear, leak_per_day = health.wear(self.estimator), self.self_discharge.soc_per_day()
            self._alarms.review(view, wear, leak_per_day)
            reports.append(reporter.health(view, self.meter, wear, leak_per_day))
        if self._begins("cells", now_s, self.settings.cells_interval_s) or final:
            reports.append(reporter.cells(view))
        self._reports += [reporter.event(now_s, change) for change in self.events.take()]
        self._reports += [*reports, reporter.state(view, self.meter, self.events, self._quality())]

    def _quality(self) -> Quality:
        view = self.view
        no_current = math.isnan(view.current_a)
        if (
            self._woke_s is None
            or math.isnan(view.pack.soc)
            or (no_current and np.isnan(view.cell_v).all())
        ):
            return "stale"
        suspect = (
            no_current or view.cells_unread or ("cell_sum_mismatch", None) in self.events.active
        )
        return "degraded" if suspect else "ok"
