"""The one status of a pack, a bank or a site, and the reasons for it."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

from gateway.core import record
from gateway.core.monitor.payloads import DayBody
from gateway.core.values.events import spec_of, urgency_of
from gateway.outputs.web import weakest
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.incidents import Incident
from gateway.outputs.web.trips import is_vehicle
from gateway.outputs.web.wording import typeset

Level = Literal["ok", "parked", "warning", "silent", "alarm"]
_gravity = get_args(Level).index
_EARLIER_S = 86_400.0
_WELL = "All is well"
_NO_READINGS = "Check that the BMS is switched on, and its connection."


@dataclass(frozen=True)
class Reason:
    level: Level
    title: str
    text: str
    remedy: str
    since_s: float
    pack: str | None = None
    """Given where the status is not that pack's own."""


@dataclass(frozen=True)
class Status:
    level: Level
    title: str
    reasons: list[Reason] = field(default_factory=list)
    """Gravest first."""
    earlier: list[str] = field(default_factory=list)
    """The titles of troubles that are over: of the last day, or of a whole recording."""


@dataclass(frozen=True)
class Site:
    """All packs and banks, by name."""

    packs: Mapping[str, PackCharts]
    unheard: Collection[str] = ()
    """Those whose reports have stopped, whatever the last one said."""

    def members(self, name: str) -> list[str]:
        return [member for member in self.packs[name].members if member in self.packs]

    def days(self, name: str) -> list[DayBody]:
        if members := self.members(name):
            return record.of_bank([self.days(member) for member in members])
        return record.whole_days(self.packs[name].day_parts)

    def is_silent(self, name: str) -> bool:
        state = self.packs[name].latest.get("state")
        return name in self.unheard or not state or state["quality"] == "stale"

    def status(self, name: str) -> Status:
        """A bank is no better than its worst pack."""
        charts = self.packs[name]
        members = self.members(name)
        reasons = _troubles(charts, members)
        if self.is_silent(name) and not members:
            reasons.append(_silence(charts))
        for member in members:
            reasons += [replace(each, pack=member) for each in self.status(member).reasons]
        return _status(reasons, _earlier(charts, reasons))

    def overall(self) -> Status:
        """It spells out only the alarms, since the table has the rest."""
        packs = [name for name in self.packs if not self.members(name)]
        statuses = {name: self.status(name) for name in self.packs}
        level = max((each.level for each in statuses.values()), key=_gravity)
        if not _is_trouble(level):
            return Status("ok", _WELL)
        alarms = [
            replace(reason, pack=name)
            for name, status in statuses.items()
            for reason in status.reasons
            if reason.level == "alarm" and reason.pack is None
        ]
        count = sum(_is_trouble(statuses[name].level) for name in packs)
        subject = f"{count} of {len(packs)} packs" if count else "A bank"
        return Status(level, f"{subject} need{'s' * (count < 2)} attention", alarms)

    def table(self, names: Iterable[str]) -> list[dict[str, Any]]:
        """Worst first. Nothing is known of a silent pack, so it stands above even an alarm."""

        def rank(row: dict[str, Any]) -> tuple[bool, int, bool]:
            is_lost = any(reason.level == "silent" for reason in row["status"].reasons)
            level = row["status"].level
            # A bank leads its sound packs, and follows those that cause its trouble.
            return not is_lost, -_gravity(level), bool(row["members"]) == _is_trouble(level)

        return sorted(map(self._row, names), key=rank)

    def _row(self, name: str) -> dict[str, Any]:
        latest = self.packs[name].latest
        known = {**latest.get("health", {}), **latest.get("state", {})}
        shown = ("soc_pct", "soc_sigma_pct", "capacity_pct", "capacity_sigma_pct")
        measured = ("power_w", "temperature_c", "cell_min_v", "cell_max_v")
        return {key: known.get(key) for key in shown + measured * (not self.is_silent(name))} | {
            "name": name,
            "members": self.members(name),
            "status": self.status(name),
        }


def _is_trouble(level: Level) -> bool:
    return _gravity(level) >= _gravity("warning")


def _status(reasons: list[Reason], earlier: list[str]) -> Status:
    reasons = sorted(reasons, key=lambda reason: -_gravity(reason.level))
    if not reasons:
        return Status("ok", _WELL, earlier=earlier)
    first = reasons[0]
    title = f"{first.pack}: {first.title}" if first.pack else first.title
    return Status(first.level, title, reasons, earlier)


def _troubles(charts: PackCharts, members: list[str]) -> list[Reason]:
    """The warnings and alarms that hold, and what has come again and again."""
    own = [each for each in charts.incidents.listed() if _is_own(each, members)]
    active = [each for each in own if each.active and each.kind != "routine"]
    notable = weakest.notable_cell(charts)
    active.sort(key=lambda each: (urgency_of(each.event), each.cell != notable))
    told = {each.cell for each in active if each.kind == "cell"}
    recurring = {each.cell: each for each in weakest.named(charts) if each.cell not in told}
    failing = [
        each
        for each in own
        if each.event == "filter_restarted" and each.count > 1 and _is_recent(charts, each)
    ]
    reasons = [_reason(each) for each in active + failing]
    return reasons if members else [*reasons, *map(_recurring, recurring.values())]


def _is_own(incident: Incident, members: list[str]) -> bool:
    """Silence has a reason of its own, and a bank's packs give theirs themselves."""
    return incident.event != "pack_silent" and not incident.is_relayed_from(members)


def _is_recent(charts: PackCharts, incident: Incident) -> bool:
    """Of the last day, or of any time in a recording."""
    now_s = charts.latest.get("state", {}).get("time", 0)
    return not charts.is_live or now_s - incident.last_s < _EARLIER_S


def _reason(incident: Incident) -> Reason:
    spec = spec_of(incident.event)
    level: Level = "alarm" if spec.severity == "alarm" else "warning"
    return Reason(level, spec.title, typeset(incident.text), spec.remedy, incident.last_s)


def _recurring(incident: Incident) -> Reason:
    text = f"Cell {incident.cell} has stood out {incident.count} times."
    return replace(_reason(incident), text=text, since_s=incident.first_s)


def _silence(charts: PackCharts) -> Reason:
    if math.isinf(since_s := charts.last_read_s):
        return Reason("silent", "No readings yet", "", _NO_READINGS, math.nan)
    text = "The state of charge is the last that was known."
    if not charts.latest.get("state", {}).get("stationary") and is_vehicle(charts):
        return Reason("parked", "Parked", text, "", since_s)
    return Reason("silent", "No readings arrive", text, _NO_READINGS, since_s)


def _earlier(charts: PackCharts, reasons: list[Reason]) -> list[str]:
    titles = [
        spec_of(each.event).title
        for each in charts.incidents.listed()
        if each.kind != "routine"
        and _is_recent(charts, each)
        and not (each.active and each.event == "pack_silent")
    ]
    told = {reason.title for reason in reasons}
    return [title for title in dict.fromkeys(titles) if title not in told]
