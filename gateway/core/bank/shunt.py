"""The readings of a bank's own current sensor in; its current and its charge out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.core.alignment.current import ChargeCounter, Totals
from gateway.core.checks.screens.current import CurrentJumps
from gateway.core.values.description import PackDescription, Sensor
from gateway.core.values.readings import Readings, Role


class Flow(NamedTuple):
    current_a: float
    """NaN while it is not known."""
    discharged_as: float
    """Since the last asking."""


class Shunt:
    def __init__(self, bank: PackDescription, read_until: Callable[[float], Readings]) -> None:
        """`bank` is described as one pack of the whole bank's size."""
        bank = replace(bank, sensors={Role.CURRENT: [Sensor("shunt")]})
        self._read_until = read_until
        self._jumps = CurrentJumps(bank)
        self._counter = ChargeCounter(bank)
        self._charge_as = 0.0
        self._now_s = -np.inf

    def flow(self, now_s: float) -> Flow:
        self._now_s = max(self._now_s, now_s)
        readings, _ = self._jumps.screen(self._read_until(self._now_s))
        found = self._counter.count(readings).before(np.array([self._now_s]))[:, 0]
        charge_as = found.item(0)
        current_a = found.item(len(Totals._fields))
        flow = Flow(current_a, charge_as - self._charge_as)
        self._charge_as = charge_as
        return flow
