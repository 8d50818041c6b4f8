"""What the simulated pack is asked to do. A load maps time and true SoC to amps."""

import math
import random
from collections.abc import Callable

Load = Callable[[float, float], float]


class Drive:
    """Stop-and-go driving down to 15 %, a rest, a charge to 90 %, a rest, and again."""

    _REST_S = 900.0

    def __init__(self, capacity_ah: float, seed: int) -> None:
        self._capacity_ah = capacity_ah
        self._random = random.Random(seed)
        self._charging = False
        self._rest_until_s = 3.0
        self._from_c = self._to_c = self._from_s = self._until_s = 0.0

    def __call__(self, time_s: float, soc: float) -> float:
        if soc > 0.9 if self._charging else soc < 0.15:
            self._charging = not self._charging
            self._rest_until_s = time_s + self._REST_S
        if time_s < self._rest_until_s:
            return 0.0
        if self._charging:
            return -0.4 * self._capacity_ah
        if time_s >= self._until_s:
            self._from_c = self._to_c
            self._from_s = time_s
            self._until_s = time_s + self._random.uniform(3, 12)
            self._to_c = self._random.choice(
                (0.0, 0.4, 0.4, 0.8, 1.6, -0.6)
            ) * self._random.uniform(0.7, 1.3)
        ramp = min(1.0, (time_s - self._from_s) / 0.8)
        return (self._from_c + ramp * (self._to_c - self._from_c)) * self._capacity_ah


class Solar:
    """A home bank between about 35 and 80 %: sun under cloud, appliances, a trickle at night."""

    def __init__(self, capacity_ah: float, seed: int) -> None:
        self._capacity_ah = capacity_ah
        self._seed = seed

    def _draw(self, what: str, slot: float) -> float:
        return random.Random(f"{self._seed} {what} {int(slot)}").random()

    def __call__(self, time_s: float, soc: float) -> float:
        hour = time_s / 3600 % 24
        sun_c = 0.13 * max(0.0, math.sin((hour - 7) / 10 * math.pi)) * (7 < hour < 17)
        sun_c *= (0.3 + 0.7 * self._draw("weather", time_s / 86_400)) * (
            0.5 + 0.5 * self._draw("cloud", time_s / 600)
        )
        use_c = 0.004
        if hour > 6 and hour < 23:
            use_c += (
                0.008 + 0.02 * (hour > 17) + 0.12 * (self._draw("appliance", time_s / 600) < 0.06)
            )
        current_c = use_c - sun_c
        held_back = soc > 0.8 if current_c < 0 else soc < 0.35
        return 0.0 if held_back else current_c * self._capacity_ah


LOADS: dict[str, Callable[[float, int], Load]] = {"drive": Drive, "solar": Solar}
