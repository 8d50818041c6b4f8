"""The data table inside a file: found by its header, and streamed as blocks of cells."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

from gateway.core.errors import InputError
from gateway.inputs.tables.columns import Column, clock_columns, signal_columns
from gateway.inputs.tables.folders import TableFile
from gateway.inputs.tables.sheet import HEADER_WITHIN_ROWS, Row, Sheet, sheets
from gateway.inputs.units import UNIT_SPELLINGS, fold_unit

MAX_COLUMNS = 2500
_CELLS_A_BLOCK = 200_000
_MOST_HEADER_ROWS = 3
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*")

Columns = dict[str, Column]


class NoTableError(InputError):
    """No header with the wanted columns was found."""


class LackingColumnError(NoTableError):
    """It is a table of a battery's values, but lacks one that is needed."""


class Block(NamedTuple):
    lines: list[int]
    cells: dict[str, Sequence[str]]
    """Under the same keys as the table's columns."""


@dataclass
class Table:
    """`blocks` can be run once."""

    file: TableFile
    header: Row
    """If it takes several rows, each column's titles are joined."""
    columns: Columns
    _sheet: Sheet
    _header_line: int
    _later_sheets: Iterator[Sheet]

    @property
    def first_rows(self) -> list[Row]:
        return self._sheet.head[self._header_line :]

    def blocks(self) -> Iterator[Block]:
        """A workbook's later sheets continue the table if they have the same header."""
        found = False
        for block in chain(self._blocks(self._sheet, self._header_line), self._continued()):
            found = True
            yield block
        if not found:
            raise NoTableError(
                f"{self.file}: there are no rows under the header. Export the data again."
            )

    def _continued(self) -> Iterator[Block]:
        for sheet in self._later_sheets if self._sheet.in_workbook else ():
            for line, row in enumerate(sheet.head, 1):
                if self._places_in(row):
                    sheet.head[: line - 1] = [[]] * (line - 1)
                    yield from self._blocks(sheet, line - 1)
                    break

    def _places_in(self, row: Row) -> list[int] | None:
        """Where the columns are, if this row is the header again."""
        if row == self.header:
            return [column.place for column in self.columns.values()]
        titles = [cell.strip() for cell in row]
        wanted = [column.title for column in self.columns.values()]
        return [titles.index(title) for title in wanted] if set(wanted) <= set(titles) else None

    def _blocks(self, sheet: Sheet, header_line: int) -> Iterator[Block]:
        places = [column.place for column in self.columns.values()]
        pick = itemgetter(*places)
        width = len(self.header)
        first_title = self.header[places[0]]
        indent = next(place for place, title in enumerate(self.header) if title.strip())
        # Neware nests cycle and step rows among the records, further left than the header.
        below = [row for row in sheet.head[header_line:] if "".join(row).strip()]
        nested = indent and 2 * sum(bool("".join(r[:indent]).strip()) for r in below) < len(below)
        lines: list[int] = []
        rows: list[Sequence[str]] = []
        for line, row in enumerate(chain(sheet.head[header_line:], sheet.rest), header_line + 1):
            if first_title in row and (moved := self._places_in(row)):
                pick = itemgetter(*moved)
                width = len(row)
                continue
            if not row or row[0].startswith("#") or (nested and "".join(row[:indent]).strip()):
                continue
            if len(row) > width and not indent and "".join(row[width:]).strip():
                raise InputError(
                    f"{self.file}, line {line}: more values than the header has titles. If the "
                    "decimal mark is a comma, save the file with semicolons between the values."
                )
            cells = pick(row if len(row) >= width else row + [""] * (width - len(row)))
            if not "".join(cells).strip():
                continue
            lines.append(line)
            rows.append(cells)
            if len(rows) * len(places) >= _CELLS_A_BLOCK:
                yield Block(lines, dict(zip(self.columns, zip(*rows, strict=True), strict=True)))
                lines = []
                rows = []
        if rows:
            yield Block(lines, dict(zip(self.columns, zip(*rows, strict=True), strict=True)))


