"""The monitor stage: estimated steps and findings in, reports out."""

import math
from collections import Counter, deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation.health import SelfDischarge
from gateway.core.monitor import alarms, bodies, faults, payloads, usage
from gateway.core.monitor.events import Events
from gateway.core.monitor.habit import Habit
from gateway.core.monitor.limits import Limits
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.payloads import Report
from gateway.core.monitor.totals import Totals
from gateway.core.monitor.view import View
from gateway.core.monitor.voltages import CellVoltages
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import UNKNOWN, PackState, Step
from gateway.core.values.findings import Count, Finding, Verdict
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


class Status(NamedTuple):
    """How things stand after the last step. Before the first there is no view, and no SoC."""

    view: View | None
    bus: dict[str, Any]
    """The totals, as in the `bus` payload."""
    active: list[Verdict]

    @property
    def time_s(self) -> float:
        return self.view.snapshot.time_s if self.view else -math.inf

    @property
    def pack(self) -> PackState[float]:
        return self.view.estimate.pack if self.view else UNKNOWN


class Monitor:
    """Runs the checks on each step, keeps totals and events, and returns the reports due."""

    def __init__(self, pack: PackDescription) -> None:
        self._pack, self._events, self._totals = pack, Events(), Totals(pack)
        self._voltages, self._meter = CellVoltages(pack.cell_count), Meter()
        self._limits, self._temperatures = Limits(pack), faults.MissingTemperatures(pack)
        self._habit = Habit(pack)
        self._self_discharge = SelfDischarge(pack.cell_count)
        self._leaks, self._leaks_s = self._self_discharge.leaks(), math.inf
        self._review, self._health = Every(REVIEW_S), Every(_HEALTH_S)
        self._cells = Every(pack.cells_interval_s)
        self._verdicts: list[Verdict] = []  # Given since the last step.
        self._next_seq: Counter[str] = Counter()
        self._turns: Counter[str] = Counter()
        self._view: View | None = None

    def report(
        self, steps: Iterable[Step], findings: Iterable[Finding], wall_offset_s: float = 0.0
    ) -> list[Report]:
        """Each step's reports include the findings from before its time."""
        waiting, reports = deque(sorted(findings, key=lambda finding: finding.time_s)), []
        for step in steps:
            while waiting and waiting[0].time_s < step.snapshot.time_s:
                self._verdicts += self._count([waiting.popleft()])
            reports += self._step(step, wall_offset_s)
        self._verdicts += self._count(waiting)
        return reports

    def finish(
        self,
        step: Step,
        findings: Iterable[Finding],
        wall_offset_s: float = 0.0,
    ) -> list[Report]:
        """The last step, at which every topic is reported."""
        self._verdicts += self._count(findings)
        return self._step(step, wall_offset_s, final=True)

    def tell(self, now_s: float, findings: Iterable[Finding], wall_offset_s: float) -> list[Report]:
        """The events that these findings start or end, without waiting for a step."""
        changes = self._events.judge(now_s, self._count(findings))
        return [self._wrap("events", change, now_s + wall_offset_s) for change in changes]

    def status(self) -> Status:
        return Status(self._view, self._totals.body(), list(self._events.active.values()))

    def save(self) -> dict[str, Floats]:
        return (
            self._self_discharge.save()
            | self._meter.save()
            | self._habit.save()
            | self._limits.save()
            | self._events.save()
            | self._voltages.save()
        )

    def next_seq(self) -> dict[str, int]:
        return dict(self._next_seq)

    def restore(self, arrays: dict[str, Floats], away_s: float) -> None:
        self._self_discharge.restore(arrays)
        self._limits.restore(arrays)
        self._habit.restore(arrays)
        self._events.restore(arrays)
        self._meter.restore(arrays, away_s)
        self._voltages.restore(arrays, away_s)

    def add_time_away(self, away_s: float) -> None:
        self._meter.add_time(away_s)

    def restore_counters(self, arrays: dict[str, Floats], next_seq: dict[str, int]) -> None:
        self._meter.restore_totals(arrays)
        self._next_seq = Counter(next_seq)

    def _count(self, findings: Iterable[Finding]) -> list[Verdict]:
        """Totals the counts, and returns the rest. Two senders keep no common period."""
        verdicts = []
        for finding in findings:
            if not isinstance(finding, Count):
                verdicts.append(finding)
            elif finding.cause != "timing" or ("two_senders", None) not in self._events.active:
                self._totals.add(finding)
        return verdicts

    def _step(self, step: Step, offset_s: float, final: bool = False) -> list[Report]:
        snapshot, estimate, findings, _ = step
        now_s, verdicts, self._verdicts = snapshot.time_s, self._verdicts, []
        review, health, cells = (
            task.is_due(now_s) or final for task in (self._review, self._health, self._cells)
        )
        if health:
            self._self_discharge.add(max(now_s - self._leaks_s, 0), estimate.soc)
            self._leaks, self._leaks_s = self._self_discharge.leaks(), now_s
        voltages = self._voltages.update(snapshot, review)
        watched = self._events.watched()
        is_stationary = self._habit.is_stationary(snapshot)
        view = View(self._pack, snapshot, estimate, voltages, self._leaks, watched, is_stationary)
        self._view = view
        self._meter.add(view)

        checks = [*STEP_CHECKS, self._limits.check, *HEALTH_CHECKS * health]
        checks += [*REVIEW_CHECKS, self._temperatures.check] * review
        verdicts += self._count(findings) + (self._totals.review() if review else [])
        verdicts += [verdict for check in checks for verdict in check(view)]
        changes = self._events.judge(now_s, verdicts)
        changes += self._events.end_lapsed(snapshot.awake_s or 0.0)

        def has_turn(kind: str) -> bool:
            turn = self._turns[kind]
            self._turns[kind] += 1
            return final or turn % self._pack.strides.get(kind, 1) == 0

        due = [("events", change) for change in changes]
        for window in estimate.windows:
            if np.isfinite(window.soc).any() and has_turn("smoothed"):
                due.append(("smoothed", bodies.smoothed(view, window, offset_s)))
        if estimate.revised:
            due.append(("revised", bodies.revised(view, estimate.revised, offset_s)))
        if review and has_turn("bus"):
            due.append(("bus", self._totals.body()))
        if health and has_turn("health"):
            due.append(("health", bodies.health(view, self._meter, self._events.current())))
        if cells and has_turn("cells"):
            due.append(("cells", bodies.cells(view)))
        if has_turn("state") or changes:
            due.append(("state", bodies.state(view, self._meter, self._events.active_names())))
        return [self._wrap(kind, body, now_s + offset_s) for kind, body in due]

    def _wrap(self, kind: str, body: dict[str, Any], wall_s: float) -> Report:
        seq = self._next_seq[kind]
        self._next_seq[kind] += 1
        envelope = {"schema": payloads.SCHEMA, "time": round(wall_s, 3), "seq": seq}
        return Report(self._pack.name, kind, envelope | body)
