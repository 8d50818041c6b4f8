"""The monitor stage: estimated steps and findings in, reports out."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation.health import SelfDischarge
from gateway.core.monitor import alarms, bodies, faults, payloads, usage
from gateway.core.monitor.days import Day, standing_of
from gateway.core.monitor.energy import Forecaster
from gateway.core.monitor.events import Events
from gateway.core.monitor.habit import Habit
from gateway.core.monitor.limits import Limits
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.payloads import BusBody, EventBody, Report
from gateway.core.monitor.resistance import ResistanceGrowth
from gateway.core.monitor.totals import Totals
from gateway.core.monitor.view import View
from gateway.core.monitor.voltages import CellVoltages, KeptVoltages, Seen
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import UNKNOWN, PackState, Step
from gateway.core.values.findings import Count, Finding, Verdict
from gateway.core.values.part import Part, branched
from gateway.core.values.timing import REVIEW_S, Every

# A check takes a `View` and yields verdicts. It runs at every step, review or health report.
STEP_CHECKS = (
    faults.silence,
    usage.pack_silent,
    usage.soc_low,
    usage.charging_cold,
    usage.current_high,
    usage.bms_alarm,
)
REVIEW_CHECKS = (faults.missing_readings, faults.cell_sum)
HEALTH_CHECKS = (alarms.bms_disagrees, alarms.outliers)
_HEALTH_S = 30.0

Due = list[tuple[str, Mapping[str, Any]]]
"""Payloads without their envelopes, each with its kind."""


class Status(NamedTuple):
    """How things stand after the last step. Before the first there is no view, and no SoC."""

    view: View | None
    totals: Totals
    active: list[Verdict]

    @property
    def bus(self) -> BusBody:
        return self.totals.body()

    @property
    def time_s(self) -> float:
        return self.view.snapshot.time_s if self.view else -math.inf

    @property
    def pack(self) -> PackState[float]:
        return self.view.string if self.view else UNKNOWN


class KeptMonitor(NamedTuple):
    meter: Meter
    events: Sequence[Verdict] = ()
    since_whole_day_s: float = math.inf
    offenders: dict[str, Floats] = {}  # noqa: RUF012  (never changed)
    self_discharge: SelfDischarge | None = None
    voltages: KeptVoltages | None = None
    forecaster: Forecaster | None = None
    resistance: ResistanceGrowth | None = None
    day: Day | None = None


class Monitor(Part):
    """Runs the checks on each step, keeps totals and events, and returns the reports due."""

    def __init__(
        self, pack: PackDescription, kept: KeptMonitor | None = None, away_s: float = 0.0
    ) -> None:
        kept = kept or KeptMonitor(Meter())
        self.meter = kept.meter.after_restart(away_s)
        self.next_seq: Counter[str] = Counter()
        self._pack = pack
        self._events = Events(kept.events)
        self._totals = Totals(pack)
        self._voltages = CellVoltages(
            pack.cell_count, kept.voltages and kept.voltages.older(away_s)
        )
        self._limits = Limits(pack, kept.offenders)
        self._temperatures = faults.MissingTemperatures(pack)
        self._habit = Habit(pack, kept.since_whole_day_s)
        self._self_discharge = branched(kept.self_discharge) or SelfDischarge.first(pack.cell_count)
        self._leaks = self._self_discharge.leaks()
        self._leaks_s = math.inf
        self._forecaster = branched(kept.forecaster) or Forecaster()
        self._resistance = branched(kept.resistance) or ResistanceGrowth()
        self._day = branched(kept.day)
        self._review = Every(REVIEW_S)
        self._health = Every(_HEALTH_S)
        self._cells = Every(pack.cells_interval_s)
        self._verdicts: list[Verdict] = []  # Given since the last step.
        self._turns: Counter[str] = Counter()
        self._view: View | None = None

    @property
    def kept(self) -> KeptMonitor:
        return KeptMonitor(
            self.meter,
            list(self._events.active.values()),
            self._habit.since_whole_day_s,
            self._limits.offenders,
            self._self_discharge,
            self._voltages.kept,
            self._forecaster,
            self._resistance,
            self._day,
        )

    def report(
        self,
        steps: Sequence[Step],
        findings: Iterable[Finding],
        wall_offset_s: float = 0.0,
        is_last: bool = False,
    ) -> list[Report]:
        """Each step's reports include the findings from before its time.

        The last step of all takes every finding, and reports every topic.
        """
        waiting = deque(sorted(findings, key=lambda finding: finding.time_s))
        snapshots = [step.snapshot for step in steps]
        is_review = [self._review.is_due(each.time_s) or is_last for each in snapshots]
        readings = self._voltages.seen(snapshots, is_review) if steps else []
        reports = []
        for step, seen, reviews in zip(steps, readings, is_review, strict=True):
            now_s = step.snapshot.time_s
            while waiting and (waiting[0].time_s < now_s or is_last):
                self._note([waiting.popleft()])
            for kind, body in self._step(step, seen, reviews, wall_offset_s, is_last):
                reports.append(self._wrap(kind, body, now_s + wall_offset_s))
        self._note(waiting)
        return reports

    def tell(self, now_s: float, findings: Iterable[Finding], wall_offset_s: float) -> list[Report]:
        """The events that these findings start or end, without waiting for a step."""
        changes = self._events.judge(now_s, self._verdicts_among(findings))
        return [self._wrap("events", change, now_s + wall_offset_s) for change in changes]

    def status(self) -> Status:
        return Status(self._view, self._totals, list(self._events.active.values()))

    def _note(self, findings: Iterable[Finding]) -> None:
        self._verdicts += self._verdicts_among(findings)

    def _verdicts_among(self, findings: Iterable[Finding]) -> list[Verdict]:
        """Totals the counts, and returns the rest. Two senders keep no common period."""
        verdicts = []
        for finding in findings:
            if not isinstance(finding, Count):
                verdicts.append(finding)
            elif finding.cause != "timing" or ("two_senders", None) not in self._events.active:
                self._totals.add(finding)
        return verdicts

    def _step(self, step: Step, seen: Seen, reviews: bool, offset_s: float, is_last: bool) -> Due:
        now_s = step.snapshot.time_s
        is_health_due = self._health.is_due(now_s) or is_last
        if is_health_due:
            self._self_discharge.add(max(now_s - self._leaks_s, 0), step.estimate.soc)
            self._leaks = self._self_discharge.leaks()
            self._leaks_s = now_s
        is_stationary = self._habit.is_stationary(step.snapshot)
        view = View(self._pack, step, seen, self._leaks, self._events.watched(), is_stationary)
        self._view = view
        self._resistance.add(view, self.meter.add(view))
        self._forecaster.add(view)
        changes = self._changes(view, reviews, is_health_due)

        due: Due = [("events", change) for change in changes]
        due += self._days(view, now_s + offset_s, is_health_due, is_last)
        for window in step.windows:
            if np.isfinite(window.soc).any() and self._has_turn("smoothed", is_last):
                due.append(("smoothed", bodies.smoothed(view, window, offset_s)))
        if step.revised:
            due.append(("revised", bodies.revised(view, step.revised, offset_s)))
        if reviews and self._has_turn("bus", is_last):
            due.append(("bus", self._totals.body()))
        if is_health_due and self._has_turn("health", is_last):
            figures = self._forecaster.outlook(view), self._resistance.share
            due.append(
                ("health", bodies.health(view, self.meter, *figures, self._events.current()))
            )
        if (self._cells.is_due(now_s) or is_last) and self._has_turn("cells", is_last):
            due.append(("cells", bodies.cells(view)))
        if self._has_turn("state", is_last) or changes:
            due.append(("state", bodies.state(view, self.meter, self._events.active_names())))
        return due

    def _days(self, view: View, wall_s: float, is_health_due: bool, is_last: bool) -> Due:
        """The day that has ended, and the open one if this step is the last."""
        due: Due = []
        number = Day.number_at(view, wall_s)
        if self._day and self._day.number != number:
            due.append(("days", self._day.body()))
            self._day = None
        if view.snapshot.awake_s is not None or view.snapshot.discharged_as:
            is_new = self._day is None
            self._day = self._day or Day(number, wall_s, wall_s)
            self._day.add(view, wall_s)
            if is_new or is_health_due:
                self._day.standing = standing_of(view, self._resistance.share[0])
        if self._day and is_last:
            due.append(("days", self._day.body()))
        return due

    def _changes(self, view: View, reviews: bool, is_health_due: bool) -> list[EventBody]:
        """Runs the checks that are due, and gives the events that start or end."""
        self._note(view.step.findings)
        verdicts = self._verdicts
        self._verdicts = []
        checks = [*STEP_CHECKS, self._limits.check]
        if is_health_due:
            checks += HEALTH_CHECKS
            verdicts += alarms.worn(view, self.meter.cycles)
            verdicts += usage.full_charge_due(view, self.meter)
        if reviews:
            verdicts += self._totals.review()
            checks += [*REVIEW_CHECKS, self._temperatures.check]
        for check in checks:
            verdicts += check(view)
        changes = self._events.judge(view.snapshot.time_s, verdicts)
        return changes + self._events.end_lapsed(view.snapshot.awake_s or 0.0)

    def _has_turn(self, kind: str, is_last: bool) -> bool:
        turn = self._turns[kind]
        self._turns[kind] = turn + 1
        return is_last or turn % self._pack.strides.get(kind, 1) == 0

    def _wrap(self, kind: str, body: Mapping[str, Any], wall_s: float) -> Report:
        seq = self.next_seq[kind]
        self.next_seq[kind] = seq + 1
        payload = {"schema": payloads.SCHEMA, "time": round(wall_s, 3), "seq": seq, **body}
        return Report(self._pack.name, kind, payload)
