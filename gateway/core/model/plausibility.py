"""What a pack's settings and first readings show at once to be wrong, each with its remedy.

No filter runs here, so only plain contradictions are found. The ranges are those of datasheets,
with room to spare.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.model.cell import CellModel
from gateway.core.model.chemistry import stand_in
from gateway.core.model.rest import LOADED_C

Trace = tuple[Floats, Floats]
"""Times in seconds, and values. NaN is no reading."""
Range = tuple[float, float]
NO_TRACE: Trace = np.empty(0), np.empty(0)


class Chemistry(NamedTuple):
    name: str
    cell: str
    """The value of `cell` that covers it."""
    nominal_v: float
    min_limit_v: Range
    max_limit_v: Range
    working_v: Range
    """From nearly empty under load to the end of a charge."""
    usual_v: Range
    """Where it spends most of its time."""
    most_loaded_v: float
    """A discharge takes even a full cell below this within minutes."""


LFP = Chemistry("LFP", "generic-lfp", 3.2, (2.0, 3.25), (3.35, 4.0), (2.8, 3.7), (3.1, 3.45), 3.45)
LAYERED = Chemistry(
    "NMC or NCA", "generic-nmc", 3.7, (2.0, 3.8), (3.85, 4.5), (3.0, 4.35), (3.42, 4.25), 4.35
)
SODIUM = Chemistry("sodium-ion", "auto", 3.0, (1.0, 2.6), (3.4, 4.3), (2.0, 4.1), (2.4, 3.9), 4.1)
TITANATE = Chemistry("titanate", "auto", 2.3, (1.0, 2.2), (2.5, 3.0), (1.9, 2.85), (2.15, 2.6), 2.8)
LEAD_ACID = Chemistry("lead-acid", "", 2.0, (1.5, 2.1), (2.1, 2.6), (1.75, 2.5), (1.9, 2.15), 2.17)
SUPPORTED = LFP, LAYERED, SODIUM, TITANATE
"""The commonest first."""
_BY_CELL = {"generic-lfp": LFP, "generic-nmc": LAYERED, "generic-nca": LAYERED}
# 12, 24 and 48 V batteries, and most cars.
_COMMON_STRINGS = (LFP, 4), (LFP, 8), (LFP, 15), (LFP, 16), (LAYERED, 96)
_COUNT_TOLERANCE = 0.03
_MOST_SWING = 1.5
_MOST_LASTING_C = 3.0
_LASTING_S = 60.0
_LASTING_LAYERED_S = 480.0  # power cells, as in aircraft, give far more for a minute or two
_DAY_S = 86_400.0
_GAP_INTERVALS = 5
_HOME_STRINGS = range(7, 18)
_LEAST_HOME_AH = 20.0
_NO_LEAD_ACID = "Lead-acid is not supported, and the SoC will be wrong."


class Stated(NamedTuple):
    """What the config or the options say of a pack."""

    cell: str
    """A name of the library. For a cell file, see `library_name`."""
    capacity_ah: float
    """The whole battery's."""
    series: int
    cell_min_v: float | None = None
    cell_max_v: float | None = None
    parallel: int = 1
    as_flags: bool = False
    """Remedies are worded as options of the command line, not as lines of the config."""

    def remedy(self, key: str, value: str | float) -> str:
        if self.as_flags:
            return f"give --{key.replace('_', '-')} {value}"
        return f'set {key} = "{value}"' if isinstance(value, str) else f"set {key} = {value}"


class Doubt(NamedTuple):
    event: str
    text: str


def plausible_v(model: CellModel) -> Range:
    """What decoding lets through. A library cell may be misnamed, so there it is any cell's."""
    return (stand_in("auto", 1.0) if model.library_name else model).plausible_v


def library_name(model: CellModel) -> str:
    """For a cell file, that of the chemistry which its own empty and full show."""
    return model.library_name or cell_for_limits("", model.voltage_min_v, model.voltage_max_v)


def cell_for_limits(cell: str, min_v: float | None, max_v: float | None) -> str:
    """That cell if the limits allow it, and otherwise the likeliest one that they do."""
    allowed = _with_limits(SUPPORTED, min_v, max_v)
    if cell == "auto" or _BY_CELL.get(cell) in allowed:
        return cell
    return allowed[0].cell if allowed else "auto"


def same_voltage_series(count: int, cell: str, other_cell: str) -> int:
    """How many of the other cell make a battery of this one's voltage."""
    if cell not in _BY_CELL or other_cell not in _BY_CELL:
        return count
    return max(round(count * _BY_CELL[cell].nominal_v / _BY_CELL[other_cell].nominal_v), 1)


def is_usual(cell: str, cell_v: float) -> bool:
    """If not, the voltage gives no ground to assume that cell."""
    return cell not in _BY_CELL or _within(cell_v, _BY_CELL[cell].usual_v)


def is_any_cell(cell_v: float) -> bool:
    return any(_within(cell_v, chemistry.working_v) for chemistry in (*SUPPORTED, LEAD_ACID))


