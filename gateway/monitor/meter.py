"""Running figures of a pack: energy in and out, the recent load, the displayed SoC."""

import math

import numpy as np

from gateway.arrays import Floats
from gateway.estimation.pack import follow_display
from gateway.monitor.view import View

_LOAD_MEMORY_S = 60.0


class Meter:
    def __init__(self) -> None:
        self.in_kwh = self.out_kwh = self.recent_current_a = self._running_s = 0.0
        self.display_soc = math.nan

    def add(self, view: View, elapsed_s: float, discharged_as: float) -> None:
        if elapsed_s > 0:
            self._running_s += elapsed_s
            share = max(-math.expm1(-elapsed_s / _LOAD_MEMORY_S), elapsed_s / self._running_s)
            self.recent_current_a += share * (discharged_as / elapsed_s - self.recent_current_a)
        energy_kwh = discharged_as * view.voltage_v / 3.6e6
        if energy_kwh > 0:
            self.out_kwh += energy_kwh
        elif energy_kwh < 0:
            self.in_kwh -= energy_kwh
        counted = (
            -discharged_as / 3600 / view.pack.capacity_ah if view.pack.capacity_ah > 0 else 0.0
        )
        self.display_soc = follow_display(self.display_soc, view.pack.soc, counted, elapsed_s)

    def save(self) -> Floats:
        return np.array([self.in_kwh, self.out_kwh, self.recent_current_a, self.display_soc])

    def load(self, values: Floats) -> None:
        self.in_kwh, self.out_kwh, self.recent_current_a, self.display_soc = values.tolist()
