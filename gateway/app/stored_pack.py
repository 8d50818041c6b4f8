"""What the store holds of one pack, read for the config that the pack now has."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gateway.core import restart
from gateway.core.arrays import Floats
from gateway.core.estimation.bar_delta import BarDelta
from gateway.core.estimation.kalman import Gaussian
from gateway.core.estimation.pack import PackEstimator
from gateway.core.estimation.restart import EarlierStates, correction
from gateway.core.learning.scheduler import Progress
from gateway.core.model.cell import Uncertainty
from gateway.core.pipeline import Model
from gateway.core.restart import Kept, Learned
from gateway.core.values.description import is_same_battery
from gateway.core.values.interval import columns_of
from gateway.core.values.spans import inside, joined
from gateway.store import codec, journal
from gateway.store.migrations import checkpoints as older
from gateway.store.records import Checkpoint, StoredModel
from gateway.store.shelf import INTERVALS_READ, Changes, Shelf
from gateway.store.store import Store

_LONGEST_INTERVAL_S = 300.0
_ROUNDING_S = 0.5


class Found(NamedTuple):
    identity: str
    """As stored."""
    checkpoint: Checkpoint


class StoredPack:
    def __init__(self, store: Store, model: Model) -> None:
        self._model = model
        self._shelf = Shelf(store, model.pack.name)
        self.learned = Learned(self._shelf.intervals(), self._shelf.record(StoredModel))
        self.newest: Found | None = None
        """Its totals and `seq` go on, whichever pack it describes."""
        self.own: Found | None = None
        """The newest that describes this pack."""
        try:
            self._find(self._shelf.checkpoints())
        except ValueError:
            store.copy_aside()
        self.resumable = self._resumable()

    def _resumable(self) -> Checkpoint | None:
        """A battery that was last seen through other sensors, as in a history, keeps that SoC."""
        own = self.own.checkpoint if self.own else None
        if own and not restart.suits(self._model, own.kept):
            own = None
        if self.newest and self.newest is not self.own:
            identity, newest = self.newest
            is_same = is_same_battery(older.without_capacity(identity), self._model.pack.identity)
            if is_same and newest.kept.estimator and restart.suits(self._model, newest.kept):
                kept = restart.seen_by_other_sensors(self._model, newest.kept, own and own.kept)
                return newest._replace(kept=kept)
        return own

    @property
    def is_corrected(self) -> bool:
        """The config describes the pack otherwise than its checkpoint does."""
        if self.resumable is None:
            return True
        estimator = self.resumable.kept.estimator
        return estimator is not None and correction(self._model.pack, estimator) != 1

    def undo_from(self, first_s: float) -> Changes:
        """Gives up the checkpoint, with its totals, and the journal from that time on."""
        intervals = self.learned.intervals
        kept = intervals[: np.count_nonzero(np.maximum.accumulate(intervals[:, 0]) < first_s)]
        self.learned = self.learned._replace(intervals=kept)
        self.own = None
        self.newest = None
        self.resumable = None
        return Changes(len(intervals) - len(kept))

    def take_in(self, past: Changes, seen: Floats) -> Changes:
        """What a run over older data has learned. Its model serves until there is a better one."""
        assert self.resumable is not None
        known = self.learned.intervals
        new = past.intervals[~inside(seen, past.intervals[:, 0])]
        if len(known) >= INTERVALS_READ:
            new = new[new[:, 0] > known[0, 0]]
        if not len(new):
            return Changes(days=past.days)
        merged, first = journal.merged(known, new)
        model = None if self.learned.model else past.model
        self.learned = Learned(merged, self.learned.model or model)
        kept = self.resumable.kept
        progress = (kept.progress or Progress()).with_older(new, len(known))
        self.resumable = self.resumable._replace(kept=kept._replace(progress=progress))
        return Changes(len(known) - first, merged[first:], model, days=past.days)

    def earlier(self, kept: Kept) -> EarlierStates | None:
        """Without them, a rewind goes back only to this restart."""
        if self.own and kept.estimator is self.own.checkpoint.kept.estimator:
            blob = self._shelf.earlier(self.own.identity)
            with suppress(ValueError):
                if blob and older.is_older(blob):
                    return older.earlier_states(blob)
                return codec.from_bytes(EarlierStates, blob) if blob else None
        return None

    def journal_spans(self, until_s: float) -> Floats:
        """When the pack was seen, up to that time, be it by the daemon or an earlier release."""
        rows = columns_of(self.learned.intervals)
        first_s = np.where(rows.gap_s == 0, rows.time_s - rows.elapsed_s, rows.time_s)
        spans = np.column_stack([first_s, rows.time_s, np.nan * first_s])[rows.time_s <= until_s]
        # An interval stands at its middle, so the last one ends with the checkpoint.
        if len(spans) and until_s - spans[-1, 1] < _LONGEST_INTERVAL_S:
            spans[-1, 1] = until_s
        return joined(spans + np.array([-_ROUNDING_S, 0, 0]))

    def _find(self, blobs: dict[str, bytes]) -> None:
        for identity, blob in blobs.items():
            is_own = older.without_capacity(identity) == self._model.pack.identity
            if is_own or self.newest is None:
                found = Found(identity, self._read(identity, blob))
                self.newest = self.newest or found
                if is_own:
                    self.own = found
                    return

    def _read(self, identity: str, blob: bytes) -> Checkpoint:
        if older.is_older(blob):
            return older.checkpoint(blob, identity, self._filter, _as_published)
        return codec.from_bytes(Checkpoint, blob)

    def _filter(self) -> BarDelta | None:
        estimator = restart.resumed(self._model, Learned(model=self.learned.model)).estimator
        return estimator.under if isinstance(estimator, PackEstimator) else None


def _as_published(arrays: older.Arrays, uncertainty: Uncertainty) -> Gaussian:
    from gateway.lab.papers.estimator import as_published

    return as_published(arrays, uncertainty)
