"""The reports of packs in parallel in; their bank's out. It has no I/O and no clock."""

import heapq
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

from gateway.bank import bodies
from gateway.bank.hindsight import Hindsight
from gateway.bank.member import Member
from gateway.bank.sharing import Sharing
from gateway.monitor.events import Events
from gateway.monitor.payloads import SCHEMA, Report
from gateway.settings.config import Settings
from gateway.values.findings import Finding, Verdict

_HEALTH_S = 30.0
_LOAD_MEMORY_S = 60.0
# A pack whose source falls silent says so itself. This is for one that sends nothing at all.
_LEAST_PATIENCE_S = 120.0
_PATIENCE_STEPS = 3


class BankMonitor:
    """It reports once a round: when all its packs have, or before one does so a second time."""

    def __init__(self, name: str, rated_ah: Mapping[str, float], longest_step_s: float) -> None:
        """`rated_ah` is by pack. None of them goes longer than that step without a `state`."""
        self.name = name
        self._members = {pack: Member(pack, each_ah) for pack, each_ah in rated_ah.items()}
        self._patience_s = max(_LEAST_PATIENCE_S, _PATIENCE_STEPS * longest_step_s)
        self._events, self._sharing, self._hindsight = Events(), Sharing(), Hindsight()
        self._in_round: set[str] = set()
        self._now_s = self._reported_s = self._health_s = math.nan
        self._display_soc = self._load_a = math.nan
        self._next_seq: Counter[str] = Counter()

    @property
    def soc_pct(self) -> tuple[float, float]:
        """With its sigma."""
        return bodies.soc(list(self._members.values()))

    def take(self, reports: Iterable[Report]) -> list[Report]:
        """Reports of any packs, in order of time. Those of other packs are passed over."""
        own, found = (report for report in reports if report.pack in self._members), []
        for time_s, group in groupby(own, time_of):
            moment = list(group)
            stepped = {report.pack for report in moment if report.kind == "state"}
            if stepped & self._in_round:
                found += self._report()
            for pack, kind, payload in moment:
                if kind in ("state", "health"):
                    self._members[pack].take(payload)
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
        members, now_s = list(self._members.values()), self._now_s
        elapsed_s = now_s - self._reported_s if now_s > self._reported_s else 0.0
        self._in_round, self._reported_s = set(), now_s
        self._place(members, elapsed_s)
        verdicts = [*_silences(members), *self._sharing.check(members)]
        due = [("events", change) for change in self._events.judge(now_s, verdicts)]
        if revised := self._hindsight.revised(members):
            due.append(("revised", revised))
        state = bodies.state(members, 100 * self._display_soc, self._events.active_names())
        kept = math.exp(-elapsed_s / _LOAD_MEMORY_S)
        load_a = kept * self._load_a + (1 - kept) * state["current_a"]
        self._load_a = state["current_a"] if math.isnan(load_a) else load_a
        if not 0 <= now_s - self._health_s < _HEALTH_S:
            self._health_s = now_s
            due.append(("health", bodies.health(members, self._load_a, self._events.current())))
        return [self._wrap(kind, body, now_s) for kind, body in [*due, ("state", state)]]

    def _place(self, members: list[Member], elapsed_s: float) -> None:
        """Gives each pack its SoC, and moves the displayed one as the packs' displays have."""
        heard = [
            member
            for member in members
            if abs(self._now_s - member.heard_s) <= self._patience_s
            and member.latest["quality"] != "stale"
        ]
        steady = [member for member in heard if member.is_live]
        moved_pct = shown_pct = 0.0
        if steady:
            moved_pct = bodies.weighted(steady, (m["soc_pct"] - m.soc_pct for m in steady))
            shown_pct = bodies.weighted(
                steady, (m["soc_display_pct"] - m.display_pct for m in steady)
            )
        others_pct = bodies.weighted(heard, (member["soc_pct"] for member in heard))
        for member in members:
            member.is_live = member in heard
            if member.is_live:
                member.soc_pct, member.display_pct = member["soc_pct"], member["soc_display_pct"]
            else:
                member.follow(moved_pct, others_pct)
        target_pct = bodies.weighted(
            members, (m.display_pct if m.is_live else m.soc_pct for m in members)
        )
        display, most = self._display_soc + shown_pct / 100, 0.005 * min(elapsed_s / 60, 1)
        display += min(max(target_pct / 100 - display, -most), most)
        self._display_soc = target_pct / 100 if math.isnan(display) else min(max(display, 0), 1)

    def _wrap(self, kind: str, body: dict[str, Any], time_s: float) -> Report:
        envelope = {"schema": SCHEMA, "time": round(time_s, 3), "seq": self._next_seq[kind]}
        self._next_seq[kind] += 1
        return Report(self.name, kind, envelope | body)


def monitors_of(
    settings: Settings, rated_ah: Mapping[str, float], longest_step_s: float = 0.0
) -> dict[str, BankMonitor]:
    """One for each bank of the config. Give `longest_step_s` if the steps are not the config's."""
    steps_s = (pack.estimator.step_s for pack in settings.packs.values())
    longest_step_s = max(longest_step_s, *steps_s)
    return {
        name: BankMonitor(name, {pack: rated_ah[pack] for pack in bank.packs}, longest_step_s)
        for name, bank in settings.banks.items()
    }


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


def _silences(members: list[Member]) -> list[Verdict]:
    """If all are silent, the fault is not one pack's, and `quality` says enough."""
    is_any_live = any(member.is_live for member in members)
    return [
        Verdict(
            "pack_silent",
            not member.is_live if is_any_live else None,
            f"Pack {member.name} is silent. It is taken to follow the others, and its current "
            "is not counted.",
            subject=member.name,
        )
        for member in members
    ]