def may_be_lead_acid(pack_v: float) -> bool:
    """It is the usual voltage of a 12, 24 or 48 V battery of that kind."""
    return any(_within(pack_v / count, LEAD_ACID.usual_v) for count in (6, 12, 24))


def likely_series(pack_v: float, among: Sequence[Chemistry] = (LAYERED, LFP)) -> int:
    """A common string that can have this voltage, or else the first chemistry's nearest count."""
    misses_v = {
        count: abs(pack_v / count - np.mean(chemistry.usual_v))
        for chemistry, count in _COMMON_STRINGS
        if chemistry in among and chemistry.usual_v[0] <= pack_v / count <= chemistry.working_v[1]
    }
    nearest = max(round(pack_v / float(np.mean(among[0].usual_v))), 1)
    return min(misses_v, key=misses_v.__getitem__, default=nearest)


def doubts(
    stated: Stated, cell_v: Trace = NO_TRACE, pack_v: Trace = NO_TRACE, current_a: Trace = NO_TRACE
) -> list[Doubt]:
    """At most one for the voltages and one for the capacity. Discharge is positive.

    `cell_v` has measured cells only, in any mix. Leave `pack_v` out if every cell is measured.
    """
    cell_v = _live(cell_v)
    pack_v = _live(pack_v)
    current_a = _known(current_a)
    is_measured = len(cell_v[1]) > 0
    level = _Level.of(
        cell_v if is_measured else (pack_v[0], pack_v[1] / stated.series),
        (current_a[0], current_a[1] / stated.capacity_ah),
    )
    found = (
        _doubt_limits(stated, level)
        or _doubt_voltage(stated, level, is_measured)
        or _doubt_count(stated, cell_v, pack_v),
        _doubt_capacity(stated, level, current_a),
    )
    return [doubt for doubt in found if doubt]


class _Level(NamedTuple):
    """A cell's median voltage: of all readings, and of those under discharge. NaN is not known."""

    typical_v: float
    loaded_v: float

    @classmethod
    def of(cls, cell_v: Trace, rate_c: Trace) -> "_Level":
        time_s, values_v = cell_v
        is_loaded = np.interp(time_s, *rate_c) > LOADED_C if len(rate_c[0]) else slice(0)
        return cls(_median(values_v), _median(values_v[is_loaded]))

    def suits(self, chemistry: Chemistry) -> bool:
        low_v, high_v = chemistry.working_v
        is_outside = self.typical_v < low_v or self.typical_v > high_v
        return not (is_outside or self.loaded_v > chemistry.most_loaded_v)


def _doubt_limits(stated: Stated, level: _Level) -> Doubt | None:
    limits_v = stated.cell_min_v, stated.cell_max_v
    shown = " and ".join(f"{limit_v:g} V" for limit_v in limits_v if limit_v)
    allowed = _with_limits(SUPPORTED, *limits_v)
    # Their limits overlap, but under discharge titanate stays above a full lead-acid cell.
    is_titanate = TITANATE in allowed and level.loaded_v > LEAD_ACID.most_loaded_v
    if stated.cell_max_v and _with_limits([LEAD_ACID], *limits_v) and not is_titanate:
        text = (
            f"Limits of {shown} are a lead-acid cell's. {_NO_LEAD_ACID} If the cells are lithium "
            f"titanate, {stated.remedy('cell_max_v', 2.7)}, or what their datasheet says."
        )
    elif not allowed:
        text = (
            f"No supported cell has limits of {shown}. They are of one cell, not of the battery: "
            "take them from the cell's datasheet."
        )
    elif (fitting := cell_for_limits(stated.cell, *limits_v)) != stated.cell:
        text = (
            f"The cell is set to {_BY_CELL[stated.cell].name}, but limits of {shown} are those of "
            f"{allowed[0].name}. Correct them, or {stated.remedy('cell', fitting)}."
        )
    else:
        return None
    return Doubt("chemistry_doubtful", text)


def _doubt_voltage(stated: Stated, level: _Level, is_measured: bool) -> Doubt | None:
    named = [_BY_CELL[stated.cell]] if stated.cell in _BY_CELL else SUPPORTED
    allowed = _with_limits(named, stated.cell_min_v, stated.cell_max_v)
    fitting = [chemistry for chemistry in allowed if level.suits(chemistry)]
    is_lead_like = _within(level.typical_v, LEAD_ACID.usual_v) and level.suits(LEAD_ACID)
    # Limits are the owner's word that a cell of 2 V is a nearly empty one of another kind.
    if fitting and (not is_lead_like or stated.cell_min_v or stated.cell_max_v):
        return None
    is_by_load = any(level._replace(loaded_v=math.nan).suits(each) for each in allowed)
    cell_v = level.loaded_v if is_by_load and not fitting else level.typical_v
    seen = f"{cell_v:.2f} V{' under discharge' * (is_by_load and not fitting)}"
    misfit = f"which does not fit {'any supported cell' if len(allowed) > 2 else allowed[0].name}"
    if is_lead_like and (is_measured or stated.series % 6 == 0):
        return Doubt(
            "chemistry_doubtful", f"The cells are at {seen}, as lead-acid's are. {_NO_LEAD_ACID}"
        )
    if not is_measured:
        pack_v = cell_v * stated.series
        count = likely_series(pack_v, allowed)
        return Doubt(
            "series_doubtful",
            f"{pack_v:.1f} V on {stated.series} cells in series is {seen} for each, "
            f"{'a nearly empty cell at best' if fitting else misfit}. "
            f"If the pack has {count}, {stated.remedy('series', count)}.",
        )
    others = [chemistry for chemistry in SUPPORTED if level.suits(chemistry)]
    remedy = "Check the voltage's signal and its scale."
    if others:
        limits = ", with that cell's limits" * bool(stated.cell_min_v or stated.cell_max_v)
        remedy = f"If they are {others[0].name}, {stated.remedy('cell', others[0].cell)}{limits}."
    return Doubt("chemistry_doubtful", f"The cells are at {seen}, {misfit}. {remedy}")


