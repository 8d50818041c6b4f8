"""What the learner is given, and what it gives back. Both can be sent between processes."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.cell.chemistry import Family
from gateway.cell.knowledge import Knowledge
from gateway.estimation.tracking.rows import Row


class Lesson(NamedTuple):
    rows: Floats
    """(row, field of `Row`), oldest first."""
    new_rows: int
    """How many of the last rows the model in use was not fitted on."""
    base: Knowledge
    """As configured. Every fit starts from it, so that no error is handed down."""
    families: list[Family]
    """Likeliest first."""
    in_use: Knowledge
    capacity_ah: float
    """As now estimated."""


class Outcome(NamedTuple):
    knowledge: Knowledge | None
    """None if it predicts no better than the model in use."""
    soc: float
    """At the lesson's last row, on the new model's axis."""
    soc_sigma: float
    hysteresis: float
    error_v: float
    """RMS, on the rows that were kept from the fit."""


def thinned(rows: Floats, capacity_ah: float, step_soc: float) -> Floats:
    """Neighbouring rows become one, for each `step_soc` moved or each quarter of an hour."""
    columns: Row[Floats] = Row._make(rows.T)
    progress = np.abs(columns.charge_as) / (3600 * capacity_ah * step_soc) + columns.elapsed_s / 900
    apart = (columns.gap_s > 0) | (np.diff(columns.full, prepend=np.inf) != 0)
    apart |= np.diff(columns.current_a, prepend=0) ** 2 > (0.5 * capacity_ah) ** 2
    apart |= np.roll(columns.gap_s > 0, 1)
    starts = np.flatnonzero(apart | (np.diff(progress.cumsum() // 1, prepend=-1) > 0))
    totals = slice(Row._fields.index("elapsed_s"), Row._fields.index("gap_s") + 1)
    summed = rows.copy()
    summed[:, totals] = rows[:, totals].cumsum(axis=0)
    means = np.add.reduceat(summed, starts) / np.diff(starts, append=len(rows))[:, None]
    means[:, totals] = np.diff(means[:, totals], axis=0, prepend=0)
    means[:, totals.stop - 1] = columns.gap_s[starts]
    return np.asarray(means)
