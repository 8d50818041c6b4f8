"""Series whose name or unit changes midway, made whole."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cache

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.core.values.timing import DATED_FROM_S
from gateway.inputs.tables.history.export import Export
from gateway.inputs.tables.history.spool import Series
from gateway.inputs.tables.naming.names import Name, read_name
from gateway.inputs.tables.naming.tags import Heading
from gateway.inputs.tables.numbers import BLANK
from gateway.inputs.tables.values import Note

_HANDED_OVER_WITHIN_S = 86_400.0
_SAME_VOLTAGE_SHARE = 0.15  # from a pack's middle to its ends
_MILLI = 1000.0
_STEP = _MILLI**0.5
_LEAST_SHARE = 0.005  # fewer values of another size are wild readings
_MOST_UNIT_CHANGES = 4


def mend(export: Export, note: Note) -> None:
    if all(sheet.times.dated for sheet in export.sheets):
        _join_renamed(export, note)
    _unify_units(export, note)


def _join_renamed(export: Export, note: Note) -> None:
    renamings = list(_renamings(export.series))
    for old, new, from_s in sorted(renamings, key=lambda renaming: -renaming[2]):
        if old in export.series and new in export.series:
            series = export.series[old]
            # Home Assistant goes on calling the old entity unavailable.
            series.rewrite(lambda at_s, values: np.where(at_s < from_s, values, BLANK))  # noqa: B023
            series.extend(export.series.pop(new))
            series.rewrite(lambda _, values: values)
    for old, new, from_s in renamings[:1]:
        note(
            f"{export.name}: '{new.title}' goes on where '{old.title}' ends, at {_moment(from_s)}. "
            f"It is taken as renamed, as are {len(renamings) - 1} more."
        )


def _renamings(series: dict[Heading, Series]) -> Iterator[tuple[Heading, Heading, float]]:
    """Each entity that takes over from another, with the time of that.

    Either it has gained a number at its end, or its whole device has another name: that one's
    current and voltage both take over, at a like voltage.
    """

    @cache
    def span_s(heading: Heading) -> tuple[float, float]:
        parts = (time_s[np.isfinite(time_s + values)] for time_s, values in series[heading].parts())
        ends_s = [
            end_s for time_s in parts if len(time_s) for end_s in (time_s.min(), time_s.max())
        ]
        return min(ends_s, default=np.nan), max(ends_s, default=np.nan)

    def takes_over(old: Heading, new: Heading) -> bool:
        return (
            old.label == new.label and 0 < span_s(new)[0] - span_s(old)[1] < _HANDED_OVER_WITHIN_S
        )

    late = _late(series)
    names = {h: name for h in series if late and (name := read_name(h.title, h.unit))}
    by_stem = defaultdict(list)
    by_role = defaultdict(list)
    for heading, name in names.items():
        by_stem[heading.title].append(heading)
        by_role[_role(name)].append(heading)
    by_device = defaultdict(list)
    for new in late & names.keys():
        stem = re.sub(r"_\d+$", "", new.title)
        number = new.title[len(stem) + 1 :]
        earlier = [*by_stem[stem], *by_stem[f"{stem}_{int(number or 0) - 1}"]]
        if old := next((each for each in earlier if takes_over(each, new)), None):
            yield old, new, span_s(new)[0]
            continue
        for old in by_role[_role(names[new])]:
            if old not in late and takes_over(old, new):
                by_device[names[old].device, names[new].device].append((old, new))
    for pairs in by_device.values():
        roles = {names[old].role for old, _ in pairs}
        voltages = [pair for pair in pairs if series[pair[0]].reader.quantity == "voltage"]
        ratios = [_typical(series[new]) / _typical(series[old]) for old, new in voltages]
        is_alike = ratios and abs(np.median(ratios) - 1) < _SAME_VOLTAGE_SHARE
        if is_alike and roles & {"current", "power"}:
            yield from ((old, new, span_s(new)[0]) for old, new in pairs)


def _late(series: dict[Heading, Series]) -> set[Heading]:
    """Those with no number in the first part of the export, which a successor cannot have."""
    firsts_s = {}
    for heading, each in series.items():
        numbered = (time_s[np.isfinite(time_s + values)] for time_s, values in each.parts())
        if len(time_s := next(filter(len, numbered), np.empty(0))):
            firsts_s[heading] = time_s.min()
    first_s = min(firsts_s.values(), default=0.0)
    return {heading for heading, own_s in firsts_s.items() if own_s > first_s + 600}


def _role(name: Name) -> tuple[object, ...]:
    return name.role, name.numbers, name.way


def _typical(series: Series) -> float:
    return float(np.median(series.reader.candidate().values)) or np.nan


def _unify_units(export: Export, note: Note) -> None:
    """A voltage cannot step by a thousand, so its unit did. Those of the flows may have too."""
    unitless = [series for series in export.series.values() if not series.reader.unit_known]
    voltages = [series for series in unitless if series.reader.quantity == "voltage"]
    steps = [(series, found) for series in voltages if (found := _unit_steps(series))]
    if not steps:
        return
    changes_s, begins_small, _ = steps[0][1]

    def is_milli(time_s: Floats) -> Bools:
        return np.asarray(changes_s.searchsorted(time_s, "right") % 2 == begins_small)

    for series, (_, _, between) in steps:
        series.rewrite(lambda _, v: np.where(v > between, v / _MILLI, v))  # noqa: B023
    flows = [series for series in unitless if series.reader.quantity in ("current", "power")]
    changed = [series for series, _ in steps]
    for series in flows:
        sizes = [(np.abs(v[is_milli(t)]), np.abs(v[~is_milli(t)])) for t, v in series.parts()]
        milli, whole = (np.concatenate(side) for side in zip(*sizes, strict=True))
        if _peak(milli) > _STEP * _peak(whole) > 0:
            series.rewrite(lambda time_s, v: np.where(is_milli(time_s), v / _MILLI, v))
            changed.append(series)
    titles = ", ".join(f"'{series.reader.heading.title}'" for series in changed[-3:])
    note(
        f"{export.name}: {titles} step by a thousand at {_moment(changes_s[0])}. That is read as a "
        "change of unit, such as from mV to V."
    )


def _unit_steps(series: Series) -> tuple[Floats, bool, float] | None:
    """When a voltage changes its size, whether it begins small, and a value between the two."""
    sample = series.reader.candidate().values
    if not len(sample := sample[sample > 0]):
        return None
    between = np.quantile(sample, 1 - _LEAST_SHARE) / _STEP
    small = sample[sample < between]
    if len(small) < _LEAST_SHARE * len(sample):
        return None
    if (
        abs(np.median(sample[sample >= between]) / np.median(small) / _MILLI - 1)
        > _SAME_VOLTAGE_SHARE
    ):
        return None
    time_s, values = map(np.concatenate, zip(*series.parts(), strict=True))
    order = time_s.argsort()
    order = order[np.isfinite(values[order]) & (values[order] > 0)]
    is_small = values[order] < between
    changes_s = time_s[order[1:]][is_small[1:] != is_small[:-1]]
    return (
        (changes_s, bool(is_small[0]), between)
        if 0 < len(changes_s) <= _MOST_UNIT_CHANGES
        else None
    )


def _peak(sizes: Floats) -> float:
    known = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.quantile(known, 0.9)) if len(known) else 0.0


def _moment(time_s: float) -> str:
    is_dated = DATED_FROM_S < time_s < 1e10
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M}" if is_dated else f"{time_s:g} s"
