"""A history as a source for `replay`: rows in, batches of readings out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gateway.arrays import Floats, Ints
from gateway.decoding.mapping import TEMPERATURE_RANGE_C
from gateway.sources.history.current import JUST_AFTER_S, current_stream
from gateway.sources.history.description import ORIGIN
from gateway.sources.history.reader import History
from gateway.sources.history.steps import stepped_rows
from gateway.values.current_quality import IMPOSSIBLE_C
from gateway.values.description import PackDescription
from gateway.values.findings import Count
from gateway.values.readings import REFUSED, Readings, Role


class HistorySource:
    """Every row's current is counted. The other values are read only at the rows that step.

    With `step_s` the steps are that far apart; without, they follow what happens in the table.
    """

    def __init__(
        self, name: str, history: History, pack: PackDescription, step_s: float | None
    ) -> None:
        self._history = history
        self._rows = np.flatnonzero(stepped_rows(history, pack.model.capacity_ah, step_s))
        self._current = current_stream(history, pack.period_s)
        # A step takes the readings from before its time.
        steps_s = np.append(history.time_s[self._rows] + JUST_AFTER_S, self._current.silent_s)
        self.pack = replace(pack, step_times_s=np.sort(steps_s))
        self.name, self.step_count = name, len(self._rows)
        self.first_s = self.last_s = history.time_s.item(0)
        self.share_done = 0.0

    def batches(self, most_steps: int) -> Iterator[tuple[Readings, list[Count]]]:
        rows_done = 0
        for first in range(0, self.step_count, most_steps):
            rows = self._rows[first : first + most_steps]
            self.last_s = self._history.time_s.item(rows.item(-1))
            self.share_done = (first + len(rows)) / self.step_count
            yield self._readings(rows_done, rows)
            rows_done = rows.item(-1) + 1

    def finish(self) -> list[Count]:
        return []

    def _readings(self, rows_done: int, rows: Ints) -> tuple[Readings, list[Count]]:
        """All since the rows that are done, up to the last of these."""
        history, model = self._history, self.pack.model
        rows_s = history.time_s[rows]
        since_s = history.time_s[rows_done - 1] if rows_done else -np.inf
        span = slice(*self._current.time_s.searchsorted([since_s, rows_s[-1]], "right"))
        most_a = IMPOSSIBLE_C * model.capacity_ah
        parts = [
            _part(
                Role.CURRENT,
                self._current.time_s[span],
                [self._current.current_a[span]],
                -most_a,
                most_a,
            )
        ]
        for role, columns, limits in (
            (Role.CELL, history.cells_v, model.plausible_v),
            (Role.TEMPERATURE, history.temperatures_c, TEMPERATURE_RANGE_C),
            (Role.PACK_VOLTAGE, [history.pack_v], (-5.0, 10_000.0)),
            (Role.BMS_SOC, [history.bms_soc_pct], (0.0, 110.0)),
        ):
            if values := [column[rows] for column in columns if column is not None]:
                parts.append(_part(role, rows_s, values, *limits))
        table = np.hstack(parts)
        time_s, roles, index, value = table[:, table[0].argsort(kind="stable")]
        readings = Readings(
            time_s, roles.astype(int), index.astype(int), value, time_s.searchsorted(time_s)
        )
        passed = np.diff(rows, prepend=rows_done - 1).tolist()
        counts = [
            Count(row_s, ORIGIN, "frames", amount=amount)
            for row_s, amount in zip(rows_s.tolist(), passed, strict=True)
        ]
        refused_s = np.unique(time_s[roles == Role.UNUSABLE]).tolist()
        return readings, counts + [Count(t, ORIGIN, "corrupt", "range") for t in refused_s]


def _part(role: Role, time_s: Floats, columns: list[Floats], low: float, high: float) -> Floats:
    """The time, role, index and value of each reading. An impossible one is refused."""
    values = np.column_stack(columns)
    row, index = np.nonzero(np.isfinite(values))
    value = values[row, index]
    roles = np.where((value >= low) & (value <= high), role, REFUSED.get(role, Role.UNUSABLE))
    return np.array([time_s[row], roles, index, value])
