"""The learn stage: estimates in; now and then, a better cell model out.

It keeps the recent rows, sends a lesson to the learner when there is enough that is new, and
hands on the result once it has come.
"""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
from gateway.cell.prior import Prior
from gateway.cell.uncertain_model import UncertainModel
from gateway.estimation.estimate import Estimate
from gateway.estimation.tracking.bank import Bank
from gateway.estimation.tracking.lead import Lead
from gateway.learning.history import History
from gateway.learning.lesson import Lesson, Outcome
from gateway.values.interval import Interval, columns_of

Teacher = Callable[[Lesson], "Future[Outcome | None]"]
"""Runs the learner. Its result is None if the fit failed."""

# In capacities moved, either way. Fits grow rarer as the history grows longer.
_FIRST_FIT, _GROWTH, _MOST_BETWEEN_FITS = 0.25, 0.6, 40.0
_LEAST_BETWEEN_FITS, _EARLY, _TRIP_GAP_S, _WEEK_S = 0.15, 3.0, 3600.0, 7 * 86_400.0
_NEW_RANGE_SOC, _SURE_SOC = 0.08, 0.05
_LEAST_ROWS = 30
_PLACED_SIGMA, _MOST_MOVED_UNPLACED = 0.08, 1.5


class Adoption(NamedTuple):
    knowledge: UncertainModel
    bank: Bank | None
    rows_since: list[Interval[float]]


class Memory(NamedTuple):
    """What is kept in the state folder, or what of it is new."""

    rows: Floats
    taken_back: int = 0
    """Rows that were handed over before these, and have proved false since."""
    knowledge: UncertainModel | None = None


class FitScheduler:
    def __init__(self, prior: Prior) -> None:
        self._prior, self._capacity_ah = prior, prior.knowledge.model.capacity_ah
        self.teacher: Teacher | None = None
        self._history = History(self._capacity_ah)
        self._asked: tuple[Future[Outcome | None], float] | None = None
        self._rows_since: list[Interval[float]] = []
        self._unsaved: UncertainModel | None = None
        # Since the pack was first seen, and at the last lesson.
        self._moved = self._tried_moved = self._fitted_moved = self._untried_s = 0.0
        # The range of the last lesson, and the highest SoC since.
        self._lowest_soc, self._highest_soc, self._peak_soc = -math.inf, math.inf, 0.0

    def take(self, estimate: Estimate) -> Adoption | None:
        lead = estimate.lead
        if estimate.distrusted_s is not None:
            self._history.take_back(estimate.distrusted_s)
            self._asked = None
        if lead is not None and lead.row is not None:
            self._history.add(lead.row)
            self._rows_since += [lead.row] * bool(self._asked)
            self._moved += abs(lead.row.charge_as) / 3600 / self._capacity_ah
            self._untried_s += lead.row.elapsed_s
            if lead.row.soc_sigma < _SURE_SOC:
                self._peak_soc = max(self._peak_soc, lead.row.soc)
            if self.teacher and not self._asked and self._is_due(lead.row):
                self._ask(self.teacher, lead)
        if not self._asked or not self._asked[0].done():
            return None
        outcome, moved, self._asked = self._asked[0].result(), self._asked[1], None
        if outcome is None or not outcome.is_better:
            return None
        self._fitted_moved, self._unsaved = moved, outcome.knowledge
        return Adoption(outcome.knowledge, outcome.bank, self._rows_since)

    def _is_due(self, row: Interval[float]) -> bool:
        new = self._moved - self._tried_moved
        if new < _LEAST_BETWEEN_FITS or len(self._history) < _LEAST_ROWS:
            return False
        # A fit settles on one place on a plateau, where the tracker rightly keeps several open.
        if row.soc_sigma > _PLACED_SIGMA and self._moved < _MOST_MOVED_UNPLACED:
            return False
        return (
            new > min(max(_FIRST_FIT, _GROWTH * self._tried_moved), _MOST_BETWEEN_FITS)
            or row.soc < self._lowest_soc - _NEW_RANGE_SOC
            # A new top is usually reached out of sight, and shows its curve only on the way down.
            or max(row.soc, self._highest_soc) < self._peak_soc - _NEW_RANGE_SOC
            or (row.gap_s > _TRIP_GAP_S and self._tried_moved < _EARLY)
            or (self._untried_s > _WEEK_S and new > 1)
        )

    def _ask(self, teacher: Teacher, lead: Lead) -> None:
        rows = self._history.for_lesson()
        columns = columns_of(rows)
        moved_after = np.abs(columns.charge_as[::-1]).cumsum() / 3600 / self._capacity_ah
        new_rows = int(moved_after.searchsorted(self._moved - self._fitted_moved)) + 1
        families = self._prior.likeliest_first(lead.family)
        lesson = Lesson(
            rows, new_rows, self._prior.knowledge, families, lead.knowledge, lead.capacity_ah
        )
        seen = np.append(columns.soc[columns.soc_sigma < _SURE_SOC], columns.soc[-1])
        self._lowest_soc, self._highest_soc, self._peak_soc = seen.min(), seen.max(), 0.0
        self._tried_moved, self._untried_s, self._rows_since = self._moved, 0.0, []
        self._asked = teacher(lesson), self._moved

    def hand_over(self) -> Memory:
        """What is new since the last call."""
        knowledge, self._unsaved = self._unsaved, None
        return Memory(*self._history.hand_over(), knowledge)

    def take_back(self, memory: Memory) -> None:
        """Without a model, the rows call for a lesson at once."""
        self._history.restore(memory.rows)
        columns = columns_of(memory.rows)
        moved = np.abs(columns.charge_as) / 3600 / self._capacity_ah
        self._moved = float(moved.sum())
        if memory.knowledge is not None:
            self._lowest_soc, self._highest_soc = memory.knowledge.seen_soc

    def save(self) -> dict[str, Floats]:
        since = self._moved - self._tried_moved, self._moved - self._fitted_moved
        return {"tutor": np.array([*since, self._untried_s, self._lowest_soc])}

    def restore(self, arrays: dict[str, Floats]) -> None:
        if "tutor" in arrays and self._lowest_soc > -math.inf:
            untried, unfitted, self._untried_s, self._lowest_soc = arrays["tutor"].tolist()
            self._tried_moved, self._fitted_moved = self._moved - untried, self._moved - unfitted
