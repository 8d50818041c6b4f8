"""The times that a log's lines carry, turned into seconds: their unit, origin and resolution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.errors import InputError
from gateway.inputs.can.frame import Frames
from gateway.inputs.can.logs.layout import Layout
from gateway.inputs.tables.times import units
from gateway.inputs.tables.times.units import TimeHint

_LATEST_S = 1e11
_MOST_FRAMES_A_SECOND = 100_000


@dataclass(frozen=True)
class Timing:
    """The first batch is the evidence for whatever the user and the format leave open."""

    path: Path
    rate_hz: float | None
    hint: TimeHint
    note: Callable[[str], None]

    def apply(
        self, batches: Iterator[Frames], layout: Layout | None, dropped: Callable[[int], None]
    ) -> Iterator[Frames]:
        """`layout` is None for a binary log. `dropped` is told of frames without a usable time."""
        if self.rate_hz:
            return _at_rate(batches, self.rate_hz)
        if (first := next(batches, None)) is None:
            return iter(())
        if np.isnan(first.time_s).all():
            raise InputError(
                f"{self.path}: this log has no times. Give the frames a second with --rate-hz."
            )
        seen = first[np.abs(first.time_s) < 1e20]
        unit, deltas = self._unit_and_deltas(seen, layout) if layout and seen else ("s", False)
        timed = _in_seconds(chain([first], batches), unit, deltas, dropped)
        if (first := next(timed, None)) is None:
            return iter(())
        offset_s = self._offset_s(first.time_s.item(0), layout.start_s if layout else 0.0)
        timed = chain([first], timed)
        if _in_whole_seconds(first.time_s):
            timed = _spread_within_seconds(timed)
        return (replace(b, time_s=b.time_s + offset_s) for b in timed) if offset_s else timed

    def _unit_and_deltas(self, first: Frames, layout: Layout) -> tuple[str, bool]:
        ticks = first.time_s
        unit = self.hint.unit or layout.time_unit
        deltas = self.hint.deltas or bool(layout.deltas)
        inferred = not deltas and layout.deltas is None and not self.hint.unit
        if inferred and units.look_like_deltas(ticks):
            deltas = True
            self.note(
                f"{self.path}: each time is read as the time since the frame before "
                "(--unit time=s if not)."
            )
        if unit is None:
            ticks = ticks.cumsum() if deltas else ticks
            unit = units.bus_unit(self.path, ticks, first.can_id, layout.usual_time_unit)
            if unit != (layout.usual_time_unit or "s"):
                self.note(
                    f"{self.path}: its times are read as {units.UNIT_NAMES[unit]}, going by how "
                    "often messages repeat (--unit time=UNIT if not)."
                )
        return unit, deltas

    def _offset_s(self, first_s: float, start_s: float) -> float:
        if first_s + start_s >= 0:
            return 0.0 if units.epoch_unit(first_s) else start_s
        # SavvyCAN can subtract the date on which it started from an adapter's own clock.
        dated = units.epoch_unit(-first_s) == "s"
        origin = "that long after 1970" if dated else "at 0"
        self.note(f"{self.path}: its times are negative, and are moved to start {origin}.")
        return -first_s * (1 + dated)


def _at_rate(batches: Iterator[Frames], rate_hz: float) -> Iterator[Frames]:
    count = 0
    for batch in batches:
        yield replace(batch, time_s=np.arange(count, count + len(batch)) / rate_hz)
        count += len(batch)


def _in_seconds(
    batches: Iterator[Frames], unit: str, deltas: bool, dropped: Callable[[int], None]
) -> Iterator[Frames]:
    elapsed_s = 0.0
    for batch in batches:
        possible = np.abs(batch.time_s) < _LATEST_S / units.SECONDS_IN[unit]
        if not possible.all():
            dropped(len(batch) - int(possible.sum()))
            batch = batch[possible]
        if not batch:
            continue
        time_s = units.in_seconds(batch.time_s, unit)
        if deltas:
            time_s = elapsed_s + time_s.cumsum()
            elapsed_s = time_s.item(-1)
        yield replace(batch, time_s=time_s)


def _in_whole_seconds(time_s: Floats) -> bool:
    return not (time_s % 1).any() and len(np.unique(time_s)) < len(time_s)


def _spread_within_seconds(batches: Iterator[Frames]) -> Iterator[Frames]:
    held = Frames.of([])
    pace = 1
    for batch in batches:
        held = Frames.joined([held, batch])
        ends = np.flatnonzero(np.diff(held.time_s)) + 1
        if not len(ends) and len(held) > _MOST_FRAMES_A_SECOND:
            ends = np.array([len(held)])
        if len(ends):
            done = held[: ends[-1]]
            held = held[ends[-1] :]
            fractions = []
            for can_id in np.split(done.can_id, ends[:-1]):
                beats, pace = _beats(can_id)
                fractions.append(beats / pace)
            yield replace(done, time_s=done.time_s + np.concatenate(fractions))
    if held:  # The last second may be cut short, so it keeps the pace of the one before.
        beats, count = _beats(held.can_id)
        yield replace(held, time_s=held.time_s + beats / max(pace, count))


def _beats(can_id: np.ndarray) -> tuple[Floats, int]:
    """Each frame's place in its second, counted in frames of the commonest message, and those.

    That message comes out evenly spaced. Spacing all frames evenly would instead leave it a hole
    each second, which looks like lost frames.
    """
    ids, counts = np.unique(can_id, return_counts=True)
    places = np.flatnonzero(can_id == ids[counts.argmax()])
    # The frames before its first and after its last share one beat.
    around = np.concatenate([[places[-1] - len(can_id)], places, [places[0] + len(can_id)]])
    beats = np.interp(np.arange(len(can_id)), around, np.arange(len(around)))
    return beats - beats[0], len(places)
