"""Messages in; what a BMS states of its pack, and its alarms, out."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

from gateway.core.values.readings import Role
from gateway.core.values.stated import Stated, possible_range
from gateway.inputs.config.topics import Topics, numbered, path_of, topic_of
from gateway.inputs.mqtt.message import value_at
from gateway.inputs.mqtt.signals import Place

_FIELDS = {
    "lowest": "lowest_v",
    "highest": "highest_v",
    "coldest": "coldest_c",
    "hottest": "hottest_c",
}
_ON = ("on", "true", "yes", "alarm", "fault", "error")


class _Signal(NamedTuple):
    place: Place
    address: str
    factor: float = 1.0
    offset: float = 0.0


class WatchedTopics:
    """Where several addresses give the coldest or the hottest, it is the extreme of them all."""

    def __init__(self, table: Topics, gives_cells: bool) -> None:
        """Only the table of the BMS itself takes from its preset what it does not name."""
        table = table.with_watched_of_preset() if gives_cells else table
        self.alarms = table.alarms
        self._by_topic: dict[str, list[_Signal]] = defaultdict(list)
        self._known: dict[Place, dict[str, float]] = defaultdict(dict)
        for signal in _signals(table):
            self._by_topic[topic_of(signal.address)].append(signal)
        self.topics = set(self._by_topic)

    def take(self, topic: str, content: Any) -> dict[Place, float]:
        """What this message changes. NaN is a value that is no longer known."""
        changed = {}
        for place, address, factor, offset in self._by_topic.get(topic, ()):
            if (sent := value_at(content, path_of(address))) is None:
                continue
            role, index = place
            if role == Role.BMS_ALARM:
                changed[place] = float(sent.lower() in _ON if isinstance(sent, str) else sent > 0)
                continue
            field = Stated._fields[index]
            known = self._known[place]
            low, high = possible_range(field)
            known[address] = math.nan if isinstance(sent, str) else sent * factor + offset
            possible = [value for value in known.values() if low <= value <= high]
            changed[place] = (max if field == "hottest_c" else min)(possible, default=math.nan)
        return changed

    def forget(self) -> dict[Place, float]:
        """The BMS is gone, and so is all that it stated."""
        places = [*self._known, *((Role.BMS_ALARM, index) for index in range(len(self.alarms)))]
        self._known.clear()
        return dict.fromkeys(places, math.nan)


def _signals(table: Topics) -> list[_Signal]:
    unit = table.unit("limits")
    limit_unit = "w" if unit and unit.quantity == "power" else "a"
    fields = _FIELDS | {
        f"{way}_limit": f"{way}_max_{limit_unit}" for way in ("charge", "discharge")
    }
    signals = [
        _Signal((Role.BMS_ALARM, index), address) for index, address in enumerate(table.alarms)
    ]
    for role, field in fields.items():
        place = Role.STATED, Stated._fields.index(field)
        for written in getattr(table, role):
            signals += [_Signal(place, each, *table.conversion(role)) for each in numbered(written)]
    return signals
