"""Titled values, sorted by the device that they belong to, and how like a battery each is."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.inputs.tables.naming import names
from gateway.inputs.tables.naming.names import QUANTITIES, STATED, Name, Words, has
from gateway.inputs.tables.naming.own import own_entities
from gateway.inputs.tables.naming.tags import Heading
from gateway.inputs.tables.physics import HIGHEST_CELL_V
from gateway.inputs.vocabulary import METER, SECOND_BATTERY, words

LOWEST_CELL_V = 0.9
FLOWS = ("current", "power")

_METER = f"{METER}|system|overview|ve"
_SECOND_BATTERY = re.compile(rf"\b(12 v|{SECOND_BATTERY})\b")


class Candidate(NamedTuple):
    """A column, an entity or a topic."""

    heading: Heading
    values: Floats
    """A sample. They are in V, A, W, degC or a fraction if the unit is known."""
    unit_known: bool


class Signal(NamedTuple):
    """A candidate, understood."""

    place: int
    """Among the candidates."""
    title: str
    name: Name
    values: Floats
    unit_known: bool
    divisor: float = 1.0
    """It makes volts of millivolts that had no unit, and percent of a SoC."""

    @property
    def typical(self) -> float:
        """The median size, leaving out the zeros that stand for no reading."""
        sizes = np.abs(self.values[self.values != 0])
        return float(np.median(sizes)) / self.divisor if len(sizes) else 0.0

    @property
    def is_cell_voltage(self) -> bool:
        """Whole numbers below six are the numbers of cells, not their voltages."""
        whole = self.divisor == 1 and not (self.values % 1).any()
        return LOWEST_CELL_V < self.typical < HIGHEST_CELL_V and not whole

    @property
    def has_both_signs(self) -> bool:
        return bool((self.values > 0).any() and (self.values < 0).any())


class Likeness(IntEnum):
    """How surely a device's current is a battery's."""

    ELSEWHERE = 0
    SECOND_BATTERY = 1
    UNNAMED = 2
    METER = 3
    METER_WITH_SOC = 4
    BATTERY = 5


def by_device(
    candidates: Sequence[Candidate], stated: Mapping[str, str]
) -> dict[Words, list[Signal]]:
    """`stated` has the user's titles or patterns by role."""
    known = {names.device_of_cell(candidate.heading.title) for candidate in candidates}
    labelled = len({candidate.heading.label for candidate in candidates}) > 1
    ours = own_entities([candidate.heading.title for candidate in candidates])
    signals = [
        signal
        for place, candidate in enumerate(candidates)
        if (signal := _signal(place, candidate, stated, known, labelled))
        and (candidate.heading.title not in ours or signal.name.rank == STATED)
    ]
    signals = _of_motor_controller(signals)
    devices = defaultdict(list)
    for signal in _paired_by_units(list(map(_by_values, _numbers_to_devices(signals)))):
        devices[signal.name.device].append(signal)
    return dict(devices)


def likeness(device: Words, signals: Sequence[Signal]) -> Likeness:
    """Cells or a BMS prove a battery, whatever it is called. Otherwise its name must tell."""
    roles = {
        signal.name.role for signal in signals if signal.name.of_cell and signal.is_cell_voltage
    }
    has_soc = any(signal.name.role == "soc" for signal in signals)
    named = any(signal.name.of_battery for signal in signals)
    if (
        roles
        or any(signal.name.of_bms for signal in signals)
        or all(word.isdecimal() for word in device)
    ):
        return Likeness.BATTERY
    if _SECOND_BATTERY.search(" ".join(device)):
        return Likeness.SECOND_BATTERY
    if is_elsewhere(device) or has(_METER, device):
        if has_soc:
            return Likeness.METER_WITH_SOC
        of_battery = named or has(r"(smart)?shunt|bmv", device)
        charger = has(r"(solar)?charger|mppt", device)
        return Likeness.METER if of_battery and not charger else Likeness.ELSEWHERE
    return Likeness.BATTERY if has_soc or named else Likeness.UNNAMED


def is_elsewhere(device: Words) -> bool:
    return has(names.ELSEWHERE, device) or bool(_SECOND_BATTERY.search(" ".join(device)))


