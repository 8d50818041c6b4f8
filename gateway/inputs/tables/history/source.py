"""A history as a source for `replay`: rows in, batches of readings out."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints
from gateway.core.values.current_quality import IMPOSSIBLE_C
from gateway.core.values.description import HISTORY, PackDescription
from gateway.core.values.findings import Count
from gateway.core.values.readings import REFUSED, Readings, Role
from gateway.core.values.spans import NO_SPANS, inside, joined
from gateway.core.values.stated import TEMPERATURE_RANGE_C
from gateway.core.values.timing import hold_s
from gateway.inputs.tables.history.reader import History, Rows
from gateway.inputs.tables.history.steps import stepped_rows

MOST_MESSAGES = {"state": 60_000, "smoothed": 60_000, "cells": 2000, "health": 2000, "bus": 2000}
"""So many steps have a message of each topic. That is more than a report draws."""
_JUST_AFTER_S = 1e-4
Batch = tuple[Readings, list[Count]]


class HistorySource:
    """Every row's current is counted. The other values are read only at the rows that step.

    With `step_s` the steps are that far apart; without, they follow what happens in the table,
    and a long history's messages are thinned.
    """

    def __init__(
        self, name: str, history: History, pack: PackDescription, step_s: float | None
    ) -> None:
        self._history = history
        self.name = name
        self.share_done = 0.0
        self.first_s = self.last_s = history.survey.time_s.item(0)
        self._stepped: list[Bools] = []
        self._skipped = NO_SPANS
        steps_s = []
        spans = []
        for rows in history.blocks():
            spans.append(_spans(rows))
            stepped = stepped_rows(rows, pack.model.capacity_ah, step_s, self.first_s)
            stepped[0] = not self._stepped
            self._stepped.append(stepped)
            # A step takes the readings from before its time.
            steps_s.append(rows.time_s[stepped] + _JUST_AFTER_S)
            # One more step notices each gap.
            silent_s = rows.time_s[:-1] + hold_s(pack.period_s) + 1
            steps_s.append(silent_s[rows.gap_after[:-1] & (silent_s < rows.time_s[1:])])
        self.spans = joined(*spans)
        """When it saw the pack."""
        self.step_count = self.rows_skipped = 0
        planned_s = np.sort(np.concatenate(steps_s))
        strides = {topic: math.ceil(len(planned_s) / most) for topic, most in MOST_MESSAGES.items()}
        self.pack = replace(pack, step_times_s=planned_s, strides={} if step_s else strides)

    def recognised(self, spans: Floats) -> Bools:
        """Without dates, a span's last row must be one of this history's."""
        is_own = np.zeros(len(spans), bool)
        for rows in self._history.blocks() if len(spans) else ():
            row = rows.time_s[:-1].searchsorted(spans[:, 1])
            is_own |= (rows.time_s[row] == spans[:, 1]) & (_checksums(rows, row) == spans[:, 2])
        return is_own

    def skip(self, spans: Floats) -> None:
        """Leaves out the rows in those spans, and moves `first_s`."""
        self._skipped = spans
        for rows in self._history.blocks():
            if (kept := _outside(rows, spans)[1]).any():
                self.first_s = self.last_s = rows.time_s.item(kept.argmax())
                return

    @staticmethod
    def split(batch: Batch, time_s: float) -> tuple[Batch | None, Batch | None]:
        """A row at that very time gives the current from then on."""
        readings, counts = batch
        end = readings.time_s.searchsorted(time_s)
        behind = readings[:end], [count for count in counts if count.time_s < time_s]
        ahead = readings[end:], [count for count in counts if count.time_s >= time_s]
        return behind if end else None, ahead if end < len(readings) else None

    @staticmethod
    def begins_s(batch: Batch) -> float:
        return batch[0].time_s.item(0)

    def batches(self, most_steps: int) -> Iterator[Batch]:
        planned = sum(map(np.count_nonzero, self._stepped))
        passed = 0
        given_s = -np.inf
        for history, stepped in zip(self._history.blocks(), self._stepped, strict=True):
            history, kept = _outside(history, self._skipped)
            self.rows_skipped += int(np.count_nonzero(~kept[int(not stepped[0]) :]))
            current = _currents(history, kept)
            # The rows on either side of what is left out are read in full.
            edges = ~np.append(kept[1:], True) | ~np.append(given_s > -np.inf, kept[:-1])
            kept &= history.time_s > given_s
            all_rows = np.flatnonzero((stepped | edges) & kept)
            for first in range(0, len(all_rows), most_steps):
                rows = all_rows[first : first + most_steps]
                self.step_count += len(rows)
                self.last_s = history.time_s.item(rows.item(-1))
                self.share_done = (passed + np.count_nonzero(stepped[: rows[-1]])) / planned
                yield self._readings(history, kept, current, given_s, rows)
                given_s = self.last_s
            passed += int(stepped.sum())

    def finish(self) -> list[Count]:
        return []

    def _readings(
        self, history: Rows, kept: Bools, current: Floats, since_s: float, rows: Ints
    ) -> Batch:
        """All after that time, up to the last of these."""
        model = self.pack.model
        rows_s = history.time_s[rows]
        read_s, current_a, holds_s = current[
            :, slice(*current[0].searchsorted([since_s, rows_s[-1]], "right"))
        ]
        most_a = IMPOSSIBLE_C * model.capacity_ah
        parts = [_part(Role.CURRENT, read_s, [current_a], -most_a, most_a, holds_s)]
        for role, columns, limits in (
            (Role.CELL, history.cells_v, model.plausible_v),
            (Role.TEMPERATURE, history.temperatures_c, TEMPERATURE_RANGE_C),
            (Role.PACK_VOLTAGE, [history.pack_v], (-5.0, 10_000.0)),
            (Role.BMS_SOC, [history.bms_soc_pct], (0.0, 110.0)),
        ):
            if values := [column[rows] for column in columns if column is not None]:
                parts.append(_part(role, rows_s, values, *limits))
        table = np.hstack(parts)
        time_s, roles, index, value, holds_s = table[:, table[0].argsort(kind="stable")]
        group = time_s.searchsorted(time_s)
        readings = Readings(time_s, roles.astype(int), index.astype(int), value, group, holds_s)
        passed = np.diff((kept & (history.time_s > since_s)).cumsum()[rows], prepend=0).tolist()
        counts = [
            Count(row_s, HISTORY, "frames", amount=amount)
            for row_s, amount in zip(rows_s.tolist(), passed, strict=True)
        ]
        refused_s = np.unique(time_s[roles == Role.UNUSABLE]).tolist()
        return readings, counts + [Count(t, HISTORY, "corrupt", "range") for t in refused_s]


def _checksums(rows: Rows, row: Ints) -> Floats:
    voltages = rows.cells_v if rows.pack_v is None else [rows.pack_v]
    return np.asarray(np.nansum([column[row] for column in (rows.current_a, *voltages)], axis=0))


def _spans(rows: Rows) -> Floats:
    lasts = np.append(np.flatnonzero(rows.gap_after[:-1]), len(rows.time_s) - 1)
    firsts = np.append(0, lasts[:-1] + 1)
    return np.column_stack([rows.time_s[firsts], rows.time_s[lasts], _checksums(rows, lasts)])


def _outside(rows: Rows, spans: Floats) -> tuple[Rows, Bools]:
    """The rows with a gap in place of each span, and which of them are needed for the rest."""
    is_new = ~rows.gap_after[:-1] & ~inside(spans, (rows.time_s[:-1] + rows.time_s[1:]) / 2)
    kept = ~inside(spans, rows.time_s) | np.append(is_new, False) | np.append(False, is_new)
    return replace(rows, gap_after=np.append(~is_new, False)), kept


def _currents(rows: Rows, kept: Bools) -> Floats:
    """Times, currents and holds. Each holds until its next, however uneven the rows are.

    Just after its row, a current gives way to the mean where that is known, and ends at a gap.
    """
    is_mean = np.isfinite(rows.mean_ahead_a) & ~rows.gap_after
    ahead_a = np.where(is_mean, rows.mean_ahead_a, rows.current_a)
    ahead = [rows.time_s + 2 * _JUST_AFTER_S, ahead_a, np.where(rows.gap_after, 0, np.inf)]
    at_rows = [rows.time_s, rows.current_a, np.full(len(ahead_a), np.inf)]
    changes = kept & (rows.gap_after | (ahead_a != rows.current_a))
    table = np.hstack([np.array(at_rows)[:, kept], np.array(ahead)[:, changes]])
    return table[:, table[0].argsort(kind="stable")]


def _part(
    role: Role,
    time_s: Floats,
    columns: list[Floats],
    low: float,
    high: float,
    holds_s: Floats | None = None,
) -> Floats:
    """The time, role, index, value and hold of each reading. An impossible one is refused."""
    values = np.column_stack(columns)
    row, index = np.nonzero(np.isfinite(values))
    value = values[row, index]
    roles = np.where((value >= low) & (value <= high), role, REFUSED.get(role, Role.UNUSABLE))
    return np.array(
        [time_s[row], roles, index, value, np.nan * value if holds_s is None else holds_s[row]]
    )