def _doubt_count(stated: Stated, cell_v: Trace, pack_v: Trace) -> Doubt | None:
    count = _median(pack_v[1]) / _median(cell_v[1])
    if not abs(count - stated.series) > max(_COUNT_TOLERANCE * stated.series, 0.5):
        return None
    return Doubt(
        "series_doubtful",
        f"{_median(pack_v[1]):.1f} V is the sum of {count:.1f} of these cells, not of "
        f"{stated.series}. To correct that, {stated.remedy('series', max(round(count), 1))}.",
    )


def _doubt_capacity(stated: Stated, level: _Level, current_a: Trace) -> Doubt | None:
    capacity_ah = stated.capacity_ah
    unnamed = LFP if _within(level.typical_v, LFP.usual_v) else LAYERED
    chemistry = _BY_CELL.get(stated.cell, unnamed)
    swing_ah, lasting_a = _use(current_a, _LASTING_S if chemistry is LFP else _LASTING_LAYERED_S)
    if swing_ah > _MOST_SWING * capacity_ah:
        reason = f"the battery took or gave {swing_ah:.3g} Ah in one go"
    elif lasting_a > _MOST_LASTING_C * capacity_ah:
        reason = f"its {lasting_a:.3g} A would empty that in {60 * capacity_ah / lasting_a:.0f} min"
    elif chemistry is LFP and stated.series in _HOME_STRINGS and capacity_ah < _LEAST_HOME_AH:
        reason = "few LFP batteries of this voltage are so small"
    else:
        return None
    text = f"The whole battery's capacity is set to {capacity_ah:g} Ah, but {reason}."
    converted_ah = round(
        1000 * capacity_ah / (stated.series * chemistry.nominal_v) / stated.parallel
    )
    if stated.series > 1 and converted_ah * stated.parallel > max(capacity_ah, swing_ah / 2):
        text += f" If {capacity_ah:g} is in kWh, {stated.remedy('capacity_ah', converted_ah)}."
    return Doubt("capacity_doubtful", f"{text} Count all cells in parallel, and check the current.")


def _use(current_a: Trace, lasting_s: float) -> tuple[float, float]:
    """The widest swing of the charge within a day, and the highest mean current over that time.

    Neither spans a gap, in which the battery may have been charged.
    """
    time_s, values_a = current_a
    if len(time_s) < 3:
        return 0.0, 0.0
    intervals_s = np.diff(time_s)
    is_gap = intervals_s > _GAP_INTERVALS * _median(intervals_s[intervals_s > 0])
    charge_as = np.append(0, np.cumsum(np.where(is_gap, 0, values_a[:-1] * intervals_s)))
    starts = np.flatnonzero(np.append(True, is_gap | (np.diff(time_s // _DAY_S) > 0)))
    swing_as = np.maximum.reduceat(charge_as, starts) - np.minimum.reduceat(charge_as, starts)
    lasting_as = np.interp(time_s + lasting_s, time_s, charge_as) - charge_as
    return float(swing_as.max()) / 3600, float(np.abs(lasting_as).max()) / lasting_s


def _with_limits(
    among: Sequence[Chemistry], min_v: float | None, max_v: float | None
) -> list[Chemistry]:
    return [
        chemistry
        for chemistry in among
        if min_v is None or _within(min_v, chemistry.min_limit_v)
        if max_v is None or _within(max_v, chemistry.max_limit_v)
    ]


def _within(value: float, bounds: Range) -> bool:
    return bounds[0] <= value <= bounds[1]


def _median(values: Floats) -> float:
    return float(np.median(values)) if len(values) else math.nan


def _known(trace: Trace) -> Trace:
    is_known = np.isfinite(trace[1])
    return trace[0][is_known], trace[1][is_known]


def _live(voltage_v: Trace) -> Trace:
    """Without what an open contactor or an empty slot reads: far less than the rest."""
    time_s, values_v = _known(voltage_v)
    is_live = values_v > max(0.7 * np.percentile(values_v, 90), 0.5) if len(values_v) else slice(0)
    return time_s[is_live], values_v[is_live]
