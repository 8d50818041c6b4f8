"""Which rows of a history get an estimator step. Rests and steady loads need few."""

import numpy as np

from gateway.core.arrays import Bools, Floats
from gateway.inputs.tables.history.reader import Rows

_SHORTEST_STEP_S = 1.0
LONGEST_STEP_S = 300.0
# A step is taken once any of these has changed by so much since the last.
_CURRENT_C = 0.1
_CHARGE_SHARE = 0.01
_VOLTAGE_V = 0.02
# Just after a gap, the estimate depends most on each reading.
_ROWS_AFTER_GAP = 10
_ROWS_SEARCHED = 600


def stepped_rows(history: Rows, capacity_ah: float, step_s: float | None, start_s: float) -> Bools:
    """One row in each `step_s` from `start_s`, or with none wherever something happens."""
    time_s = history.time_s
    edges = history.gap_after | np.append(True, history.gap_after[:-1])
    edges[-1] = True
    if step_s is not None:
        slots = np.floor((time_s - start_s) / step_s + 1e-3)
        return np.asarray(edges | (np.diff(slots, prepend=-1) > 0))

    current_c = history.current_a / capacity_ah
    moved = np.append(0, np.cumsum(np.abs(current_c[:-1]) * np.diff(time_s))) / 3600
    lowest_v, highest_v = _extremes_v(history.cells_v)
    # Scaled so that a change of one calls for a step.
    signals = np.column_stack(
        [
            time_s / LONGEST_STEP_S,
            moved / _CHARGE_SHARE,
            current_c / _CURRENT_C,
            lowest_v / _VOLTAGE_V,
            highest_v / _VOLTAGE_V,
        ]
    )
    wanted = edges.copy()
    for first in np.flatnonzero(np.append(time_s[0] == start_s, history.gap_after[:-1])):
        wanted[first : first + _ROWS_AFTER_GAP] = True
    stepped: Bools = edges.copy()
    row = 0
    allowed = np.maximum(
        time_s.searchsorted(time_s + 0.9 * _SHORTEST_STEP_S), np.arange(1, len(time_s) + 1)
    )
    while (first := allowed.item(row)) < len(time_s):
        ahead = slice(first, first + _ROWS_SEARCHED)
        due = wanted[ahead] | (np.abs(signals[ahead] - signals[row]) >= 1).any(axis=1)
        row = first + (int(due.argmax()) if due.any() else len(due) - 1)
        # The filter spreads a change of current over its step, so that step is kept short.
        jumped = row > first and abs(current_c.item(row) - current_c.item(row - 1)) >= _CURRENT_C
        stepped[row - jumped : row + 1] = True
    return stepped


def _extremes_v(cells_v: list[Floats]) -> tuple[Floats, Floats]:
    """Zero in a row without a voltage, so that the next one with a voltage gets a step."""
    lowest_v = highest_v = np.full_like(cells_v[0], np.nan)
    for cell_v in cells_v:
        lowest_v = np.fmin(lowest_v, cell_v)
        highest_v = np.fmax(highest_v, cell_v)
    return np.nan_to_num(lowest_v), np.nan_to_num(highest_v)
