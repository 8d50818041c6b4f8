"""The learn stage: steps in; now and then, a better cell model out.

It keeps the recent intervals, asks the worker for a fit when there is enough that is new, and hands
on the result once it has come.
"""

import math
from collections.abc import Mapping
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation.interval_terms import BLIND_SHARE, blind_share
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning.history import NO_INTERVALS, History
from gateway.core.learning.request import FitFailure, FitRequest, FitResult, Worker
from gateway.core.model.size import is_another_size
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.estimate import MeanEstimate, Step
from gateway.core.values.findings import Verdict
from gateway.core.values.interval import Interval, columns_of, moved_soc

# Charge is counted in capacities moved, either way.
_FIRST_FIT = 0.25
_GROWTH = 0.6  # fits grow rarer as the history grows longer
_MOST_BETWEEN_FITS = 40.0
_LEAST_BETWEEN_FITS = 0.15
_EARLY = 3.0  # until then, each trip is worth a fit
_TRIP_GAP_S = 3600.0
_WEEK_S = 7 * 86_400.0
_NEW_RANGE_SOC = 0.08
_SURE_SOC = 0.05  # sigma
_PLACED_SIGMA = 0.08
_MOST_MOVED_UNPLACED = 1.5
_LEAST_INTERVALS = 30
_FEWEST_FITTED = 300  # a machine that cannot fit so many cannot learn


class Memory(NamedTuple):
    """What is kept in the state folder, or what of it is new."""

    intervals: Floats = NO_INTERVALS
    taken_back: int = 0
    """So many of those that were handed on before these have proved false since."""
    model: tuple[UncertainModel, str] | None = None
    """With a description of the prior that it was learned from."""


class Adoption(NamedTuple):
    result: FitResult
    since: list[Interval[float]]
    """The intervals that have come since the request."""


