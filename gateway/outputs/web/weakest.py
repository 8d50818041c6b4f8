"""Answers which cell is the weakest, and whether it is getting worse."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, middle
from gateway.core.values.events import EVENTS, urgency_of
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.incidents import Incident
from gateway.outputs.web.wording import Answer, span, times

_QUESTION = "Which cell is weakest?"
_DAY_S = 86_400.0
_WEEK_S = 7 * 86_400.0
_LEAST_SPAN_S = _DAY_S
_LONGEST_SPAN_S = 90 * _DAY_S
_LEAST_ROWS = 12
# At first the estimates themselves are settling, which would look like a change in the cell.
_SETTLING_SHARE = 0.25
_LEAST_SOC_CHANGE_PCT = 1.0
_LEAST_RESISTANCE_CHANGE_PCT = 10.0
_SCATTERS = 2.0
# A new cell model can move a large lag by this share of itself.
_LEAST_SHARE = 0.3
_MOST_NAMED = 4
# A quarter of the difference that the heat map draws in full colour.
_VISIBLE_PCT = 2.5
_BEHIND_PCT = 5.0
_VOLTAGE_LIMITS = ("voltage_low", "voltage_high")


class _Trend(NamedTuple):
    worsening_pct: float
    """Over the span; 0 if there is none, or it is lost in the scatter."""
    span_s: float


def notable_cell(charts: PackCharts) -> int | None:
    """The one that the answer is about."""
    return past.cell if (past := _past_limit(charts)) else _weakest_cell(charts)


def _past_limit(charts: PackCharts) -> Incident | None:
    if charts.latest.get("state", {}).get("basis") != "cells":
        return None
    active = (entry for entry in charts.incidents.listed() if entry.active)
    return next((entry for entry in active if entry.event in _VOLTAGE_LIMITS), None)


def _weakest_cell(charts: PackCharts) -> int | None:
    """Counted from 1: of the cells that an event names, if any, the one that runs out first.

    A cell that leaks comes before any other.
    """
    first_out: int | None = charts.latest.get("health", {}).get("limiting_cell")
    weak = [incident for incident in named(charts) if incident.cell]
    leaking = [each for each in weak if each.event == "self_discharge_high" and each.active]
    cells = [incident.cell for incident in leaking or weak if incident.cell]
    if not cells or first_out in cells:
        return first_out
    return min(cells, key=lambda cell: np.nan_to_num(_soc_gap_pct(charts, cell)))


def answer(charts: PackCharts) -> Answer:
    if past := _past_limit(charts):
        details = [past.text, EVENTS[past.event].remedy]
        return Answer(_QUESTION, "act", f"Cell {past.cell} is past a limit", details)
    if (cell := _weakest_cell(charts)) is None:
        if charts.latest.get("state", {}).get("basis", "cells") == "cells":
            return Answer(_QUESTION, "note", "Not known yet", ["No cell has been read so far."])
        reason = "This pack does not report each cell's voltage, so they cannot be told apart."
        return Answer(_QUESTION, "note", "The cells are not visible", [reason])
    weak = named(charts)
    own = [incident.event for incident in weak if incident.cell == cell]
    course, is_worse = _course(charts, cell, by_resistance=own == ["resistance_high"])
    details = [_standing(charts, cell), course]
    if not own and not is_worse:
        return _without_warning(charts, details)
    if passed := [entry for entry in weak if entry.cell == cell and not entry.active]:
        details.append(f"It has stood out {times(passed[0].count)}.")
    details += [EVENTS[event].remedy for event in sorted(own, key=urgency_of)[:1]]
    if others := sorted({incident.cell for incident in weak if incident.cell} - {cell}):
        details.append(f"Also weak: {'cells' if len(others) > 1 else 'cell'} {_listed(others)}.")
    if low := sorted(_showing(charts, -1).keys() - {cell, *others}):
        details.append(f"{_running(low, 'low')} too, with no warning.")
    headline = f"Cell {cell}" + ", and it is getting worse" * is_worse
    return Answer(_QUESTION, "act" if own else "note", headline, details)


def _listed(cells: list[int]) -> str:
    *first, last = [*map(str, cells[:_MOST_NAMED]), *["more"] * (len(cells) > _MOST_NAMED)]
    return f"{', '.join(first)} and {last}" if first else last


def _showing(charts: PackCharts, sign: int) -> dict[int, float]:
    """The cells whose rows show in the heat map, on that side, for a tenth of the history."""
    soc_pct = charts.cell_history("soc_pct")[1]
    soc_pct = soc_pct[np.isfinite(soc_pct).any(axis=1)]
    if len(soc_pct) < _LEAST_ROWS:
        return {}
    gap_pct = np.nan_to_num(soc_pct - np.nanmedian(soc_pct, axis=1, keepdims=True))
    often_pct = np.quantile(sign * gap_pct, 0.9, axis=0).tolist()
    return {cell: gap for cell, gap in enumerate(often_pct, 1) if gap >= _VISIBLE_PCT}


def _running(cells: list[int], side: str) -> str:
    who = ("Cells {} run" if len(cells) > 1 else "Cell {} runs").format(_listed(cells))
    return f"{who} {side} at times"


def _without_warning(charts: PackCharts, details: list[str]) -> Answer:
    for side, sign in (("low", -1), ("high", 1)):
        if gaps := _showing(charts, sign):
            shown = f"The heat map shows {max(gaps.values()):.0f} points from the median at times."
            told = [f"{shown} No warning holds now.", *details]
            return Answer(_QUESTION, "note", _running([*gaps], side), told)
    return Answer(_QUESTION, "good", "No cell stands out", details)


def named(charts: PackCharts) -> list[Incident]:
    """A small cell is level with the others at each full charge, so its event comes and goes.

    It also ends when other cells begin to fall behind as well.
    """
    recent_s = charts.latest.get("state", {}).get("time", 0) - _WEEK_S

    def recurs(entry: Incident) -> bool:
        is_behind = entry.cell is not None and _soc_gap_pct(charts, entry.cell) < -_BEHIND_PCT
        return entry.count > 1 and (entry.last_s > recent_s or is_behind)

    listed = charts.incidents.listed()
    return [entry for entry in listed if entry.kind == "cell" and (entry.active or recurs(entry))]


def _against_median(values: Floats, cell: int) -> tuple[float, float]:
    """The cell's value, and the median cell's."""
    known = values[np.isfinite(values)]
    if cell > len(values) or not len(known):
        return math.nan, math.nan
    return values.item(cell - 1), middle(known)


def _now(payload: Mapping[str, object], field: str, cell: int) -> tuple[float, float]:
    return _against_median(np.array(payload.get(field, []), float), cell)


def _soc_gap_pct(charts: PackCharts, cell: int) -> float:
    own, median = _now(charts.latest.get("cells", {}), "soc_pct", cell)
    return own - median


def _standing(charts: PackCharts, cell: int) -> str:
    """From the present figures, since an event's text is as old as its start."""
    health = charts.latest.get("health", {})
    gap_pct = _soc_gap_pct(charts, cell)
    own = {incident.event for incident in named(charts) if incident.cell == cell}
    facts = []
    if abs(gap_pct) >= 0.05:
        facts.append(f"holds {abs(gap_pct):.1f} points {'less' if gap_pct < 0 else 'more'} charge")
    for event, field, noun in (
        ("capacity_low", "cell_capacity_pct", "capacity"),
        ("resistance_high", "cell_resistance_pct", "resistance"),
    ):
        value, median = _now(charts.latest.get("health", {}), field, cell)
        if event in own and median > 0 and not math.isnan(value):
            excess_pct = 100 * (value / median - 1)
            facts.append(
                f"has {abs(excess_pct):.0f} % {'more' if excess_pct > 0 else 'less'} {noun}"
            )
    if "self_discharge_high" in own:
        leak_pct, _ = _now(charts.latest.get("health", {}), "cell_self_discharge_pct_per_day", cell)
        facts += [f"loses {leak_pct:.1f} points a day more"] * (leak_pct > 0)
    subject = (
        f"Cell {cell} runs out first. It" if health.get("limiting_cell") == cell else f"Cell {cell}"
    )
    if not facts:
        return f"{subject} is level with the median cell."
    *first, last = facts
    return f"{subject} {', '.join(first)}{' and ' * bool(first)}{last} than the median cell."