def _signal(
    place: int,
    candidate: Candidate,
    stated: Mapping[str, str],
    known: set[Words],
    labelled: bool,
) -> Signal | None:
    title, label, unit = candidate.heading
    name = names.read_name(title, unit, known)
    if role := names.stated_role(title, label, stated):
        if role not in QUANTITIES:
            return None
        found = names.measure(title, stated, unit, label)
        role = "power" if found and found.quantity == "power" else role
        numbers = tuple(word for word in words(title) if word.isdecimal())
        name = (name or Name(role, (), numbers))._replace(role=role, rank=STATED)
    values = candidate.values[np.isfinite(candidate.values)]
    # A cell that reads nothing keeps its place in the string.
    if name is None or not (len(values) or name.role == "cells"):
        return None
    if labelled:
        own = [word for word in words(label) if not has(names.BATTERY, [word])]
        named = name.of_battery or len(own) < len(words(label))
        name = name._replace(device=(*own, *name.device), of_battery=named)
        title = f"{label} {title}".strip()
    return Signal(place, title, name, values, candidate.unit_known)


def _of_motor_controller(signals: list[Signal]) -> list[Signal]:
    """Beside a motor's current, what is only called the input is the battery."""
    if not any(s.name.role == "current" and "motor" in s.name.device for s in signals):
        return signals

    def renamed(signal: Signal) -> Signal:
        rest = [word for word in words(signal.title) if word not in ("in", "input")]
        if len(rest) > 1 or len(rest) == len(words(signal.title)):
            return signal
        return signal._replace(name=signal.name._replace(device=(), way="", of_battery=True))

    return list(map(renamed, signals))


def _numbers_to_devices(signals: list[Signal]) -> list[Signal]:
    """`Voltage_2` is a cell's, unless it runs with `Current_2`: then it is the second battery's."""

    def family(name: Name) -> tuple[object, ...]:
        return name.role, name.of_cell, name.device, name.numbers[:-1]

    numbered = defaultdict(set)
    for name in (signal.name for signal in signals if signal.name.numbers):
        numbered[family(name)].add(name.numbers[-1])
    flowing = {signal.name.numbers[-1:] for signal in signals if signal.name.role in FLOWS}
    cells_flow = any(signal.name.role in FLOWS and signal.name.of_cell for signal in signals)

    def moved(name: Name) -> Name:
        siblings = numbered[family(name)]
        is_cell = name.role == "cells" and name.of_cell and len(name.numbers) == 1
        if not name.numbers or (is_cell and not cells_flow):
            return name
        if not all((number,) in flowing for number in siblings):
            return name
        whole = name.role == "cells" and len(name.numbers) == 1 and name.rank != STATED
        return name._replace(
            role="voltage" if whole else name.role,
            device=(*name.device, name.numbers[-1]),
            numbers=name.numbers[:-1],
        )

    return [signal._replace(name=moved(signal.name)) for signal in signals]


def _paired_by_units(signals: list[Signal]) -> list[Signal]:
    """`Prąd (A)` and `Napięcie (V)` are one battery's, if nothing else has those units."""
    currents, voltages = ([s for s in signals if s.name.role == r] for r in ("current", "voltage"))
    if len(currents) != 1 or len(voltages) != 1 or not currents[0].has_both_signs:
        return signals
    pair = {signal.place: signal.name for signal in currents + voltages}
    if any(not name.by_unit_alone or is_elsewhere(name.device) for name in pair.values()):
        return signals
    return [s._replace(name=s.name._replace(device=())) if s.place in pair else s for s in signals]


def _by_values(signal: Signal) -> Signal:
    """Gives a voltage or a SoC its unit, and a voltage that is no cell's to the pack."""
    name = signal.name
    if name.role == "soc":
        # Leaf Spy counts in ten-thousandths of a percent.
        top = float(np.percentile(signal.values, 90))
        return signal._replace(divisor=0.01 if top <= 1.1 else 1e4 if top > 10_000 else 1)
    if QUANTITIES.get(name.role, "voltage") != "voltage":
        return signal
    if not signal.unit_known and signal.typical > (1500 if name.role == "voltage" else 900):
        signal = signal._replace(divisor=1000)
    of_pack = not name.of_cell and signal.typical > HIGHEST_CELL_V and name.rank != STATED
    if name.role != "voltage" and of_pack:
        return signal._replace(name=name._replace(role="voltage", rank=name.rank - names.PLAIN))
    return signal
