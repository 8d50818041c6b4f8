"""The learn stage: steps in; now and then, a better cell model out.

It keeps the recent intervals, asks the worker for a fit when there is enough that is new, and hands
on the result once it has come. Charge is counted in capacities moved, either way.
"""

import math
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.estimation.interval_terms import BLIND_SHARE, blind_share, is_blind
from gateway.core.estimation.tuning import Tuning
from gateway.core.learning.history import History
from gateway.core.learning.request import FitFailure, FitRequest, FitResult, Worker
from gateway.core.model.size import is_another_size
from gateway.core.values.estimate import MeanEstimate, Step
from gateway.core.values.findings import Verdict
from gateway.core.values.interval import Interval, columns_of, moved_soc
from gateway.core.values.part import Part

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


class Adoption(NamedTuple):
    result: FitResult
    since: list[Interval[float]]
    """The intervals that have come since the request."""


class Progress(NamedTuple):
    """How far the learning has come, for a restart."""

    teaching: float = math.inf
    """So many of the journal's last intervals describe the pack as it now is."""
    untried: float = math.inf
    """The charge since the last request, and since that of the model in use."""
    unfitted: float = math.inf
    untried_s: float = 0.0
    lowest_soc: float = math.nan
    """The range of the last request, and the highest SoC since."""
    highest_soc: float = math.nan
    peak_soc: float = 0.0

    def with_older(self, intervals: Floats, known_count: int) -> "Progress":
        """The journal had so many, and has gained these, which no fit has seen."""
        if self.teaching < known_count:
            return self  # They are from before the pack was changed.
        return Progress(self.teaching + len(intervals))


class _Asked(NamedTuple):
    answer: "Future[FitResult | FitFailure]"
    moved: float


class FitScheduler(Part):
    def __init__(self, capacity_ah: float, tuning: Tuning) -> None:
        self.history = History(capacity_ah)
        self._tuning = tuning
        self._asked: _Asked | None = None
        self._since: list[Interval[float]] = []
        self._most_fitted = math.inf
        self._begin()

    def _begin(self) -> None:
        self._moved = 0.0
        """Since the history began; then the same at the last request, and at the model's."""
        self._tried_moved = 0.0
        self._fitted_moved = 0.0
        self._untried_s = 0.0
        self._lowest_soc = -math.inf
        self._highest_soc = math.inf
        self._peak_soc = 0.0

    @classmethod
    def resumed(
        cls, intervals: Floats, progress: Progress | None, mean: MeanEstimate, tuning: Tuning
    ) -> "FitScheduler":
        """With no learned model, a journal calls for a fit at once, unless the last was refused."""
        capacity_ah = mean.prior.model.cell.capacity_ah
        scheduler = cls(capacity_ah, tuning)
        known = progress or Progress()
        intervals = intervals[len(intervals) - int(min(known.teaching, len(intervals))) :]
        scheduler.history.extend(intervals, follows_on=progress is not None)
        moved = float(moved_soc(columns_of(intervals), capacity_ah).sum())
        scheduler._moved = moved
        if mean.model.source == "learned":
            scheduler._lowest_soc, scheduler._highest_soc = mean.model.seen_soc
        elif known.unfitted < moved - _FIRST_FIT:
            return scheduler
        scheduler._tried_moved = max(moved - known.untried, 0)
        scheduler._fitted_moved = max(moved - known.unfitted, 0)
        scheduler._untried_s = known.untried_s
        scheduler._peak_soc = known.peak_soc
        if not math.isnan(known.lowest_soc):
            scheduler._lowest_soc = known.lowest_soc
        if not math.isnan(known.highest_soc):
            scheduler._highest_soc = known.highest_soc
        return scheduler

    @property
    def progress(self) -> Progress:
        # A fit that is still running would be lost with the process, so it does not count as tried.
        tried_moved = self._fitted_moved if self._asked else self._tried_moved
        return Progress(
            self.history.count,
            self._moved - tried_moved,
            self._moved - self._fitted_moved,
            self._untried_s,
            self._lowest_soc,
            self._highest_soc,
            self._peak_soc,
        )

    def take(self, step: Step, worker: Worker | None) -> Adoption | FitFailure | None:
        mean = step.estimate.mean
        if mean is None:
            return None
        if step.rewound_to_s is not None:
            self.history.take_back(step.rewound_to_s)
            self._asked = None
            if step.rewound_to_s == -math.inf:
                self._begin()
        elif step.interval is not None:
            self._add(step.interval, mean)
            if worker and not self._asked and self._is_due(step.interval, mean):
                request = self._request(mean)
                if _has_enough_to_fit(request.intervals, self.history.capacity_ah):
                    self._asked = _Asked(worker(request), self._moved)
        if self._asked and self._asked.answer.done():
            return self._answered(self._asked, mean)
        return None

    def _add(self, interval: Interval[float], mean: MeanEstimate) -> None:
        capacity_ah = mean.prior.model.cell.capacity_ah
        self.history.capacity_ah = capacity_ah
        self.history.add(interval)
        if self._asked:
            self._since.append(interval)
        if not is_blind(interval, capacity_ah):
            self._moved += moved_soc(interval, capacity_ah)
        self._untried_s += interval.elapsed_s
        if interval.soc_sigma < _SURE_SOC:
            self._peak_soc = max(self._peak_soc, interval.soc)

    def _answered(self, asked: _Asked, mean: MeanEstimate) -> Adoption | FitFailure | None:
        self._asked = None
        result = asked.answer.result()
        if isinstance(result, FitFailure):
            if not result.is_numerical:
                tried = min(self._most_fitted, len(self.history))
                self._most_fitted = max(tried // 2, _FEWEST_FITTED)
            return result
        if not result.is_better:
            return None
        self._fitted_moved = asked.moved
        share = result.model.cell.capacity_ah / mean.model.cell.capacity_ah
        if is_another_size(share):
            # What has been moved and seen so far was measured on another axis.
            self._moved /= share
            self._tried_moved /= share
            self._fitted_moved /= share
            self._lowest_soc, self._highest_soc = result.model.seen_soc
        return Adoption(result, self._since)

    def _is_due(self, interval: Interval[float], mean: MeanEstimate) -> bool:
        new = self._moved - self._tried_moved
        if new < _LEAST_BETWEEN_FITS or len(self.history) < _LEAST_INTERVALS:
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
        table = self.history.for_fit()
        table = table[-int(min(self._most_fitted, len(table))) :]
        columns = columns_of(table)
        base = mean.prior.model
        if mean.prior.setup.size != 1:  # With no nameplate to go by, the filter knows best.
            base = base.scaled(mean.capacity_ah / base.cell.capacity_ah, mean.capacity_sigma)
        moved_after = np.abs(columns.charge_as[::-1]).cumsum() / 3600 / base.cell.capacity_ah
        new_count = int(moved_after.searchsorted(self._moved - self._fitted_moved)) + 1
        seen = np.append(columns.soc[columns.soc_sigma < _SURE_SOC], columns.soc[-1])
        self._lowest_soc = seen.min()
        self._highest_soc = seen.max()
        self._peak_soc = 0.0
        self._tried_moved = self._moved
        self._untried_s = 0.0
        self._since = []
        families = mean.prior.likeliest_first(mean.curve.family)
        return FitRequest(
            table, new_count, base, families, mean.model, mean.capacity_ah, self._tuning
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
