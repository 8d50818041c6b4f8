"""A source's values as they come in; a row of readings for each poll, and their holds, out.

A program sends one poll's values a little apart. They are gathered into one row, so that each
voltage is paired with the current of its moment. Charge is counted over the time between rows, so
a burst of messages carries none.
"""

import math

import numpy as np

from gateway.core.alignment.pace import Pace
from gateway.core.model.cell import CellModel
from gateway.core.model.plausibility import plausible_v
from gateway.core.model.rest import NO_CURRENT_C
from gateway.core.values.current_quality import IMPOSSIBLE_C
from gateway.core.values.readings import REFUSED, Readings, Role
from gateway.core.values.stated import TEMPERATURE_RANGE_C
from gateway.core.values.timing import QUIET_LOAD_S, QUIET_REST_S, SLOWEST_PACE_S, hold_s
from gateway.inputs.config.topics import Topics
from gateway.inputs.mqtt.signals import Place, TopicSignal
from gateway.inputs.mqtt.stand_ins import StandIns, Values

USUAL_PERIOD_S = 5.0
_POLL_S = 0.5
_LONE_POLL_S = 0.05
_ASKED_AGAIN_S = 60.0  # under load; at rest the slowest pace is waited for
_BORNE_OUT_V = 0.005  # more than a cell's voltage wobbles at rest
_CURRENT = Role.CURRENT, 0
_FLOWS = _CURRENT, (Role.CURRENT, 1)
_SIGNS_OF_LIFE = Role.CURRENT, Role.CELL, Role.CLUE, Role.PACK_VOLTAGE


