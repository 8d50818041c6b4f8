"""Every battery among some titled values, each with its own current, voltages and temperatures."""

import re
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from gateway.core.errors import InputError, suggest
from gateway.inputs.tables.naming.devices import (
    FLOWS,
    Candidate,
    Likeness,
    Signal,
    by_device,
)
from gateway.inputs.tables.naming.lending import Lending, is_within
from gateway.inputs.tables.naming.names import QUANTITIES, STATED, Words, stated_role
from gateway.inputs.tables.physics import HIGHEST_CELL_V
from gateway.inputs.vocabulary import fold, words

_LEAST_VOLTAGE_V = 0.02
_MOST_NAMED = 12


@dataclass(frozen=True)
class Battery:
    name: str
    likeness: Likeness
    flow: list[Signal]
    """Its current or its power: one signal, or the charging and then the discharging one."""
    direction: Signal | None
    """For a flow that has no sign."""
    voltage: Signal | None
    cells: list[Signal]
    lowest: Signal | None
    highest: Signal | None
    average: Signal | None
    temperatures: list[Signal]
    soc: Signal | None
    doubts: list[str]
    """What its user must settle before it can be read, each with the flag for that."""

    @property
    def by_power(self) -> bool:
        return self.flow[0].name.role == "power"

    @property
    def known_cells(self) -> list[Signal]:
        """All of them, or else those that stand for the rest."""
        extremes = [signal for signal in (self.lowest, self.highest) if signal]
        return self.cells or ([self.average] if self.average and len(extremes) < 2 else extremes)


def find_batteries(candidates: Sequence[Candidate], stated: Mapping[str, str]) -> list[Battery]:
    """All that have a current and a voltage, the likeliest first. `stated` has titles by role."""
    devices = by_device(candidates, stated)
    given = [s for signals in devices.values() for s in signals if s.name.rank == STATED]
    flows = {device: flow for device, signals in devices.items() if (flow := _flow(signals))}
    wanted = [device for device, flow in flows.items() if flow[0].name.rank == STATED]
    # A stated voltage says which battery is meant, too.
    wanted = wanted or [device for device in flows if any(s.name.device == device for s in given)]
    lending = Lending(devices, flows)
    batteries = []
    for device in wanted or flows:
        kind = Likeness.BATTERY if wanted else lending.kinds[device]
        pools = [given, devices[device], *lending.pools(device, bool(wanted))]
        battery = _assemble(device, kind, flows[device], pools, stated)
        if battery.voltage or battery.known_cells or battery.doubts:
            batteries.append(battery)
    return sorted(batteries, key=lambda battery: -battery.likeness)


def likeliest(batteries: Sequence[Battery]) -> list[Battery]:
    """Those that are batteries in their own right, and no second view of one, as an inverter's."""
    best = max((battery.likeness for battery in batteries), default=Likeness.ELSEWHERE)
    return [battery for battery in batteries if battery.likeness == best > Likeness.ELSEWHERE]


class SeveralBatteriesError(InputError):
    def __init__(self, source: object, batteries: Sequence[Battery], can_name: bool) -> None:
        names = ", ".join(f"'{battery.name}'" for battery in batteries[:_MOST_NAMED])
        flag = (
            f"--column {batteries[0].flow[0].name.role}={shlex.quote(batteries[0].flow[0].title)}"
        )
        flag = f"--battery {shlex.quote(batteries[0].name)}" if can_name else flag
        super().__init__(
            f"{source}: it has {len(batteries)} batteries: {names}. Pick one, as with {flag}."
        )
        self.batteries = batteries


def choose_battery(
    source: object,
    candidates: Sequence[Candidate],
    stated: Mapping[str, str],
    titles: Sequence[str],
    name: str | None = None,
    can_name: bool = False,
) -> Battery:
    """The one battery that is meant. `titles` are all that the source has, for the messages."""
    numeric = [c.heading for c in candidates if np.isfinite(c.values).any()]
    for role, pattern in stated.items():
        if role in QUANTITIES and not any(
            stated_role(heading.title, heading.label, {role: pattern}) for heading in numeric
        ):
            raise InputError(
                f"{source}: --column {role}={pattern} matches nothing that has numbers. "
                + suggest(pattern, titles)
            )
    found = find_batteries(candidates, stated)
    batteries = _named(source, found, name) if name and found else likeliest(found)
    if not batteries:
        flows = [_flow(signals) for signals in by_device(candidates, stated).values()]
        what = "current and voltage of one battery" if any(flows) else "current"
        among = ", ".join(title.strip()[:60] for title in titles[:20])
        raise InputError(
            f"{source}: found no {what} among {among}. Name them with --column current=TITLE (or "
            "power=TITLE) and --column voltage=TITLE (or cells='PATTERN*')."
        )
    # One that never carries a current is the same cells, read while the load is switched off.
    batteries = [b for b in batteries if any(s.values.any() for s in b.flow)] or batteries
    if len(batteries) > 1:
        raise SeveralBatteriesError(source, batteries, can_name)
    if batteries[0].doubts:
        raise InputError(f"{source}: {' Also, '.join(batteries[0].doubts)}")
    return batteries[0]


