"""All of a pack's sources as one: its bus and its tables of topics, each with its own roles."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from gateway.core.errors import InputError
from gateway.core.values.description import CurrentSetting, PackDescription, Sensor
from gateway.core.values.findings import Finding
from gateway.core.values.readings import REFUSED, Readings, Role
from gateway.inputs.can.decoding.dbc import Catalogue
from gateway.inputs.can.decoding.decoder import Decoder
from gateway.inputs.can.decoding.description import describe
from gateway.inputs.can.decoding.mapping import Mapping
from gateway.inputs.can.frame import Frames
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config.pack import Pack
from gateway.inputs.config.topics import Topics, presets
from gateway.inputs.mqtt.decoder import TopicDecoder
from gateway.inputs.mqtt.message import Message
from gateway.inputs.mqtt.polls import USUAL_PERIOD_S
from gateway.inputs.mqtt.signals import signals_of

# What these programs resolve at worst.
_CELL_STEP_V = 0.001
_PACK_STEP_V = 0.1

Decoded = tuple[Readings, list[Finding]]


class Inputs:
    """A role that topics give is not taken from the bus."""

    def __init__(self, name: str, pack: Pack, catalogue: Catalogue | None = None) -> None:
        self._key = f"packs.{name}"
        self.mapping = Mapping(pack, self._key, catalogue) if pack.dbc else None
        self._bus = Decoder(self.mapping) if self.mapping else None
        self.description = describe(name, self.mapping) if self.mapping else _bare(name, pack)
        self.cell = (self.mapping.pack if self.mapping else pack).cell
        self.topics: list[TopicDecoder] = []
        self._roles_of_topics: set[Role] = set()
        self._now_s = -math.inf
        has_cells = bool(pack.dbc) or any(table.cells or table.lowest for table in pack.tables)
        for table in pack.tables:
            self._add(pack, table, has_cells)
        if Role.CELL not in self.description.sensors:
            raise InputError(
                f"{self._key}.topics: no voltage is named. Add cells, lowest and highest, or "
                "voltage."
            )
        replaced = [*self._roles_of_topics, *(REFUSED.get(r, r) for r in self._roles_of_topics)]
        self._replaced = replaced + [Role.SERIES, Role.BASIS] * (Role.CELL in replaced)

    def hear(self, messages: Iterable[Message]) -> None:
        """They are decoded with the frames of their time, or when that time has passed."""
        for decoder in self.topics:
            decoder.hear(messages)

    def decode(self, frames: Frames) -> Decoded:
        if not self._bus:
            return Readings.of([]), []
        readings, findings = self._bus.decode(frames)
        return self._with_topics(readings, findings) if len(readings) else (readings, findings)

    def idle(self, now_s: float) -> Decoded:
        """Nothing more has come, up to this time."""
        if self._bus and not self.topics and now_s <= self._bus.now_s:
            return Readings.of([]), []
        if self._bus:
            return self._with_topics(*self._bus.idle(now_s))
        self._now_s = max(self._now_s, now_s)
        return self._with_topics(Readings.of([(self._now_s, Role.CLOCK, 0, math.nan)]), [])

    def finish(self) -> list[Finding]:
        return self._bus.finish() if self._bus else []

    @property
    def found_series(self) -> int:
        """The number of cells, where it was found on the bus; otherwise 0."""
        return self._bus.fallback_voltages.found_series if self._bus else 0

    @found_series.setter
    def found_series(self, count: int) -> None:
        if self._bus:
            self._bus.fallback_voltages.found_series = count

    def names(self) -> list[tuple[Role, int, str]]:
        """The signal or the address of each value that is taken."""
        on_bus = self.mapping.sources if self.mapping else []
        names = [(s.role, s.index, s.entry.name) for s in on_bus if s.role not in self._replaced]
        addresses: dict[tuple[Role, int], list[str]] = defaultdict(list)
        for signal in (signal for decoder in self.topics for signal in decoder.signals):
            # Two flows make one current.
            addresses[signal.role, signal.number * (signal.role != Role.CURRENT)] += [
                signal.address
            ]
        return names + [(*place, ", ".join(each)) for place, each in addresses.items()]

    def rates_hz(self) -> dict[tuple[Role, int], float]:
        """How often each value comes. NaN until measured."""
        of_topics = {(s.role, s.number): d.rate_hz(s) for d in self.topics for s in d.signals}
        return (self._bus.rates_hz() if self._bus else {}) | of_topics

    def _with_topics(self, readings: Readings, findings: list[Finding]) -> Decoded:
        if not self.topics:
            return readings, findings
        replaced = np.flatnonzero(np.isin(readings.role, self._replaced))
        parts = [readings.recast(replaced, Role.UNUSABLE)]
        for decoder in self.topics:
            own, found = decoder.decode(readings.time_s.item(-1))
            parts = [own, *parts]
            findings = [*findings, *found]
        return Readings.merged(parts), findings

    def _add(self, pack: Pack, table: Topics, has_cells: bool) -> None:
        before = self.description
        sensors = dict[Role, list[Sensor]]()
        signals = signals_of(table, pack.series, has_cells, self._key)
        basis = table.basis
        step_v = _PACK_STEP_V / (pack.series or 1) if basis == "pack_voltage" else _CELL_STEP_V
        decoder = TopicDecoder(table, signals, before.model, pack.series)
        for signal in decoder.signals:
            sensor = Sensor(signal.origin, step_v * (signal.role == Role.CELL), signal.optional)
            sensors.setdefault(signal.role, []).append(sensor)
        gives_cells = Role.CELL in sensors
        if alarms := decoder.watched.alarms:
            sensors[Role.BMS_ALARM] = [Sensor(signals[0].origin, 0, True, a) for a in alarms]
        if twice := sorted(self._roles_of_topics & sensors.keys()):
            raise InputError(
                f"{self._key}.topics: two tables give the {twice[0].name.lower()}. Name in each "
                "only the roles that it is for."
            )
        self._roles_of_topics |= sensors.keys()
        self.topics.append(decoder)
        after = replace(before, sensors=before.sensors | sensors)
        if gives_cells and pack.stationary is None and table.preset:
            after = replace(after, stationary=presets()[table.preset].stationary)
        if gives_cells:
            # An entity may be renamed, so its ID does not tell one pack from another.
            origin = table.mark if table is pack.entities else sensors[Role.CELL][0].origin
            label = f"{Path(pack.cell).stem.lower()}, {origin}"
            after = replace(after, basis=basis, label=label)
        if sensors.keys() & {Role.CELL, Role.TEMPERATURE}:
            after = replace(after, temperature_shares=None)
        if Role.CURRENT in sensors:
            setting = CurrentSetting("", 1.0, 1.0, table.positive or "discharge")
            source = f"{', '.join(table.current + table.power)} on {table.mark}"
            after = replace(
                after,
                period_s=USUAL_PERIOD_S,
                current_setting=setting,
                current_source="" if table.is_shared else source,
            )
        self.description = after


def _bare(name: str, pack: Pack) -> PackDescription:
    """A pack without a bus, before its topics give it sensors."""
    cell = load_cell(pack.cell, pack.capacity_ah)
    return PackDescription(
        name=name,
        model=cell.scaled_to(cell.capacity_ah * pack.parallel),
        sensors={},
        series=pack.series,
        period_s=USUAL_PERIOD_S,
        stationary=pack.stationary,
        dead_band_a=pack.current.dead_band_a,
        assumed_c=pack.temperatures.assumed_c,
        estimator=pack.estimator,
        limits=pack.limits,
        cells_interval_s=pack.cells_interval_s,
        utc_offset_s=_local_offset_s,
    )


def _local_offset_s(time_s: float) -> float:
    return time.localtime(time_s).tm_gmtoff
