"""How a table holds its series: a column for each, or a row for each value."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from gateway.core.arrays import Ints
from gateway.inputs.tables.columns import Column, clock_columns, places_titled, signal_columns
from gateway.inputs.tables.folders import TableFile
from gateway.inputs.tables.naming import tags
from gateway.inputs.tables.naming.names import BATTERY
from gateway.inputs.tables.naming.tags import Heading
from gateway.inputs.tables.sheet import Row
from gateway.inputs.tables.table import Block, Columns, Table, find_table
from gateway.inputs.tables.values import Hints
from gateway.inputs.vocabulary import fold

MAX_LABELS = 64

_VALUE_TITLES = ("mean", "state", "value", "last", "wert", "val")
_NAME = re.compile(
    r"entity(id)?|statisticid|field|name|sensor|signal|metric|topic|tags|variable|parameter|key|"
    r"cell|item(name)?|datapoint|reading|channel|pid"
)
_LABEL = re.compile(
    rf"({BATTERY}|device|unit|vehicle|slave|node)(id|no|nr|name|num(ber)?|sn|index|addr(ess)?)?|"
    r"serial(no|number)?|sn|vin|addr(ess)?|instance(number)?|label|host|tags|name|measurement|gerät"
)


def find_history(file: TableFile, hints: Hints, alone: bool) -> Table:
    """A wide table's keys are `signal N` and `label N`; a long one's are `value` and `tag N`.

    A file that is not alone need not have every role, since it may be one sensor's.
    """

    def lacking(columns: Columns) -> list[str]:
        found = {column.quantity for key, column in columns.items() if key.startswith("signal")}
        complete = "value" in columns or (bool(found - {"direction"}) and not alone)
        needs = {
            "time": "time" in columns,
            "current": complete or bool(found & {"current", "power"}),
            "voltage": complete or "voltage" in found,
        }
        return [role for role, met in needs.items() if not met]

    table = find_table(file, lambda row: _recognise(row, hints, alone), lacking, hints.columns)
    if "value" not in table.columns:
        for place in _label_places(table):
            table.columns.pop(f"signal {place}", None)
            table.columns[f"label {place}"] = Column(place, table.header[place].strip(), "soc", "")
    return table


def split(table: Table, block: Block) -> Iterator[tuple[Ints | None, dict[Heading, Sequence[str]]]]:
    """Groups of the block's rows, or None for all of them, with their cells for each series."""
    keys = [key for key in table.columns if key.startswith(("tag", "label"))]
    titles = [table.columns[key].title for key in keys]
    groups = defaultdict(list)
    for row, cells in enumerate(zip(*(block.cells[key] for key in keys), strict=True)):
        groups[cells].append(row)
    for cells, rows in groups.items() or [((), [])]:
        if "value" not in table.columns:
            sources = _wide_headings(table, titles, cells)
        elif keys:
            sources = {_long_heading(titles, cells): "value"}
        else:
            sources = {Heading(re.sub(r"(\.[a-z]\w{1,3})+$", "", table.file.name)): "value"}
        if len(groups) < 2:
            yield None, {heading: block.cells[key] for heading, key in sources.items()}
        else:
            columns = {heading: block.cells[key] for heading, key in sources.items()}
            yield np.array(rows), {h: [column[r] for r in rows] for h, column in columns.items()}


def _recognise(header: Row, hints: Hints, alone: bool) -> Columns:
    if "time" not in (clock := clock_columns(header, hints.columns)):
        return {}
    taken = {column.place for column in clock.values()}
    wide = signal_columns(header, hints.columns, taken)
    flows = any(column.quantity in ("current", "power") for column in wide.values())
    return clock | (wide if flows else _long_columns(header, taken, alone) or wide)


def _long_columns(header: Row, taken: set[int], alone: bool) -> Columns:
    folded = [fold(title) for title in header]
    value = next((folded.index(title) for title in _VALUE_TITLES if title in folded), None)
    if len(folded) == 3 and "id" in folded:
        # Beside nothing but a time and a value, it is no row number.
        folded[folded.index("id")] = "name"
    if value is None or (not any(map(_NAME.fullmatch, folded)) and (alone or len(header) > 2)):
        return {}
    # In InfluxDB every other column is a tag, and may be what tells one cell from another.
    all_tags = bool(places_titled(header, "_measurement"))
    places = {"value": value} | {
        f"tag {place}": place
        for place, title in enumerate(folded)
        if place not in (*taken, value)
        and title
        and not tags.IDLE_TAG.fullmatch(title)
        and (all_tags or any(kind.fullmatch(title) for kind in (_NAME, _LABEL, tags.UNIT_TAG)))
    }
    return {key: Column(place, header[place].strip(), "soc", "") for key, place in places.items()}


def _long_heading(titles: list[str], cells: tuple[str, ...]) -> Heading:
    # InfluxDB 1 calls the measurement its name, and writes the tags into one cell.
    own_name = "name" if "measurement" not in map(fold, titles) else None
    pairs: list[tuple[str, str]] = []
    for title, cell in zip(titles, cells, strict=True):
        key = "" if fold(title) == own_name else title
        pairs += tags.split_tags(cell) if fold(title) == "tags" else [(key, cell[:200])]
    return tags.from_tags(pairs)


def _wide_headings(table: Table, titles: list[str], cells: tuple[str, ...]) -> dict[Heading, str]:
    label = " ".join(
        f"{title} {cell}" if cell.isdecimal() else cell
        for title, cell in zip(titles, (c.strip().removesuffix(".0") for c in cells), strict=True)
    )
    headings: dict[Heading, str] = {}
    for key, column in table.columns.items():
        if key.startswith("signal"):
            heading = column.heading()
            heading = heading._replace(label=f"{label[:200]} {heading.label}".strip())
            # Columns with one title are numbered, as a spreadsheet would.
            twins = (heading._replace(title=f"{heading.title} #{n}") for n in range(2, 10_000))
            headings[
                next(h for h in twins if h not in headings) if heading in headings else heading
            ] = key
    return headings


def _label_places(table: Table) -> list[int]:
    """The columns that say of which battery a row is: by their title, or by taking turns."""
    rows = [row for row in table.first_rows if len(row) >= len(table.header)]
    taken = {column.place for key, column in table.columns.items() if key in ("time", "date")}
    stamps = [tuple(row[place] for place in sorted(taken)) for row in rows]
    signals = {column.place for column in table.columns.values() if column.quantity != "direction"}
    places: list[int] = []
    for place, title in enumerate(table.header):
        cells = [row[place].strip().removesuffix(".0") for row in rows]
        counts = Counter(cells)
        if place in taken or not 0 < len(counts) <= min(MAX_LABELS, len(rows) // 2) or "" in counts:
            continue
        if any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in counts):
            continue
        turns = sum(a != b for a, b in pairwise(cells)) > 0.9 * len(rows) - 1
        in_words = not any(cell.lstrip("-").isdecimal() for cell in counts)
        parts_ties = len(set(stamps)) < 0.6 * len(rows) and len(
            set(zip(stamps, cells, strict=True))
        ) == len(rows)
        small = in_words or all(cell.isdecimal() and len(cell) < 3 for cell in counts)
        counts_seconds = fold(title) in ("s", "sec", "second", "seconds", "ms")
        by_turns = place not in signals and small and (parts_ties or (turns and in_words))
        if _LABEL.fullmatch(fold(title)) or (by_turns and not places and not counts_seconds):
            places.append(place)
    return places
