"""The decode stage for MQTT: messages in; readings, and findings about the topics, out.

A program sends one poll's values a little apart. They are gathered into one row, so that each
voltage is paired with the current of its moment. Charge is counted over the time between rows, so
a burst of messages carries none.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gateway.core.errors import InputError
from gateway.core.model.cell import CellModel
from gateway.core.model.plausibility import plausible_v
from gateway.core.model.rest import NO_CURRENT_C
from gateway.core.values.current_quality import IMPOSSIBLE_C
from gateway.core.values.findings import Count, Finding
from gateway.core.values.readings import REFUSED, Readings, Role
from gateway.core.values.stated import TEMPERATURE_RANGE_C
from gateway.core.values.timing import QUIET_LOAD_S, QUIET_REST_S
from gateway.inputs.config.topics import NUMBER, ROLES, Topics, numbered, topic_of
from gateway.inputs.mqtt.message import Message, PayloadError, Value, values_in
from gateway.inputs.mqtt.watched import Place, WatchedTopics

_POLL_S = 0.5
_LONE_POLL_S = 0.05
_OLDEST_S = 20.0
_GAPS = 8
_STEADY_GAPS = 6
_JITTER = 0.2
_AWAY = ("offline", "no", "false", "off", "disconnected", "lost", 0)
_ROLES = {
    "current": Role.CURRENT,
    "power": Role.CURRENT,
    "voltage": Role.PACK_VOLTAGE,
    "cells": Role.CELL,
    "lowest": Role.CELL,
    "highest": Role.CELL,
    "temperatures": Role.TEMPERATURE,
    "soc": Role.BMS_SOC,
}


class TopicSignal(NamedTuple):
    """One value of the config, with its number filled in."""

    role: Role
    number: int
    """Among those of its role, from 0."""
    address: str
    origin: str
    """Its topic as the config has it, so that numbered topics are counted together."""
    factor: float
    offset: float
    optional: bool


def signals_of(table: Topics, series: int | None, has_cells: bool, key: str) -> list[TopicSignal]:
    """Single cells come before the extremes, and those before the pack's voltage as a cell's.

    `has_cells` says that some source of this pack gives those.
    """
    signals: list[TopicSignal] = []

    def add(name: str, role: Role, scale: float = 1.0) -> None:
        factor, offset = table.conversion(name)
        for written in getattr(table, name):
            is_open = NUMBER in written and role == Role.TEMPERATURE
            for address in numbered(written) if is_open else numbered(written, series or 0):
                place = len(of(role))
                origin = topic_of(written)
                signals.append(
                    TopicSignal(role, place, address, origin, scale * factor, offset, is_open)
                )

    def of(role: Role) -> list[TopicSignal]:
        return [signal for signal in signals if signal.role == role]

    is_average = bool(table.voltage) and not has_cells
    is_counted = bool(table.cells) and NUMBER not in "".join(table.cells)
    if not series and not is_counted and (table.cells or table.lowest or is_average):
        raise InputError(f"{key}.series: give the number of cells in series.")
    for name in ROLES:
        if not (table.cells and name in ("lowest", "highest")):
            add(name, _ROLES[name])
    if is_average:
        add("voltage", Role.CELL, 1 / (series or 1))
    return signals


class TopicDecoder:
    """Takes messages as they come, and returns their readings when the time for them has come."""

    def __init__(self, table: Topics, signals: list[TopicSignal], model: CellModel) -> None:
        self.table = table
        self.signals = signals
        self._mark = table.mark
        self._by_topic: dict[str, list[tuple[str, TopicSignal]]] = defaultdict(list)
        for signal in signals:
            topic, _, path = signal.address.partition("#")
            self._by_topic[topic].append((path, signal))
        self._guards = [*table.availability, *filter(None, [table.age])]
        self.watched = WatchedTopics(table, any(signal.role == Role.CELL for signal in signals))
        self.topics = {*self._by_topic, *map(topic_of, self._guards), *self.watched.topics}
        self._capacity_ah = model.capacity_ah
        most_a = IMPOSSIBLE_C * model.capacity_ah
        self._ranges = {
            Role.CELL: plausible_v(model),
            Role.TEMPERATURE: TEMPERATURE_RANGE_C,
            Role.CURRENT: (-most_a, most_a) if table.current else (-1e4 * most_a, 1e4 * most_a),
            Role.PACK_VOLTAGE: (-5.0, 10_000.0),
            Role.BMS_SOC: (0.0, 110.0),
        }
        self._poll_s = _POLL_S if len(self._by_topic) > 1 else _LONE_POLL_S
        self._holds_s = math.inf if table.on_change else table.hold_s or math.nan
        self._waiting: deque[Message] = deque()
        self._row: dict[Place, float] = {}
        self._known: dict[Place, float] = {}
        """The newest values, as they were sent. A retained one is here only if it holds."""
        self._given: dict[Place, float] = {}
        """The readings that are in force, where values hold until their next."""
        self._away: set[str] = set()
        self._now_s = -math.inf
        self._row_ends_s = math.inf
        self._quiet_s = math.inf
        self._arrivals_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_GAPS + 1))
        self._readings: list[tuple[float, Role, int, float, float]] = []
        self._findings: list[Finding] = []

    def advice(self) -> str | None:
        """Why it has no readings, where it knows."""
        if self._away:
            return f"{min(self._away)} says that the battery's values are not available."
        if not any(self._arrivals_s.values()):
            return (
                f"No fresh message came on {self.signals[0].address} or the other topics; a "
                "retained one does not count. Check the names, and that their program runs."
            )
        return None

    def hear(self, messages: Iterable[Message]) -> None:
        self._waiting.extend(
            message
            for message in messages
            if (message.topic in self.topics or not message.topic)
            and message.broker in ("", self._mark)
        )

    def decode(self, until_s: float) -> tuple[Readings, list[Finding]]:
        """All that was heard up to that time. A message that is late counts as arriving now."""
        while self._waiting and self._waiting[0].time_s <= until_s:
            message = self._waiting.popleft()
            self._pass_time(message.time_s)
            self._take(message)
        self._pass_time(until_s)
        rows = self._readings
        findings = self._findings
        self._readings = []
        self._findings = []
        time_s, role, index, value, holds_s = np.array(rows, float).reshape(-1, 5).T
        group = time_s.searchsorted(time_s)
        return Readings(
            time_s, role.astype(int), index.astype(int), value, group, holds_s
        ), findings

    def rate_hz(self, signal: TopicSignal) -> float:
        times_s = self._arrivals_s[topic_of(signal.address)]
        span_s = times_s[-1] - times_s[0] if times_s else 0.0
        return (len(times_s) - 1) / span_s if span_s else math.nan

    def _pass_time(self, now_s: float) -> None:
        if self._row_ends_s <= now_s:
            self._close_row(self._row_ends_s)
        if self._quiet_s <= now_s and not self._row:
            self._end_holds(max(self._quiet_s, self._now_s), list(self._given))
            self._quiet_s = math.inf
        self._now_s = max(self._now_s, now_s)

    def _take(self, message: Message) -> None:
        if not message.topic:
            self._forget()
            self._away.clear()
            return
        signals = self._by_topic.get(message.topic, [])
        try:
            values = values_in(message.payload)
            cause = ""
        except PayloadError as error:
            values = {}
            cause = str(error)
        self._follow_guards(message.topic, values)
        if self._away or (message.retained and not self.table.on_change):
            return
        self._give_watched(self.watched.take(message.topic, values))
        if not signals:
            return
        # A bare "no reading" is said of all that the topic holds. A key that is absent is no news.
        of_all = values[""] if _is_nan(values.get("")) else None
        found = [(s, v) for path, s in signals if (v := values.get(path, of_all)) is not None]
        causes = [self._store(signal, value, message.retained) for signal, value in found]
        if not message.retained:
            cause = cause or next(filter(None, causes), "" if found else "unreadable")
            self._count(message.topic, signals[0][1].origin, cause)

    def _give_watched(self, values: dict[Place, float]) -> None:
        self._readings += [(self._now_s, *place, v, self._holds_s) for place, v in values.items()]

    def _follow_guards(self, topic: str, values: dict[str, Value]) -> None:
        """While the availability or the age says that the BMS is gone, its values are none."""
        for address in self._guards:
            own, _, path = address.partition("#")
            if own != topic or (value := values.get(path)) is None:
                continue
            if address == self.table.age:
                is_away = isinstance(value, float) and value > _OLDEST_S
            else:
                is_away = (value.lower() if isinstance(value, str) else value) in _AWAY
            self._away = self._away | {address} if is_away else self._away - {address}
            if is_away:
                self._forget()

    def _store(self, signal: TopicSignal, sent: Value, is_retained: bool) -> str:
        """Returns the cause, if its message is to count as corrupt."""
        place = (signal.role, signal.number)
        low, high = self._ranges[signal.role]
        value = math.nan if isinstance(sent, str) else sent * signal.factor + signal.offset
        # The screen counts an impossible cell or temperature, and the alarms must see it.
        if low <= value <= high or (signal.role in REFUSED and abs(value) < 1e9):
            self._known[place] = value
            if not is_retained:
                self._row[place] = value
                self._row_ends_s = min(self._row_ends_s, self._now_s + self._poll_s)
            return ""
        self._row.pop(place, None)
        was_known = self._known.pop(place, None) is not None
        self._end_holds(self._now_s, [(Role.CURRENT, 0) if signal.role == Role.CURRENT else place])
        return (
            "not_available" * was_known
            if _is_nan(sent)
            else "unreadable"
            if _is_nan(value)
            else "range"
        )

    def _count(self, topic: str, origin: str, cause: str) -> None:
        """Messages are missed only where a topic keeps a steady pace."""
        now_s = self._now_s
        times_s = self._arrivals_s[topic]
        self._findings.append(Count(now_s, origin, "frames"))
        if cause:
            self._findings.append(Count(now_s, origin, "corrupt", cause))
        if len(times_s) > _GAPS and math.isnan(self._holds_s):
            gap_s = now_s - times_s[-1]
            if 1.5 * (times_s[-1] - times_s[0]) / _GAPS < gap_s < QUIET_LOAD_S:
                gaps_s = np.diff(times_s)
                period_s = float(np.median(gaps_s))
                is_steady = (np.abs(gaps_s - period_s) < _JITTER * period_s).sum() >= _STEADY_GAPS
                if is_steady and (missed := round(gap_s / max(period_s, _LONE_POLL_S)) - 1) > 0:
                    self._findings.append(Count(now_s, origin, "missing", "timing", missed))
        times_s.append(now_s)

    def _close_row(self, time_s: float) -> None:
        row = self._row
        self._row = {}
        self._row_ends_s = math.inf
        if self.table.on_change:
            if any(role in (Role.CURRENT, Role.CELL, Role.PACK_VOLTAGE) for role, _ in row):
                # The source is alive, so what it has not changed still holds, retained or not.
                row = {p: v for p, v in self._known.items() if p in row or p not in self._given}
            elif not self._given:
                return
        flows = [row.pop((Role.CURRENT, number), None) for number in (0, 1)]
        if flows != [None, None] and math.isfinite(current_a := self._current_a()):
            row[Role.CURRENT, 0] = current_a
        for (role, number), value in row.items():
            low, high = self._ranges[role]
            if low <= value <= high:
                self._readings.append((time_s, role, number, value, self._holds_s))
                if self.table.on_change:
                    self._given[role, number] = value
            elif role in REFUSED:
                self._end_holds(time_s, [(role, number)])
                self._readings.append((time_s, REFUSED[role], number, value, self._holds_s))
        if self._given:
            is_at_rest = (
                abs(self._given.get((Role.CURRENT, 0), 0)) <= NO_CURRENT_C * self._capacity_ah
            )
            self._quiet_s = time_s + (QUIET_REST_S if is_at_rest else QUIET_LOAD_S)

    def _current_a(self) -> float:
        """Positive on discharge. Of two flows, the first is the charging one."""
        table = self.table
        known = self._known
        first, second = (known.get((Role.CURRENT, number), math.nan) for number in (0, 1))
        if len(table.current + table.power) == 2:
            flow = abs(second) - abs(first)
        else:
            flow = -first if table.positive == "charge" else first
        if table.current:
            return flow + 0.0
        cells = (s for s in self.signals if s.role == Role.CELL and table.cells)
        sum_v = sum(known.get((Role.CELL, cell.number), math.nan) for cell in cells)
        pack_v = known.get((Role.PACK_VOLTAGE, 0), sum_v)
        return flow / pack_v + 0.0 if pack_v > self._ranges[Role.CELL][0] else math.nan

    def _end_holds(self, time_s: float, places: list[Place]) -> None:
        """A value that held until now is given once more, and holds no longer."""
        for place in places:
            if place in self._given:
                self._readings.append((time_s, *place, self._given.pop(place), 0.0))

    def _forget(self) -> None:
        self._row = {}
        self._row_ends_s = math.inf
        self._known = {}
        self._end_holds(self._now_s, list(self._given))
        self._give_watched(self.watched.forget())


def _is_nan(value: Value | None) -> bool:
    return isinstance(value, float) and math.isnan(value)
