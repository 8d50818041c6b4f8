"""The messages of a bank's own current sensor in; its current and its charge out."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.alignment.current import ChargeCounter, Totals
from gateway.decoding.inputs import USUAL_PERIOD_S
from gateway.decoding.topics import TopicDecoder, signals_of
from gateway.integrity.current import CurrentJumps
from gateway.settings.topics import Topics
from gateway.sources.topics.message import Message
from gateway.values.description import PackDescription, Sensor
from gateway.values.readings import Role


class Flow(NamedTuple):
    current_a: float
    """NaN while it is not known."""
    discharged_as: float
    """Since the last asking."""


class Shunt:
    def __init__(self, table: Topics, like: PackDescription, rated_ah: float) -> None:
        """`like` is one of the bank's packs, and `rated_ah` the whole bank's."""
        bank = replace(
            like,
            model=like.model.scaled_to(rated_ah),
            sensors={Role.CURRENT: [Sensor("shunt")]},
            period_s=USUAL_PERIOD_S,
        )
        self.decoder = TopicDecoder(table, signals_of(table, 1, True, "shunt"), bank.model)
        self._jumps = CurrentJumps(bank)
        self._counter = ChargeCounter(bank)
        self._charge_as = 0.0
        self._now_s = -np.inf

    def hear(self, messages: Iterable[Message]) -> None:
        self.decoder.hear(messages)

    def flow(self, now_s: float) -> Flow:
        self._now_s = max(self._now_s, now_s)
        readings, _ = self.decoder.decode(self._now_s)
        readings, _ = self._jumps.screen(readings)
        found = self._counter.count(readings).before(np.array([self._now_s]))[:, 0]
        charge_as, current_a = found.item(0), found.item(len(Totals._fields))
        flow = Flow(current_a, charge_as - self._charge_as)
        self._charge_as = charge_as
        return flow