class FitScheduler:
    def __init__(self, capacity_ah: float, tuning: Tuning) -> None:
        self.worker: Worker | None = None
        self._tuning, self._history = tuning, History(capacity_ah)
        self._asked: tuple[Future[FitResult | FitFailure], float] | None = None
        self._since: list[Interval[float]] = []
        self._most_fitted = math.inf
        self._saved_model: UncertainModel | None = None
        self._begin()

    def _begin(self) -> None:
        # Since the history began, at the last request, and at that of the model in use.
        self._moved = self._tried_moved = self._fitted_moved = self._untried_s = 0.0
        # The range of the last request, and the highest SoC since.
        self._lowest_soc, self._highest_soc, self._peak_soc = -math.inf, math.inf, 0.0

    def take(self, step: Step) -> Adoption | FitFailure | None:
        mean = step.estimate.mean
        if step.rewound_to_s is not None:
            self._history.take_back(step.rewound_to_s)
            self._asked = None
            if step.rewound_to_s == -math.inf:
                self._begin()
        elif mean is not None and (interval := mean.interval) is not None:
            self._history.capacity_ah = capacity_ah = mean.prior.model.cell.capacity_ah
            self._history.add(interval)
            self._since += [interval] * bool(self._asked)
            if blind_share(interval, capacity_ah) <= BLIND_SHARE:
                self._moved += moved_soc(interval, capacity_ah)
            self._untried_s += interval.elapsed_s
            if interval.soc_sigma < _SURE_SOC:
                self._peak_soc = max(self._peak_soc, interval.soc)
            if self.worker and not self._asked and self._is_due(interval, mean):
                request = self._request(mean)
                if _has_enough_to_fit(request.intervals, capacity_ah):
                    self._asked = self.worker(request), self._moved
        if not self._asked or not self._asked[0].done():
            return None
        result, moved, self._asked = self._asked[0].result(), self._asked[1], None
        if isinstance(result, FitFailure):
            if not result.is_numerical:
                tried = min(self._most_fitted, len(self._history))
                self._most_fitted = max(tried // 2, _FEWEST_FITTED)
            return result
        if not result.is_better:
            return None
        self._fitted_moved = moved
        if mean and is_another_size(
            share := result.model.cell.capacity_ah / mean.model.cell.capacity_ah
        ):
            # What has been moved and seen so far was measured on another axis.
            self._moved, self._tried_moved, self._fitted_moved = (
                each / share for each in (self._moved, self._tried_moved, moved)
            )
            self._lowest_soc, self._highest_soc = result.model.seen_soc
        return Adoption(result, self._since)

    def _is_due(self, interval: Interval[float], mean: MeanEstimate) -> bool:
        new = self._moved - self._tried_moved
        if new < _LEAST_BETWEEN_FITS or len(self._history) < _LEAST_INTERVALS:
            return False
        # A fit settles on one place on a plateau, where the filter rightly keeps several open.
        if interval.soc_sigma > _PLACED_SIGMA and self._moved < _MOST_MOVED_UNPLACED:
            return False
        if mean.chemistry_is_open:
            return False
        # Until a change of capacity is settled, a fit would mix the pack before with that after.
        if mean.may_have_resized:
            return False
        # A lab's model, or one learned at another size, has a better curve than one cycle gives.
        if mean.model.source != "library" and not self._tried_moved and self._moved < _EARLY:
            return False
        return (
            new > min(max(_FIRST_FIT, _GROWTH * self._tried_moved), _MOST_BETWEEN_FITS)
            or interval.soc < self._lowest_soc - _NEW_RANGE_SOC
            # A new top is usually reached out of sight, and shows its curve only on the way down.
            or max(interval.soc, self._highest_soc) < self._peak_soc - _NEW_RANGE_SOC
            or (interval.gap_s > _TRIP_GAP_S and self._tried_moved < _EARLY)
            or (self._untried_s > _WEEK_S and new > 1)
        )

    def _request(self, mean: MeanEstimate) -> FitRequest:
        table = self._history.for_fit()
        table = table[-int(min(self._most_fitted, len(table))) :]
        columns, base = columns_of(table), mean.prior.model
        if mean.prior.setup.size != 1:  # With no nameplate to go by, the filter knows best.
            base = base.scaled(mean.capacity_ah / base.cell.capacity_ah, mean.capacity_sigma)
        moved_after = np.abs(columns.charge_as[::-1]).cumsum() / 3600 / base.cell.capacity_ah
        new_count = int(moved_after.searchsorted(self._moved - self._fitted_moved)) + 1
        seen = np.append(columns.soc[columns.soc_sigma < _SURE_SOC], columns.soc[-1])
        self._lowest_soc, self._highest_soc, self._peak_soc = seen.min(), seen.max(), 0.0
        self._tried_moved, self._untried_s, self._since = self._moved, 0.0, []
        families = mean.prior.likeliest_first(mean.curve.family)
        return FitRequest(
            table, new_count, base, families, mean.model, mean.capacity_ah, self._tuning
        )

    def unsaved(self, mean: MeanEstimate | None) -> Memory:
        """What is new since the last call. Any model replaces a stored one, learned or not."""
        memory = Memory(*self._history.unsaved())
        if mean is None or mean.model is self._saved_model:
            return memory
        before, self._saved_model = self._saved_model, mean.model
        is_news = mean.model.source == "learned" or (before and before.source == "learned")
        return (
            memory._replace(model=(mean.model, mean.prior.describes(mean.model)))
            if is_news
            else memory
        )

    def save(self) -> dict[str, Floats]:
        # A fit that is still running would be lost with the process, so it does not count as tried.
        tried_moved = self._fitted_moved if self._asked else self._tried_moved
        since = self._moved - tried_moved, self._moved - self._fitted_moved
        return {
            "fits": np.array(
                [*since, self._untried_s, self._lowest_soc, self._highest_soc, self._peak_soc]
            ),
            "intervals_that_teach": np.array(self._history.count),
        }

    def restore(
        self, memory: Memory, arrays: Mapping[str, Floats], mean: MeanEstimate, is_valid: bool
    ) -> None:
        """With no learned model, a journal calls for a fit at once, unless the last was refused."""
        intervals, self._saved_model = memory.intervals, memory.model[0] if memory.model else None
        count = min(float(arrays.get("intervals_that_teach", math.inf)), len(intervals)) * is_valid
        intervals = intervals[len(intervals) - int(count) :]
        self._history.capacity_ah = capacity_ah = mean.prior.model.cell.capacity_ah
        self._history.restore(intervals, is_resumed="fits" in arrays)
        self._moved = float(np.abs(columns_of(intervals).charge_as).sum()) / 3600 / capacity_ah
        is_learned = mean.model.source == "learned"
        if is_learned:
            self._lowest_soc, self._highest_soc = mean.model.seen_soc
        stored = arrays.get("fits", arrays.get("tutor"))
        if (
            stored is not None
            and is_valid
            and (is_learned or stored[1] >= self._moved - _FIRST_FIT)
        ):
            untried, unfitted, self._untried_s, self._lowest_soc, *more = stored.tolist()
            self._highest_soc, self._peak_soc = more or (self._highest_soc, 0.0)
            self._tried_moved, self._fitted_moved = (
                max(self._moved - x, 0) for x in (untried, unfitted)
            )


def _has_enough_to_fit(intervals: Floats, capacity_ah: float) -> bool:
    """A rewind can leave only voltages that were read under an unknown current."""
    is_seen = blind_share(columns_of(intervals), capacity_ah) <= BLIND_SHARE
    return int(np.count_nonzero(is_seen[1:] & is_seen[:-1])) >= _LEAST_INTERVALS // 2


def verdict_on(outcome: Adoption | FitFailure) -> Verdict:
    """Whether this machine keeps up with the learning."""
    if isinstance(outcome, FitFailure) and not outcome.is_numerical:
        text = f"A fit could not finish here: {outcome.reason}. The next takes less history."
        return Verdict("learning_behind", True, text)
    return Verdict("learning_behind", False)
