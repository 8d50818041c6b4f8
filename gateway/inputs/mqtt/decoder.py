"""The decode stage for MQTT: messages in; readings, and findings about the topics, out."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import Any

from gateway.core.model.cell import CellModel
from gateway.core.values.findings import Finding
from gateway.core.values.readings import REFUSED, Readings, Role
from gateway.inputs.config.topics import HOME_ASSISTANT, Topics, path_of, topic_of
from gateway.inputs.mqtt.arrivals import Arrivals
from gateway.inputs.mqtt.message import Message, PayloadError, Value, content_of, value_at
from gateway.inputs.mqtt.polls import Polls
from gateway.inputs.mqtt.signals import TopicSignal
from gateway.inputs.mqtt.watched import WatchedTopics

_OLDEST_S = 20.0
_AWAY = ("offline", "no", "false", "off", "disconnected", "lost", 0)
_LARGEST = 1e9


class TopicDecoder:
    """Takes messages as they come, and returns their readings when the time for them has come."""

    def __init__(
        self, table: Topics, signals: list[TopicSignal], model: CellModel, series: int | None = None
    ) -> None:
        self.table = table
        self.signals = [signal for signal in signals if not signal.is_spare]
        self._mark = table.mark
        self._by_topic: dict[str, list[TopicSignal]] = defaultdict(list)
        self._by_announcement: dict[str, list[tuple[str, TopicSignal]]] = defaultdict(list)
        for signal in signals:
            self._by_topic[topic_of(signal.address)].append(signal)
            if address := table.unit_address(signal.address):
                self._by_announcement[topic_of(address)].append((path_of(address), signal))
        self._conversions = {signal: table.conversion(signal.key) for signal in signals}
        self._sent: dict[TopicSignal, tuple[Value, Message]] = {}
        self._guards = [*table.availability, *filter(None, [table.age])]
        gives_cells = any(signal.role in (Role.CELL, Role.CLUE) for signal in signals)
        self.watched = WatchedTopics(table, gives_cells)
        guarding = map(topic_of, self._guards)
        self.topics = {*self._by_topic, *self._by_announcement, *guarding, *self.watched.topics}
        self._polls = Polls(table, signals, model, series)
        self._arrivals = Arrivals(math.inf if table.on_change else table.hold_s or 0.0)
        self._waiting: deque[Message] = deque()
        self._away: set[str] = set()
        self._findings: list[Finding] = []

    @property
    def wants_every_value(self) -> bool:
        """Its source should be asked to send them all again."""
        return self._polls.wants_every_value and not self._away

    @property
    def entities(self) -> list[str]:
        """Its topics, without those that only announce a unit."""
        return sorted(self.topics - self._by_announcement.keys())

    def advice(self) -> str | None:
        """Why it has no readings, where it knows."""
        if self._away:
            return f"{min(self._away)} says that the battery's values are not available."
        if not self._arrivals.has_any and self._mark == HOME_ASSISTANT:
            return (
                f"No fresh state came of {self.signals[0].address} or the other entities. Check "
                "the IDs, and that their integration runs."
            )
        if not self._arrivals.has_any:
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
            self._polls.pass_time(message.time_s)
            self._take(message)
        self._polls.pass_time(until_s)
        findings = self._findings
        self._findings = []
        return self._polls.take_readings(), findings

    def rate_hz(self, signal: TopicSignal) -> float:
        return self._arrivals.rate_hz(topic_of(signal.address))

    def _take(self, message: Message) -> None:
        if not message.topic:
            self._interrupt()
            self._away.clear()
            return
        try:
            content = content_of(message.payload)
            cause = ""
        except PayloadError as error:
            content = {}
            cause = str(error)
        self._follow_guards(message.topic, content)
        self._follow_units(message, content)
        if self._away or (message.retained and not self.table.on_change):
            return
        self._polls.give(self.watched.take(message.topic, content))
        signals = self._by_topic.get(message.topic, [])
        # A bare "no reading" is said of all that the topic holds. A key that is absent is no news.
        bare = value_at(content, "")
        sent = (
            (s, bare if _is_nan(bare) else value_at(content, path_of(s.address))) for s in signals
        )
        found = [(signal, value) for signal, value in sent if value is not None]
        causes = [self._store(signal, value, message) for signal, value in found]
        if signals and not message.retained:
            is_understood = found or (isinstance(content, dict) and signals[0] in self._sent)
            cause = cause or next(filter(None, causes), "" if is_understood else "unreadable")
            now_s = self._polls.now_s
            self._findings += self._arrivals.count(now_s, message.topic, signals[0].origin, cause)

    def _follow_guards(self, topic: str, content: Any) -> None:
        """While the availability or the age says that the BMS is gone, its values are none."""
        for address in self._guards:
            if topic_of(address) != topic or (value := value_at(content, path_of(address))) is None:
                continue
            if address == self.table.age:
                is_away = isinstance(value, float) and value > _OLDEST_S
            else:
                is_away = (value.lower() if isinstance(value, str) else value) in _AWAY
            self._away = self._away | {address} if is_away else self._away - {address}
            if is_away:
                self._interrupt()

    def _follow_units(self, message: Message, content: Any) -> None:
        """A unit may be announced just after its value, which is then taken anew."""
        for path, signal in self._by_announcement.get(message.topic, ()):
            conversion = self.table.conversion(signal.key, str(value_at(content, path)))
            if conversion != self._conversions[signal]:
                self._conversions[signal] = conversion
                self._polls.drop(signal.place)
                sent, before = self._sent.get(signal, (math.nan, message))
                if message.time_s - before.time_s < 1:
                    self._store(signal, sent, before)

    def _store(self, signal: TopicSignal, sent: Value, message: Message) -> str:
        """Returns the cause, if its message is to count as corrupt."""
        self._sent[signal] = sent, message._replace(payload=b"")
        factor, offset = self._conversions[signal]
        value = math.nan if isinstance(sent, str) else sent * factor * signal.scale + offset
        is_shown = signal.role in REFUSED and not signal.is_spare and abs(value) < _LARGEST
        if is_shown or self._polls.is_possible(signal.role, value):
            self._polls.take(signal.place, value, message.retained)
            return ""
        was_known = self._polls.drop(signal.place)
        if _is_nan(sent) or signal.is_spare:
            return "not_available" if was_known else ""
        return "unreadable" if math.isnan(value) else "range"

    def _interrupt(self) -> None:
        self._polls.interrupt()
        self._polls.give(self.watched.forget())


def _is_nan(value: Value | None) -> bool:
    return isinstance(value, float) and math.isnan(value)
