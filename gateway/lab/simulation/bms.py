"""A BMS with imperfect sensors, talking on the reference bus."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from gateway.lab.simulation import reference_bus as bus
from gateway.lab.simulation.frame import Frame
from gateway.lab.simulation.loads import Load
from gateway.lab.simulation.pack import Truth
from gateway.lab.simulation.sensor_faults import Measured, Spell, reported

_PHYSICS_STEPS_PER_SWEEP = 10


@dataclass(frozen=True)
class Sensors:
    """How often the BMS measures, and how its sensors err."""

    sweep_s: float = 1.0
    current_period_s: float = 0.01
    voltage_noise_v: float = 0.0007
    current_noise_c: float = 0.001
    current_offset_a: float = 0.0
    dead_band_a: float = 0.0
    stuck_cell: int | None = None
    stuck_from_s: float = 10.0
    spells: tuple[Spell, ...] = ()


class SimulatedBms:
    """Runs a true pack under a load, and yields the frames that its BMS would send."""

    def __init__(
        self, truth: Truth, load: Load, capacity_ah: float, sensors: Sensors, seed: int
    ) -> None:
        self.truth = truth
        self._load = load
        self._capacity_ah = capacity_ah
        self._sensors = sensors
        self._random = random.Random(seed)
        self.time_s = 0.0
        self.true_soc = truth.pack_soc()
        self.counted_soc = 0.5 if math.isnan(self.true_soc) else self.true_soc
        """The BMS's own figure: plain counting from a correct start."""
        self._stuck_v: float | None = None

    def frames(
        self, duration_s: float, start_s: float = 0.0, channel: str = "can0"
    ) -> Iterator[Frame]:
        sensors = self._sensors
        truth = self.truth
        cell_count = len(truth.temperature_c)
        cell_pages = -(-cell_count // bus.PER_FRAME)
        sensor_pages = -(-bus.sensor_count(cell_count) // bus.PER_FRAME)
        period_s = sensors.current_period_s
        cells_sent = sensors_sent = 0
        stepped_s = charge_as = 0.0
        for tick in count():
            time_s = self.time_s = tick * period_s
            if time_s >= duration_s:
                return
            if time_s - stepped_s >= sensors.sweep_s / _PHYSICS_STEPS_PER_SWEEP - 1e-9:
                truth.advance(time_s, time_s - stepped_s, charge_as / (time_s - stepped_s))
                stepped_s = time_s
                charge_as = 0.0
                self.true_soc = truth.pack_soc()
            current_a = self._load(time_s, self.true_soc)
            charge_as += current_a * period_s
            voltage_v = truth.voltage_v(current_a)
            true = Measured(
                current_a / self._capacity_ah,
                voltage_v,
                float(voltage_v.sum()),
                truth.temperature_c,
            )
            current_c, voltage_v, pack_v, temperature_c = reported(true, time_s, sensors.spells)
            sensed_a = self._sense(current_c * self._capacity_ah)
            data = bus.pack_frame(sensed_a, pack_v, 100 * self.counted_soc, tick)
            yield start_s + time_s, channel, bus.PACK_ID, data
            sweeps = (time_s + period_s) / sensors.sweep_s - 1e-9
            while cells_sent < sweeps * cell_pages:
                page = cells_sent % cell_pages
                cells = range(bus.PER_FRAME * page, min(bus.PER_FRAME * (page + 1), cell_count))
                values = [self._sense_cell(cell, float(voltage_v[cell])) for cell in cells]
                yield (
                    start_s + time_s,
                    channel,
                    bus.CELLS_ID,
                    bus.paged_frame(page, values, bus.CELL_STEP_V, cells_sent),
                )
                cells_sent += 1
            while sensors_sent < sweeps * sensor_pages:
                page = sensors_sent % sensor_pages
                values = temperature_c[:: bus.CELLS_PER_SENSOR][bus.PER_FRAME * page :][
                    : bus.PER_FRAME
                ].tolist()
                values += [819.1] * (bus.PER_FRAME - len(values))  # The top code of a signed slot.
                yield (
                    start_s + time_s,
                    channel,
                    bus.TEMPERATURES_ID,
                    bus.paged_frame(page, values, 0.1, sensors_sent),
                )
                sensors_sent += 1

    def _sense(self, current_a: float) -> float:
        sensors = self._sensors
        sensed_a = (
            current_a
            + sensors.current_offset_a
            + self._random.gauss(0, sensors.current_noise_c * self._capacity_ah)
        )
        sensed_a *= abs(sensed_a) >= sensors.dead_band_a
        counted = sensed_a * sensors.current_period_s / 3600 / self._capacity_ah
        self.counted_soc = min(1.0, max(0.0, self.counted_soc - counted))
        return sensed_a

    def _sense_cell(self, cell: int, voltage_v: float) -> float:
        sensed_v = voltage_v + self._random.gauss(0, self._sensors.voltage_noise_v)
        if cell == self._sensors.stuck_cell and self.time_s >= self._sensors.stuck_from_s:
            sensed_v = self._stuck_v = self._stuck_v or sensed_v
        return sensed_v