def _named(source: object, batteries: list[Battery], name: str) -> list[Battery]:
    found = [battery for battery in batteries if fold(battery.name) == fold(name)] or [
        battery
        for battery in batteries
        if is_within(tuple(words(name)), tuple(words(battery.name)))
    ]
    if not found:
        known = suggest(name, [battery.name for battery in batteries])
        raise InputError(f"{source}: --battery: it has no battery '{name}'. {known}")
    return found


def _best(signals: Sequence[Signal], role: str) -> list[Signal]:
    fitting = [signal for signal in signals if signal.name.role == role]
    best = max((signal.name.rank for signal in fitting), default=0)
    return [signal for signal in fitting if signal.name.rank == best]


def _flow(signals: Sequence[Signal]) -> list[Signal]:
    """One with a sign comes first, then a pair that gives one; and a current before a power."""
    signals = [s for s in signals if s.name.role in FLOWS and not _is_in_watts(s, signals)]
    signals = [signal for signal in signals if signal.name.rank == STATED] or signals
    options: list[list[Signal]] = []
    for role in FLOWS:
        net, inward, outward = (
            _best([signal for signal in signals if signal.name.way == way], role)[:1]
            for way in ("", "charging", "discharging")
        )
        pair = inward + outward
        flows = len(pair) == 2 and (any(s.name.rank == STATED for s in pair) or _take_turns(pair))
        lone = [s for s in pair if s.has_both_signs or s.name.rank == STATED]
        options += [option for option in (net, pair if flows else lone[:1]) if option]
    signed = (o for o in options if all(s.values.any() for s in o[1:]) and _is_signed(o))
    return min(signed, key=len, default=options[0] if options else [])


def _take_turns(pair: list[Signal]) -> bool:
    """Each flow stops while the other runs. Values that do not are a BMS's limits.

    An idle flow is written as zero in both columns, or left blank in both.
    """
    sizes = [np.abs(signal.values) for signal in pair]
    stops = [size.min() <= 0.1 * size.max() for size in sizes]
    has_zeros = any(size.any() and not size.all() for size in sizes)
    return all(stops) if has_zeros else any(stops)


def _is_in_watts(current: Signal, signals: Sequence[Signal]) -> bool:
    """Whether a current without a unit is as large as the power, at a voltage well over one."""
    if current.name.role != "current" or current.unit_known or current.name.rank == STATED:
        return False
    powers = (s.typical for s in signals if s.name.role == "power" and s.unit_known)
    return any(0.9 * watts < current.typical < 1.1 * watts for watts in powers)


def _is_signed(flow: list[Signal]) -> bool:
    return flow[0].has_both_signs or (len(flow) == 2 and bool(flow[0].values.any()))


def _assemble(
    device: Words,
    kind: Likeness,
    flow: list[Signal],
    pools: list[list[Signal]],
    stated: Mapping[str, str],
) -> Battery:
    """Each role is filled from the first pool that can. The first has what the user stated."""
    doubts: list[str] = []

    def of(role: str) -> list[list[Signal]]:
        found = ([s for s in pool if s.name.role == role] for pool in pools)
        return [signals for signals in found if signals][: 1 if role in stated else None]

    def one(role: str, signals: list[Signal]) -> Signal | None:
        best = list({_without_unit(s.title): s for s in reversed(_best(signals, role))}.values())
        if (len(best) > 1 and best[0].name.rank < STATED) or len({s.name.device for s in best}) > 1:
            titles = " or ".join(f"'{signal.title}'" for signal in reversed(best[-5:]))
            doubts.append(f"the {role} may be {titles}. Say which with --column {role}=TITLE.")
        return best[-1] if best else None

    def cell(role: str) -> Signal | None:
        sound = ([s for s in signals if s.is_cell_voltage] for signals in of(role))
        return next((_best(signals, role)[0] for signals in sound if signals), None)

    if len(flow) == 1:
        one(flow[0].name.role, [s for s in pools[1] if s.name.way == flow[0].name.way])
    voltages = ([s for s in signals if s.typical > _LEAST_VOLTAGE_V] for signals in of("voltage"))
    voltage = next((_pack_voltage(signals, doubts) for signals in voltages if signals), None)
    # Naming the lowest cell says that the single cells are not wanted.
    families = [] if "lowest" in stated and "cells" not in stated else of("cells")
    cells = next(filter(None, (_cells(signals, voltage, doubts) for signals in families)), [])
    if voltage and cells and not _adds_up(cells, voltage):
        voltage = voltage if _is_own(voltage, device) else None
        cells = cells if not voltage or _is_own(cells[0], device) else []
    directions = (s for signals in of("direction") for s in signals if _tells_direction(s))
    socs = (s for signals in of("soc") for s in _best(signals, "soc"))
    return Battery(
        name=_name(device, flow[0], pools[1]),
        likeness=kind,
        flow=flow,
        direction=None if _is_signed(flow) or len(flow) > 1 else next(directions, None),
        voltage=voltage,
        cells=cells,
        lowest=cell("lowest"),
        highest=cell("highest"),
        average=cell("average"),
        temperatures=next(filter(None, (_sensors(s) for s in of("temperature"))), []),
        soc=next((s for s in socs if np.median(s.values) / s.divisor <= 110), None),
        doubts=doubts,
    )


