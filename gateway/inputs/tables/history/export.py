"""History files, read once, as named series of values that wait in a spool."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats, Ints
from gateway.core.errors import InputError
from gateway.inputs.tables.folders import TableFile
from gateway.inputs.tables.history import layouts
from gateway.inputs.tables.history.spool import Series, Spool, Stamps, Stored
from gateway.inputs.tables.naming.names import measure
from gateway.inputs.tables.naming.tags import Heading
from gateway.inputs.tables.sheet import is_past
from gateway.inputs.tables.signals import SignalReader
from gateway.inputs.tables.table import Block, NoTableError, Table
from gateway.inputs.tables.times.column import Times
from gateway.inputs.tables.times.stamps import parse_stamp
from gateway.inputs.tables.values import Hints, Note, RowTimes, mark_of

MAX_ROWS = 10_000_000
"""Of one series."""
MAX_VALUES = 300_000_000
MAX_SERIES = 10_000
# Times are settled in parts of this many rows, as soon as their spelling is certain.
_ROWS_A_PART = 300_000
_MOST_UNSETTLED_ROWS = 3_000_000
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)")


class Sheet(NamedTuple):
    """What one file says of its rows."""

    name: str
    header: list[str]
    time_title: str
    value_title: str | None
    """Of a long table."""
    times: Times
    """Without the seconds."""


@dataclass
class Export:
    name: str
    """For messages."""
    series: dict[Heading, Series] = field(default_factory=dict)
    """All that might be of use."""
    sheets: list[Sheet] = field(default_factory=list)
    titles: dict[str, None] = field(default_factory=dict)
    """All, in order."""


def read_export(
    files: Sequence[TableFile], hints: Hints, note: Note, show: Callable[[float], None]
) -> Export:
    """`show` is told which share has been read."""
    others = len(files) - 1
    export = Export(f"{files[0]}{f' and {others} more' * bool(others)}")
    spool = Spool()
    size = max(sum(file.size for file in files), 1)
    done = 0
    skipped: list[NoTableError] = []
    for file in files:
        try:
            table = layouts.find_history(file, hints, alone=not others)
            reader = _SheetReader(table, export, spool, hints, note, dated_by_name=bool(others))
            for block in table.blocks():
                reader.add(block)
                show((done + file.position) / size)
                _check_size(export, done + file.position, size)
            export.sheets.append(reader.finish())
        except NoTableError as error:
            if file.named:
                raise
            skipped.append(error)
        done += file.size
    if skipped and not export.sheets:
        raise skipped[0]
    if skipped:
        note(f"{len(skipped)} of {len(files)} files are skipped, such as {skipped[0]}")
    return export


def _check_size(export: Export, bytes_read: int, size: int) -> None:
    counts = [series.reader.count for series in export.series.values()]
    for count, limit, what in (
        (max(counts, default=0), MAX_ROWS, "rows of one series"),
        (sum(counts), MAX_VALUES, "values"),
    ):
        if is_past(limit, count, bytes_read, size):
            raise InputError(
                f"{export.name}: over the limit of {limit:,} {what}. Replay it in parts, oldest "
                "first, with one --state-dir."
            )
    if len(export.titles) > MAX_SERIES:
        raise InputError(f"{export.name}: over the limit of {MAX_SERIES:,} series. Export fewer.")


class _SheetReader:
    """Spools one table's values at once, and their times when these are settled."""

    def __init__(
        self,
        table: Table,
        export: Export,
        spool: Spool,
        hints: Hints,
        note: Note,
        dated_by_name: bool,
    ) -> None:
        self._table = table
        self._export = export
        self._spool = spool
        self._hints = hints
        self._note = note
        self._dated_by_name = dated_by_name
        self._row_times = RowTimes(table, hints, note)
        self._mark = ""
        self._waiting: list[tuple[slice | Ints, list[tuple[Series, Stored]]]] = []
        self._waiting_rows = self._rows = self._untimed = self._first_untimed_line = 0
        self._times: Times | None = None
        if "value" not in table.columns:
            export.titles |= dict.fromkeys(table.header)

    def add(self, block: Block) -> None:
        keys = [key for key in block.cells if key.startswith(("signal", "value", "time"))]
        self._mark = self._mark or mark_of(block, keys)
        self._row_times.add(block, self._mark)
        first = self._waiting_rows
        self._waiting_rows = self._waiting_rows + len(block.lines)
        for rows, columns in layouts.split(self._table, block):
            stored = [
                (series, self._spool.put(series.reader.read(cells, self._mark)))
                for heading, cells in columns.items()
                if (series := self._series(heading))
            ]
            self._waiting.append(
                (slice(first, self._waiting_rows) if rows is None else first + rows, stored)
            )
        if self._waiting_rows >= _ROWS_A_PART and self._row_times.is_certain:
            self._settle()
        if self._waiting_rows > _MOST_UNSETTLED_ROWS:
            raise InputError(
                f"{self._table.file}: over the limit of {_MOST_UNSETTLED_ROWS:,} rows for times "
                "without a certain date. Split it, or export it with full dates."
            )

    def finish(self) -> Sheet:
        if self._waiting_rows:
            self._settle()
        table = self._table
        if self._untimed:
            self._note(f"{self._complaint()}; {self._untimed} such rows skipped.")
        assert self._times is not None
        value = table.columns.get("value")
        title = table.columns["time"].title
        return Sheet(str(table.file), table.header, title, value and value.title, self._times)

    def _series(self, heading: Heading) -> Series | None:
        known = self._export.series
        title, label, unit = heading
        if heading not in known:
            if "value" in self._table.columns:
                self._export.titles[f"{label} {title}".strip()] = None
            if found := measure(title, self._hints.columns, unit, label):
                reader = SignalReader(heading, found, self._hints.units.get(found.quantity))
                known[heading] = Series(reader, self._spool)
            if len(known) > MAX_SERIES:
                raise InputError(
                    f"{self._table.file}: over the limit of {MAX_SERIES:,} series. Export fewer."
                )
        return known.get(heading)

    def _complaint(self) -> str:
        return f"{self._table.file}, line {self._first_untimed_line}: cannot read the time"

    def _settle(self) -> None:
        times, lines = self._row_times.settle(dates_matter=True)
        untimed = lines[np.isnan(times.seconds)]
        self._first_untimed_line = self._first_untimed_line or next(iter(untimed), 0)
        self._untimed = self._untimed + len(untimed)
        self._rows = self._rows + len(lines)
        if 2 * self._untimed > self._rows:
            raise InputError(
                f"{self._complaint()}, nor most others (the first is "
                f"{self._row_times.sample[:40]!r}). Name the right column with --column "
                "time=TITLE, or write the times in full, like 2024-03-04 23:55:00."
            )
        if times.of_day and self._dated_by_name and (day_s := _day_in(self._table.file.name)):
            times = Times(times.seconds + day_s, True, local=True)
        if not times.dated and not any(
            key.startswith(("tag", "label")) for key in self._table.columns
        ):
            self._refuse_restarts(times.seconds)
        file = len(self._export.sheets)
        for rows, stored in self._waiting:
            if stored and (stamps := Stamps.put(self._spool, times.seconds[rows])):
                for series, values in stored:
                    series.pieces.setdefault(file, []).append((stamps, values))
        self._times = self._times or times._replace(seconds=np.empty(0))
        self._waiting = []
        self._waiting_rows = 0

    def _refuse_restarts(self, time_s: Floats) -> None:
        """Dated rows can be sorted. Sorting a clock that starts again would shuffle its trips."""
        steps_s = np.diff(time_s[np.isfinite(time_s)])
        forward_s = steps_s[steps_s > 0].sum()
        back_s = -steps_s[steps_s < 0].sum()
        if min(forward_s, back_s) > 0.1 * max(forward_s, back_s):
            raise InputError(
                f"{self._table.file}: '{self._table.columns['time'].title}' goes back. Sort the "
                "rows, or name a column of dates with --column time=TITLE."
            )


def _day_in(name: str) -> float | None:
    """The midnight of the date in a daily file's name."""
    found = _DATE_IN_NAME.search(name)
    try:
        midnights_s = parse_stamp("-".join(found.groups())).midnights_s if found else None
    except ValueError:
        return None
    return midnights_s[0] if midnights_s else None
