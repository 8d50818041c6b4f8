"""A history as a source for `replay`: rows in, batches of readings out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gateway.arrays import Bools, Floats, Ints
from gateway.decoding.mapping import TEMPERATURE_RANGE_C
from gateway.sources.history.description import ORIGIN
from gateway.sources.history.reader import History, Rows
from gateway.sources.history.steps import stepped_rows
from gateway.values.current_quality import IMPOSSIBLE_C
from gateway.values.description import PackDescription
from gateway.values.findings import Count
from gateway.values.readings import REFUSED, Readings, Role
from gateway.values.timing import silence_s

_JUST_AFTER_S = 1e-4


class HistorySource:
    """Every row's current is counted. The other values are read only at the rows that step.

    With `step_s` the steps are that far apart; without, they follow what happens in the table.
    """

    def __init__(
        self, name: str, history: History, pack: PackDescription, step_s: float | None
    ) -> None:
        self._history = history
        self.name, self.share_done = name, 0.0
        self.first_s = self.last_s = history.survey.time_s.item(0)
        self._stepped: list[Bools] = []
        steps_s = []
        for rows in history.blocks():
            stepped = stepped_rows(rows, pack.model.capacity_ah, step_s, self.first_s)
            stepped[0] = not self._stepped
            self._stepped.append(stepped)
            # A step takes the readings from before its time.
            steps_s.append(rows.time_s[stepped] + _JUST_AFTER_S)
            # One more step notices each gap.
            silent_s = rows.time_s[:-1] + silence_s(pack.period_s) + 1
            steps_s.append(silent_s[rows.gap_after[:-1] & (silent_s < rows.time_s[1:])])
        self.step_count = sum(int(stepped.sum()) for stepped in self._stepped)
        self.pack = replace(pack, step_times_s=np.sort(np.concatenate(steps_s)))

    def batches(self, most_steps: int) -> Iterator[tuple[Readings, list[Count]]]:
        steps_done = 0
        for history, stepped in zip(self._history.blocks(), self._stepped, strict=True):
            current, all_rows = _currents(history), np.flatnonzero(stepped)
            rows_done = int(not stepped[0])
            for first in range(0, len(all_rows), most_steps):
                rows = all_rows[first : first + most_steps]
                steps_done += len(rows)
                self.last_s = history.time_s.item(rows.item(-1))
                self.share_done = steps_done / self.step_count
                yield self._readings(history, current, rows_done, rows)
                rows_done = rows.item(-1) + 1

    def finish(self) -> list[Count]:
        return []

    def _readings(
        self, history: Rows, current: Floats, rows_done: int, rows: Ints
    ) -> tuple[Readings, list[Count]]:
        """All since the rows that are done, up to the last of these."""
        model, rows_s = self.pack.model, history.time_s[rows]
        since_s = history.time_s[rows_done - 1] if rows_done else -np.inf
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
        passed = np.diff(rows, prepend=rows_done - 1).tolist()
        counts = [
            Count(row_s, ORIGIN, "frames", amount=amount)
            for row_s, amount in zip(rows_s.tolist(), passed, strict=True)
        ]
        refused_s = np.unique(time_s[roles == Role.UNUSABLE]).tolist()
        return readings, counts + [Count(t, ORIGIN, "corrupt", "range") for t in refused_s]


def _currents(rows: Rows) -> Floats:
    """Times, currents and holds. Each holds until its next, however uneven the rows are.

    Just after its row, a current gives way to the mean where that is known, and ends at a gap.
    """
    is_mean = np.isfinite(rows.mean_ahead_a) & ~rows.gap_after
    ahead_a = np.where(is_mean, rows.mean_ahead_a, rows.current_a)
    ahead = [rows.time_s + 2 * _JUST_AFTER_S, ahead_a, np.where(rows.gap_after, 0, np.inf)]
    at_rows = [rows.time_s, rows.current_a, np.full(len(ahead_a), np.inf)]
    table = np.hstack([at_rows, np.array(ahead)[:, rows.gap_after | (ahead_a != rows.current_a)]])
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