def find_table(
    file: TableFile,
    recognise: Callable[[Row], Columns],
    lacking: Callable[[Columns], list[str]],
    stated: Mapping[str, str],
) -> Table:
    """The header is the first in which `recognise` finds columns that lack no role."""
    closest: tuple[list[str], Row] = lacking({}), []
    ways = sheets(file)
    widest = 0
    for sheet in ways:
        for line, row in enumerate(sheet.head, 1):
            if not _has_words(row):
                continue
            if len(row) > MAX_COLUMNS:
                widest = max(widest, len(row) * bool(clock_columns(row[:MAX_COLUMNS], stated)))
                continue
            header = row
            last_line = line
            columns = recognise(row)
            for joined, end in _joined_headers(sheet.head, line, not lacking(columns), stated):
                if not (lacking(columns) or _has_twins(columns)):
                    break
                if not lacking(better := recognise(joined)) and (
                    lacking(columns) or not _has_twins(better)
                ):
                    header = joined
                    columns = better
                    last_line = end
            if not (missing := lacking(columns)):
                units_rows = _take_units(sheet.head[last_line:], columns)
                return Table(file, header, columns, sheet, last_line + units_rows, ways)
            if len(missing) < len(closest[0]) or not closest[1]:
                closest = missing, header
    if widest:
        raise InputError(
            f"{file}: {widest:,} columns are over the limit of {MAX_COLUMNS:,}. Export fewer."
        )
    if file.path.is_file() and not file.size:
        raise NoTableError(f"{file}: it is empty. Export the data again.")
    role = closest[0][0]
    titles = ", ".join(title.strip()[:30] for title in closest[1][:12])
    named = f" named '{stated[role]}'" if role in stated else ""
    is_near = len(signal_columns(closest[1], stated, ())) > 1
    raise (LackingColumnError if is_near else NoTableError)(
        f"{file}: found no {role} column{named} in a header within the first {HEADER_WITHIN_ROWS} "
        f"rows{f' (the nearest has {titles})' if titles else ''}. Name it with --column "
        f"{role}=TITLE."
    )


def _has_twins(columns: Columns) -> bool:
    return len({c.title for c in columns.values()}) < len({c.place for c in columns.values()})


def _joined_headers(
    head: list[Row], line: int, with_next: bool, stated: Mapping[str, str]
) -> Iterator[tuple[Row, int]]:
    """That line joined with the titles above it, or with those below, each with its last line."""
    spans = [(line - count, line) for count in range(2, _MOST_HEADER_ROWS + 1)]
    for first, last in spans + [(line - 1, line + 1)] * with_next:
        rows = head[first:last] if first >= 0 and last <= len(head) else []
        if rows and all(map(_is_titles, rows)):
            yield _joined(rows, stated), last


def _joined(rows: list[Row], stated: Mapping[str, str]) -> Row:
    """A title above the last row spans the blanks to its right, as a merged cell does."""
    width = min(max(map(len, rows)), MAX_COLUMNS)
    filled = [[cell.strip() for cell in row[:width]] + [""] * (width - len(row)) for row in rows]
    clocks = {c.place: c.title for row in filled for c in clock_columns(row, stated).values()}
    for row in filled[:-1]:
        for place in range(1, width):
            row[place] = row[place] or ("" if place - 1 in clocks else row[place - 1])
    return [
        clocks.get(place) or " ".join(filter(None, titles))
        for place, titles in enumerate(zip(*filled, strict=True))
    ]


def _is_titles(row: Row) -> bool:
    return len(row) > 1 and any(row) and not any(map(_NUMBER.fullmatch, (c[:40] for c in row[:50])))


def _has_words(row: Row) -> bool:
    """Rows of numbers need no closer look."""
    return sum(any(map(str.isalpha, cell[:40])) for cell in row[:50]) >= 2


def _take_units(below: list[Row], columns: Columns) -> int:
    """Fills in units from rows without digits under the header, and says how many there are."""
    for count, row in enumerate(below):
        cells = {key: row[c.place] for key, c in columns.items() if c.place < len(row)}
        if any(character.isdigit() for character in "".join(cells.values())):
            return count
        for key, cell in cells.items():
            column = columns[key]
            unit = fold_unit(cell)
            if column.unit not in UNIT_SPELLINGS[column.quantity]:
                columns[key] = column._replace(unit=unit or column.unit)
    return 0