def _course(charts: PackCharts, cell: int, by_resistance: bool) -> tuple[str, bool]:
    """A sentence on how the cell has changed, and whether that is for the worse."""
    if (trend := _trend(charts, cell, by_resistance)) is None:
        return "It takes a few days to tell whether it is getting worse.", False
    period = f"over the last {span(trend.span_s)}"
    if not trend.worsening_pct:
        return f"It has got no worse {period}.", False
    unit, unit_s = ("week", _WEEK_S) if trend.span_s >= _WEEK_S else ("day", _DAY_S)
    rate = trend.worsening_pct * unit_s / trend.span_s
    if by_resistance:
        return f"Its resistance has risen by {rate:.1f} % a {unit} {period}.", True
    return f"It has fallen behind by {rate:.1f} points a {unit} {period}.", True


def _trend(charts: PackCharts, cell: int, by_resistance: bool) -> _Trend | None:
    """Fits the cell's lag as a + b * SoC + c * time. A small cell shows in b, a worsening in c."""
    time_s, soc_pct = charts.cell_history("soc_pct")
    if len(time_s) < _LEAST_ROWS:
        return None
    own, median_soc_pct = np.array([_against_median(row, cell) for row in soc_pct]).T
    lag_pct = median_soc_pct - own
    least_pct = _LEAST_SOC_CHANGE_PCT
    if by_resistance:
        own, median = np.array(
            [_against_median(row, cell) for row in charts.cell_history("r0_ohm")[1]]
        ).T
        lag_pct = 100 * (own / median - 1)
        least_pct = _LEAST_RESISTANCE_CHANGE_PCT
    age_s = time_s[-1] - time_s
    used = np.isfinite(lag_pct + median_soc_pct)
    used &= age_s <= min((1 - _SETTLING_SHARE) * age_s[0], _LONGEST_SPAN_S)
    if used.sum() < _LEAST_ROWS or (span_s := float(np.ptp(age_s[used]))) < _LEAST_SPAN_S:
        return None
    terms = np.column_stack(
        [np.ones(used.sum()), median_soc_pct[used] / 100, -age_s[used] / span_s]
    )
    fitted = np.linalg.lstsq(terms, lag_pct[used])[0]
    scatter_pct = float((lag_pct[used] - terms @ fitted).std())
    least_pct = max(least_pct, _SCATTERS * scatter_pct, _LEAST_SHARE * float(lag_pct[used].mean()))
    return _Trend(fitted.item(2) if fitted[2] > least_pct else 0.0, span_s)