def _adds_up(cells: list[Signal], voltage: Signal) -> bool:
    return bool(0.9 < voltage.typical / len(cells) / np.median([c.typical for c in cells]) < 1.1)


def _is_own(signal: Signal, device: Words) -> bool:
    """Modules in series are numbered parts of their battery."""
    others = (word for word in signal.name.device if word not in device)
    numbered = signal.name.device[-1:] and signal.name.device[-1].isdecimal()
    return signal.name.rank == STATED or not any(others) or bool(numbered)


def _without_unit(title: str) -> str:
    return re.sub(r"\s*[(\[/].{1,5}$|[ _°]+[CF]$", "", title)


def _name(device: Words, flow: Signal, own: list[Signal]) -> str:
    """What its titles begin with, if that tells it from the others."""
    letters = zip(*(f"{signal.title} " for signal in own), strict=False)
    start = "".join(each[0] for each in takewhile(lambda each: len(set(each)) == 1, letters))
    start = re.sub(r"[^\W_]*$", "", start).removeprefix("sensor.").strip(" _-/.:")
    if start and len(own) > 1 and is_within(device, tuple(words(start))):
        return start
    return " ".join(device) or flow.title


def _pack_voltage(signals: list[Signal], doubts: list[str]) -> Signal:
    """Of equal names the highest, since the others are a 12 V battery's or an average cell's.

    If only a lower one is named as a battery's, the highest may be that of the mains.
    """
    highest_v = max(signal.typical for signal in signals)
    best = _best([signal for signal in signals if signal.typical > 0.5 * highest_v], "voltage")
    named = [s for s in signals if s.name.of_battery and s.typical > HIGHEST_CELL_V]
    lower = [] if any(s.typical > 0.5 * highest_v for s in named) else named
    if lower or len({signal.name.device for signal in best}) > 1:
        titles = " or ".join(f"'{signal.title}'" for signal in (lower + best)[:5])
        doubts.append(f"the voltage may be {titles}. Say which with --column voltage=TITLE.")
    return next(s for s in best if s.typical > 0.9 * max(each.typical for each in best))


def _cells(signals: list[Signal], voltage: Signal | None, doubts: list[str]) -> list[Signal]:
    """The largest family of titles that differ only in their numbers."""
    families: dict[str, list[Signal]] = defaultdict(list)
    for signal in signals:
        families["" if signal.name.rank == STATED else re.sub(r"\d+", "*", signal.title)].append(
            signal
        )
    usable = {}
    for pattern, members in families.items():
        members.sort(key=lambda s: [int(number[:18]) for number in re.findall(r"\d+", s.title)])
        # A BMS with room for more cells reports zero for those that are not there.
        while members and not members[-1].typical:
            members.pop()
        if 2 * sum(signal.is_cell_voltage for signal in members) > len(members):
            usable[pattern] = members
    if "" in families and not usable:
        doubts.append(
            "--column cells matches no cell's voltage. Check it, and --unit voltage=UNIT."
        )
    most = max(map(len, usable.values()), default=0)
    largest = [pattern for pattern, members in usable.items() if len(members) == most]
    if len(largest) > 1:
        doubts.append(
            f"the cells may be {' or '.join(map(repr, largest[:5]))}. Say which with "
            "--column cells=PATTERN."
        )
    cells = usable[largest[0]] if largest else []
    if cells and voltage:
        series = round(
            voltage.typical / float(np.median([cell.typical or np.inf for cell in cells]))
        )
        if 1 < series < 0.6 * len(cells):
            doubts.append(
                f"it has {len(cells)} cells, but {voltage.typical:.1f} V is that of {series}. If "
                "they are of several packs, name one's with --column cells=PATTERN."
            )
    return cells


def _tells_direction(signal: Signal) -> bool:
    """It does so in words, or it has a code for each way under a title that says so."""
    if signal.unit_known:
        return True
    titled = signal.name.rank == STATED or re.search(r"charg|direction", signal.title.lower())
    return bool(titled) and 2 <= len(np.unique(signal.values)) <= 3


def _sensors(signals: list[Signal]) -> list[Signal]:
    """A probe that is not fitted reads 0. Leaf Spy writes each sensor twice, in two units."""
    fitted = [signal for signal in signals if signal.values.any()] or signals
    return list({_without_unit(signal.title): signal for signal in fitted}.values())
