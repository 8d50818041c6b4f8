"""The reports of packs in parallel in; their bank's out. It has no I/O and no clock."""

import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import groupby

from gateway.core.bank import bodies
from gateway.core.bank.connection import disconnections
from gateway.core.bank.hindsight import Hindsight
from gateway.core.bank.member import Member
from gateway.core.bank.meter import BankMeter
from gateway.core.bank.relay import Relay
from gateway.core.bank.sharing import Sharing
from gateway.core.bank.shunt import Flow, Shunt
from gateway.core.monitor.events import Events
from gateway.core.monitor.payloads import SCHEMA, Report
from gateway.core.values.findings import Finding, Verdict
from gateway.core.values.timing import LONGEST_PERIOD_S

_HEALTH_S = 30.0
# A pack whose source falls silent says so itself. This is for one that sends nothing at all.
_LEAST_PATIENCE_S = 120.0
_PATIENCE_STEPS = 3


class BankMonitor:
    """It reports once a round: when all its packs have, or before one does so a second time."""

    def __init__(
        self,
        name: str,
        rated_ah: Mapping[str, float],
        longest_step_s: float,
        shunt: Shunt | None = None,
        reserve_pct: float = 0.0,
    ) -> None:
        """`rated_ah` is by pack. None of them goes longer than that step without a `state`."""
        self.name = name
        self.shunt = shunt
        self.wall_offset_s = 0.0
        """The time of the reports, less that of the shunt's messages."""
        self.counts_from_s = -math.inf
        """Until then, the totals have counted the shunt already."""
        self._members = {pack: Member(pack, each_ah) for pack, each_ah in rated_ah.items()}
        self._patience_s = max(_LEAST_PATIENCE_S, _PATIENCE_STEPS * longest_step_s)
        self._reserve_pct = reserve_pct
        self._events = Events()
        self._sharing = Sharing()
        self._hindsight = Hindsight()
        self._in_round: set[str] = set()
        self._now_s = self._reported_s = self._health_s = math.nan
        self._meter = BankMeter()
        self._relay = Relay()
        self._next_seq: Counter[str] = Counter()

    @property
    def soc_pct(self) -> tuple[float, float]:
        """With its sigma."""
        return bodies.soc(list(self._members.values()))

    @property
    def totals(self) -> dict[str, float]:
        return self._meter.totals

    def take(self, reports: Iterable[Report]) -> list[Report]:
        """Reports of any packs, in order of time. Those of other packs are passed over."""
        own = (report for report in reports if report.pack in self._members)
        found = []
        for time_s, group in groupby(own, time_of):
            moment = list(group)
            stepped = {report.pack for report in moment if report.kind == "state"}
            if stepped & self._in_round:
                found += self._report()
            for pack, kind, payload in moment:
                if kind == "state":
                    self._members[pack].take(payload)
                elif kind == "health":
                    self._members[pack].health = payload
                elif kind == "events":
                    self._members[pack].events.follow(payload)
                elif kind == "revised":
                    self._hindsight.take(pack, payload)
            for pack in stepped:
                self._now_s = self._members[pack].heard_s = time_s
            self._in_round |= stepped
            if len(self._in_round) == len(self._members):
                found += self._report()
        return found

    def finish(self) -> list[Report]:
        """The last state, and a `health` with it."""
        self._health_s = math.nan
        return [] if math.isnan(self._now_s) else self._report()

    def tell(self, now_s: float, findings: Iterable[Finding]) -> list[Report]:
        """The events that the driver's own findings start or end."""
        verdicts = (finding for finding in findings if isinstance(finding, Verdict))
        return [self._wrap("events", each, now_s) for each in self._events.judge(now_s, verdicts)]

    def _report(self) -> list[Report]:
        members = list(self._members.values())
        now_s = self._now_s
        elapsed_s = now_s - self._reported_s if now_s > self._reported_s else 0.0
        self._in_round = set()
        self._reported_s = now_s
        self._place(members)
        flow = self.shunt.flow(now_s - self.wall_offset_s) if self.shunt else None
        verdicts = [*_silences(members), *disconnections(members), *self._sharing.check(members)]
        changes = self._events.judge(now_s, [*verdicts, *_missing_current(flow)])
        for member in members:
            member.is_connected = ("pack_disconnected", member.name) not in self._events.active
        due: list[tuple[str, Mapping[str, object]]] = [
            ("events", change) for change in changes + self._relay.changes(members)
        ]
        counted = bodies.counted(members)
        self._hindsight.note_counted(now_s, [member in counted for member in members])
        if revised := self._hindsight.revised(members):
            due.append(("revised", revised))
        meter = self._meter
        events = self._events.current() + self._relay.current()
        if flow and now_s <= self.counts_from_s:
            flow = flow._replace(discharged_as=0.0)
        meter.add(members, flow, elapsed_s)
        if changes or not 0 <= now_s - self._health_s < _HEALTH_S:
            self._health_s = now_s
            load = meter.recent_current_a, meter.draw
            due.append(("health", bodies.health(members, *load, self._reserve_pct, events)))
        names = sorted({event["event"] for event in events})
        state = bodies.state(members, meter.current_a, meter.power_w, meter.totals, names)
        return [self._wrap(kind, body, now_s) for kind, body in [*due, ("state", state)]]

    def _place(self, members: list[Member]) -> None:
        """Gives each pack its SoC."""
        heard = [
            member
            for member in members
            if abs(self._now_s - member.heard_s) <= self._patience_s
            and member.state["quality"] != "stale"
        ]
        steady = [member for member in heard if member.is_live and member.is_connected]
        moved_pct = 0.0
        if steady:
            moved_pct = bodies.weighted(steady, (m.state["soc_pct"] - m.soc_pct for m in steady))
        others_pct = bodies.weighted(heard, (member.state["soc_pct"] for member in heard))
        for member in members:
            member.is_live = member in heard
            if member.is_live:
                member.soc_pct = member.state["soc_pct"]
            else:
                member.follow(moved_pct, others_pct)

    def _wrap(self, kind: str, body: Mapping[str, object], time_s: float) -> Report:
        envelope = {"schema": SCHEMA, "time": round(time_s, 3), "seq": self._next_seq[kind]}
        self._next_seq[kind] += 1
        return Report(self.name, kind, {**envelope, **body})


def with_banks(
    batches: Iterable[list[Report]], banks: Collection[BankMonitor]
) -> Iterator[list[Report]]:
    """A recording's reports, with those of the banks in their places."""
    for reports in batches:
        joined = [reports, *(bank.take(reports) for bank in banks)]
        yield list(heapq.merge(*joined, key=time_of)) if banks else reports
    yield [report for bank in banks for report in bank.finish()]


def time_of(report: Report) -> float:
    return float(report.payload["time"])


def _silences(members: list[Member]) -> Iterator[Verdict]:
    """If all are silent, it is a fault only where they should always be heard."""
    is_any_live = any(member.is_live for member in members)
    for member in members:
        is_missed = is_any_live or member.state.get("stationary")
        yield Verdict(
            "pack_silent",
            not member.is_live if is_missed else None,
            f"No readings arrive from pack {member.name}.",
            subject=member.name,
        )


def _missing_current(shunt: Flow | None) -> Iterator[Verdict]:
    if shunt:
        text = "The bank's shunt gives no current."
        is_missing = math.isnan(shunt.current_a)
        yield Verdict("current_missing", is_missing, text, start_after_s=LONGEST_PERIOD_S)