class Polls:
    """Where only changes are sent, a value holds while its source is heard.

    One that was retained, or is from before an absence, is dormant. It holds again once the source
    sends a fresh current or voltage, and a load only once the voltage has moved as it would.
    """

    def __init__(
        self, table: Topics, signals: list[TopicSignal], model: CellModel, series: int | None
    ) -> None:
        self._table = table
        self._cells = [s.place for s in signals if s.role == Role.CELL and not s.is_spare]
        self._series = series or len(self._cells) or 1
        self._stand_ins = StandIns(table.basis, self._series, table.on_change)
        self._idle_a = NO_CURRENT_C * model.capacity_ah
        most_a = IMPOSSIBLE_C * model.capacity_ah
        self._ranges = {
            Role.CELL: plausible_v(model),
            Role.CLUE: plausible_v(model),
            Role.TEMPERATURE: TEMPERATURE_RANGE_C,
            Role.CURRENT: (-most_a, most_a) if table.current else (-1e4 * most_a, 1e4 * most_a),
            Role.PACK_VOLTAGE: (-5.0, 10_000.0),
            Role.BMS_SOC: (0.0, 110.0),
        }
        topics = {signal.address.partition("#")[0] for signal in signals}
        self._poll_s = _POLL_S if len(topics) > 1 else _LONE_POLL_S
        self._holds_s = math.inf if table.on_change else table.hold_s or math.nan
        self._unproven = {s.place for s in signals if s.optional}
        """Probes that may not be fitted, and have read nothing but 0 or an impossible value."""
        self._row: Values = {}
        self._known: Values = {}
        self._dormant: Values = {}
        self._dormant_v = math.nan
        self._given: Values = {}
        """The readings that are in force, where values hold until their next."""
        self._cells_before: Values = {}
        self._pace = Pace(USUAL_PERIOD_S)
        """Of the current; or of any poll, where only changes are sent."""
        self._current_s = -math.inf
        self._overdue_s = math.inf
        self.now_s = -math.inf
        self._row_ends_s = math.inf
        self._quiet_s = math.inf
        self._readings: list[tuple[float, Role, int, float, float]] = []

    @property
    def wants_every_value(self) -> bool:
        """The current is unknown, or has not changed for so long that a change may be lost."""
        if not self._table.on_change:
            return False
        if not (self._table.current or self._table.power):
            return not self._given
        is_at_rest = abs(self._given.get(_CURRENT, math.inf)) <= self._idle_a
        patience_s = SLOWEST_PACE_S if is_at_rest else _ASKED_AGAIN_S
        return _CURRENT not in self._given or self.now_s - self._current_s > patience_s

    def pass_time(self, now_s: float) -> None:
        if self._row_ends_s <= now_s:
            self._close_row(self._row_ends_s)
        if self._quiet_s <= now_s and not self._row:
            self.now_s = max(self._quiet_s, self.now_s)
            self.interrupt()
        self.now_s = max(self.now_s, now_s)

    def is_possible(self, role: Role, value: float) -> bool:
        low, high = self._ranges.get(role, (-math.inf, math.inf))
        return low <= value <= high

    def take(self, place: Place, value: float, is_retained: bool) -> None:
        """The screen counts an impossible cell or temperature, and the alarms must see it."""
        if is_retained:
            if place not in self._known:
                self._dormant[place] = value
            return
        if place in self._row and place[0] == Role.CELL:
            self._close_row(self.now_s)  # It is the next poll's, or another sender's.
        self._dormant.pop(place, None)
        self._known[place] = self._row[place] = value
        self._row_ends_s = min(self._row_ends_s, self.now_s + self._poll_s)

    def drop(self, place: Place) -> bool:
        """There is no such reading now. True if there was one."""
        self._row.pop(place, None)
        self._dormant.pop(place, None)
        ended = [_CURRENT] if place in _FLOWS else self._stand_ins.places_of(place)
        self._end_holds(self.now_s, ended)
        return self._known.pop(place, None) is not None

    def give(self, values: Values) -> None:
        """Those that need no poll around them."""
        self._readings += [(self.now_s, *place, v, self._holds_s) for place, v in values.items()]

    def interrupt(self) -> None:
        """The source is gone. A load may stop meanwhile, and that change is never sent again."""
        if self._table.on_change:
            is_at_rest = abs(self._current_a(self._known)) <= self._idle_a
            self._dormant |= {p: v for p, v in self._known.items() if is_at_rest or p not in _FLOWS}
        self._dormant_v = math.nan
        self._row = {}
        self._known = {}
        self._row_ends_s = self._quiet_s = math.inf
        self._end_holds(self.now_s, list(self._given))

    def take_readings(self) -> Readings:
        time_s, role, index, value, holds_s = np.array(self._readings, float).reshape(-1, 5).T
        self._readings = []
        group = time_s.searchsorted(time_s)
        return Readings(time_s, role.astype(int), index.astype(int), value, group, holds_s)

    def _close_row(self, time_s: float) -> None:
        row = self._row
        self._row = {}
        self._row_ends_s = math.inf
        if not self._table.on_change:
            row = self._without_repeats(time_s, row)
        elif any(role in _SIGNS_OF_LIFE for role, _ in row):
            row = self._woken() | row
        elif not self._given:
            return
        if any(flow in row for flow in _FLOWS):
            row.pop(_FLOWS[1], None)
            row[_CURRENT] = self._current_a(self._known)
            self._current_s = time_s
        for place, value in self._stand_ins.apply(time_s, self._fitted(row), self._known).items():
            self._emit(time_s, place, value)
        if self._table.on_change:
            under_load_s = max(QUIET_LOAD_S, self._hold_s(time_s))
            unknown_a = math.inf if self._table.current or self._table.power else 0.0
            is_at_rest = abs(self._given.get(_CURRENT, unknown_a)) <= self._idle_a
            self._quiet_s = time_s + (QUIET_REST_S if is_at_rest else under_load_s)

    def _hold_s(self, time_s: float) -> float:
        """After a poll at this time."""
        return float(hold_s(self._pace.periods_s(np.array([time_s]))[-1]))

    def _without_repeats(self, time_s: float, row: Values) -> Values:
        """A program that has lost its battery sends no current, but may repeat the last cells."""
        if any(flow in row for flow in _FLOWS):
            self._overdue_s = time_s + np.fmax(self._hold_s(time_s), self._holds_s)
        cells = {place: value for place, value in row.items() if place[0] == Role.CELL}
        is_repeat = cells == self._cells_before and time_s > self._overdue_s
        self._cells_before = cells or self._cells_before
        return {place: row[place] for place in row if not (is_repeat and place in cells)}

    def _woken(self) -> Values:
        """The dormant values that hold again, and all others that are not in force."""
        current_a = self._current_a(self._dormant | self._known)
        cell_v = self._pack_v(self._dormant | self._known) / self._series
        self._dormant_v = cell_v if math.isnan(self._dormant_v) else self._dormant_v
        is_borne_out = (self._dormant_v - cell_v) * math.copysign(1, current_a) > _BORNE_OUT_V
        is_believed = is_borne_out or abs(current_a) <= self._idle_a
        is_believed |= any(flow in self._known for flow in _FLOWS)
        for place in [place for place in self._dormant if is_believed or place not in _FLOWS]:
            self._known[place] = self._dormant.pop(place)
        return {
            place: value
            for place, value in self._known.items()
            if (_CURRENT if place in _FLOWS else place) not in self._given
        }

    def _fitted(self, row: Values) -> Values:
        """A probe that is not fitted reads 0, or far below any weather."""
        unproven = {place: row[place] for place in self._unproven & row.keys()}
        self._unproven -= {p for p, v in unproven.items() if v and self.is_possible(p[0], v)}
        has_proven = any(p[0] == Role.TEMPERATURE and p not in self._unproven for p in self._known)
        absent = {p for p, v in unproven.items() if p in self._unproven and (v or has_proven)}
        return {place: value for place, value in row.items() if place not in absent}

    def _emit(self, time_s: float, place: Place, value: float) -> None:
        role, number = place
        if self.is_possible(role, value):
            self._readings.append((time_s, role, number, value, self._holds_s))
            if self._table.on_change and role in self._ranges:
                self._given[place] = value
        elif role in REFUSED:
            self._end_holds(time_s, [place])
            self._readings.append((time_s, REFUSED[role], number, value, self._holds_s))

    def _pack_v(self, values: Values) -> float:
        cells_v = [values.get(place, math.nan) for place in self._cells]
        mean_v = sum(cells_v) / len(cells_v) if cells_v else math.nan
        return values.get((Role.PACK_VOLTAGE, 0), mean_v * self._series)

    def _current_a(self, values: Values) -> float:
        """Positive on discharge."""
        table = self._table
        flow = table.flow(*(values.get(each, math.nan) for each in _FLOWS))
        if table.current:
            return flow + 0.0
        pack_v = self._pack_v(values)
        return flow / pack_v + 0.0 if pack_v > self._ranges[Role.CELL][0] else math.nan

    def _end_holds(self, time_s: float, places: list[Place]) -> None:
        """A value that held until now is given once more, and holds no longer."""
        for place in places:
            if place in self._given:
                self._readings.append((time_s, *place, self._given.pop(place), 0.0))
