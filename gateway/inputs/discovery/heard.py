"""All that a broker has sent, as the numbers that each address has had."""

import re
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from gateway.core.arrays import Floats
from gateway.inputs.config.topics import NUMBER, is_address
from gateway.inputs.mqtt.message import Message, PayloadError, content_of, value_at, values_in

MAX_ADDRESSES = 20_000
_MOST_VALUES_A_PAYLOAD = 2500
_KEPT_VALUES = 300
# Announcements, commands, and what this gateway sends for Venus OS.
_NO_READINGS = re.compile(r"^[RW]/|/(config|set|command|cmd|venus)$")
_UNIT_ATTRIBUTE = "/unit_of_measurement"
_LEAST_TURNS = 4
_LEAST_APART = 0.001  # relative


class Heard:
    def __init__(self) -> None:
        self.values: dict[str, deque[tuple[float, float]]] = {}
        self.topics: set[str] = set()
        self.fresh: set[str] = set()
        """The topics that came other than retained."""
        self.repeating: set[str] = set()
        """The topics that sent the same payload twice running."""
        self.units: dict[str, str] = {}
        """By topic, where the program announces them."""
        self.titles: dict[str, str] = {}
        """By address, where something says better than that what the value is."""
        self.relays: set[str] = set()
        """The starts of the topics of Venus OS's batteries that only repeat what MQTT told them."""
        self.highest_numbers: dict[str, int] = {}
        """By each address with one of its numbers left open."""
        self.is_full = False
        self._last: dict[str, int] = {}

    def add(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self.is_full = max(len(self.values), len(self.topics)) >= MAX_ADDRESSES
            if message.topic in self.topics or (message.topic and not self.is_full):
                with suppress(PayloadError):
                    self._add(message, content_of(message.payload))

    def series(self, address: str) -> Floats:
        """Its times and its values."""
        return np.array(self.values[address]).T

    def typical(self, address: str) -> float:
        return float(np.median(self.series(address)[1]))

    def alternates(self, address: str) -> bool:
        """Nearly every value jumps to another level, and the next one jumps back."""
        values = self.series(address)[1]
        jumps = np.abs(np.diff(values))[1:]
        is_turn = jumps > np.maximum(
            3 * np.abs(values[2:] - values[:-2]), _LEAST_APART * values[2:]
        )
        return len(is_turn) >= _LEAST_TURNS and bool(is_turn.mean() > 0.8)

    def _add(self, message: Message, content: Any) -> None:
        time_s, topic, payload, retained, _ = message
        self.topics.add(topic)
        self._note_announcement(topic, content)
        if _NO_READINGS.search(topic):
            return
        if not retained:
            self.fresh.add(topic)
            if self._last.get(topic) == hash(payload):
                self.repeating.add(topic)
            self._last[topic] = hash(payload)
        for path, value in islice(values_in(content), _MOST_VALUES_A_PAYLOAD):
            address = f"{topic}#{path}" if path else topic
            if isinstance(value, float) and abs(value) < 1e9 and self._admits(address):
                self.values[address].append((time_s, value))

    def _note_announcement(self, topic: str, content: Any) -> None:
        def stated(*keys: str) -> str:
            return str(next(filter(None, (value_at(content, key) for key in keys)), ""))

        if topic.endswith(_UNIT_ATTRIBUTE):
            self.units[topic.replace(_UNIT_ATTRIBUTE, "/state")] = stated("")
        elif topic.endswith("/ProductName") and stated("value") == "MQTT Battery":
            self.relays.add(topic.removesuffix("ProductName"))
        elif (state := stated("state_topic", "stat_t")) and not stated("value_template", "val_tpl"):
            state = state.replace("~", stated("~")[:200], 1)
            self.units[state] = stated("unit_of_measurement", "unit_of_meas")

    def _admits(self, address: str) -> bool:
        if address in self.values:
            return True
        if len(self.values) >= MAX_ADDRESSES or not is_address(address):
            return False
        self.values[address] = deque(maxlen=_KEPT_VALUES)
        for number in list(re.finditer(r"(?<!\d)\d{1,3}(?!\d)", address))[-2:]:
            template = address[: number.start()] + NUMBER + address[number.end() :]
            highest = self.highest_numbers.get(template, 0)
            self.highest_numbers[template] = max(highest, int(number[0]))
        return True
