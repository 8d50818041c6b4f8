"""The data table inside a lab file, found by its header and converted to our units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from gateway.arrays import Floats
from gateway.errors import InputError
from gateway.sources.lab import values
from gateway.sources.lab.columns import UNITS, Column, find_columns, letters
from gateway.sources.lab.sheet import readings

_HEADER_WITHIN_ROWS = 500
_SAMPLED_ROWS = 2000


@dataclass
class Table:
    path: Path
    columns: dict[str, Column]
    cells: dict[str, list[str]] = field(default_factory=dict)
    lines: list[int] = field(default_factory=list)

    def read(self, roles: Sequence[str], stated_units: Mapping[str, str]) -> dict[str, Floats]:
        roles = [role for role in roles if role in self.columns]
        stride = 1 + len(self.lines) // _SAMPLED_ROWS
        mark = values.decimal_mark(cell for role in roles for cell in self.cells[role][::stride])
        result = {}
        for role in roles:
            cells, column = self.cells[role], self.columns[role]
            if role == "time" and 2 * sum(":" in cell for cell in cells[::stride]) > len(
                cells[::stride]
            ):
                result[role] = values.clock_times_s(cells)
                continue
            unit = letters(stated_units.get(role, column.unit))
            if unit and unit not in UNITS[role] and role in ("time", "current", "voltage"):
                raise InputError(
                    f"{self.path}: column '{column.title}' has the unknown unit '{unit}'. "
                    f"Give --unit {role}=UNIT, one of {', '.join(UNITS[role])}."
                )
            factor, offset = UNITS[role].get(unit, (1, 0))
            result[role] = values.numbers(cells, mark) * factor + offset
        return result


def find_table(path: Path, required: Sequence[str], stated: Mapping[str, str]) -> Table:
    """A workbook's later sheets continue the table if they have the same header."""
    table: Table | None = None
    closest: dict[str, Column] = {}
    for is_sheet, rows in readings(path):
        for line, header in enumerate(islice(rows, _HEADER_WITHIN_ROWS), 1):
            columns = find_columns(header, stated) if 1 < len(header) < 500 else {}
            closest = max(closest, columns, key=lambda found: len(found.keys() & set(required)))
            if all(role in columns for role in (*required, *stated)):
                table = table or Table(path, columns)
                if [c.title for c in columns.values()] == [c.title for c in table.columns.values()]:
                    _extend(table, header, rows, line)
                break
        if table and not is_sheet:
            break
    if table is None:
        role = next((r for r in (*required, *stated) if r not in closest), required[0])
        named = f" named '{stated[role]}'" if role in stated else ""
        raise InputError(
            f"{path}: found no {role} column{named} in a header within the first "
            f"{_HEADER_WITHIN_ROWS} rows. "
            f"Name it with --column {role}=TITLE."
        )
    if not table.lines:
        raise InputError(f"{path}: there are no rows under the header. Export the data again.")
    return table


def _extend(table: Table, header: list[str], rows: Iterator[list[str]], header_line: int) -> None:
    places = [column.place for column in table.columns.values()]
    indent = next(place for place, title in enumerate(header) if title.strip())
    kept: list[tuple[int, bool, list[str]]] = []
    for line, row in enumerate(rows, header_line + 1):
        cells = [row[place] if place < len(row) else "" for place in places]
        if not kept and not any(character.isdigit() for character in "".join(cells)):
            for (role, column), cell in zip(list(table.columns.items()), cells, strict=True):
                table.columns[role] = column._replace(unit=column.unit or letters(cell))
        elif "".join(cells).strip() and row != header:
            if len(row) > len(header) and "".join(row[len(header) :]).strip() and not indent:
                raise InputError(
                    f"{table.path}, line {line}: more values than the header has titles. If the "
                    "decimal mark is a comma, save the file with semicolons between the values."
                )
            kept.append((line, bool(indent and "".join(row[:indent]).strip()), cells))
    # Neware nests cycle and step rows among the records, further left than the header.
    if 2 * sum(outdented for _, outdented, _ in kept) < len(kept):
        kept = [entry for entry in kept if not entry[1]]
    table.lines += [line for line, _, _ in kept]
    for place, role in enumerate(table.columns):
        table.cells.setdefault(role, []).extend(cells[place] for _, _, cells in kept)
