"""A fleet's folder or table in; a name and the files of each battery out."""

import csv
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import NamedTuple

from gateway.core.errors import InputError, suggest
from gateway.inputs.tables.folders import is_shown, table_files
from gateway.inputs.tables.sheet import Row, sheets
from gateway.inputs.vocabulary import fold

MAX_BATTERIES = 10_000
_CONFIG = "gateway.toml"
_NAMING = "battery", "batteryid", "vehicle", "vehicleid", "vin", "car", "pack", "site", "name", "id"
_MOST_HEADER_ROWS = 3
_ROWS_HELD = 200_000


class Battery(NamedTuple):
    name: str
    paths: list[Path]
    config: Path | None = None
    """Its own, from its folder."""


def in_folder(folder: Path, ours: Iterable[Path]) -> list[Battery]:
    """A file or a folder for each. `ours` are the command's own config and outputs."""
    left_out = {path.resolve() for path in ours}
    entries = sorted(path for path in folder.iterdir() if is_shown(path.name))
    entries = [p.absolute() for p in entries if p.resolve() not in left_out and p.name != _CONFIG]
    if not entries:
        raise InputError(f"{folder}: there is no file in it. Check the path.")
    _refuse_too_many(folder, len(entries))
    by_stem: dict[str, list[Path]] = defaultdict(list)
    for path in entries:
        by_stem[path.name if path.is_dir() else Path(path.name.removesuffix(".gz")).stem] += [path]
    return [
        _battery(stem if len(paths) == 1 else path.name, path)
        for stem, paths in by_stem.items()
        for path in paths
    ]


def _battery(name: str, path: Path) -> Battery:
    if not (config := path / _CONFIG).is_file():
        return Battery(name, [path])
    files = sorted(each for each in path.iterdir() if is_shown(each.name))
    return Battery(name, [each for each in files if each.suffix not in (".toml", ".dbc")], config)


def in_table(path: Path, by: str | None, folder: Path) -> list[Battery]:
    """Splits the table by the column that names the batteries, into a file each in `folder`."""
    wanted = [fold(by)] if by else _NAMING
    titles: Row = []
    for sheet in sheets(table_files([path])[0]):
        for place, row in enumerate(sheet.head):
            folded = [fold(title) for title in row]
            if len(row) > 2 and (found := [folded.index(w) for w in wanted if w in folded]):
                return _split(path, sheet.head[place:], sheet.rest, found[0], folder)
        titles = max(titles, *sheet.head[:1], key=len)
    raise InputError(
        f"{path}: found no column that names the batteries. Give its title with --by. "
        + suggest(by or "", titles)
    )


def _split(
    path: Path, head: list[Row], rest: Iterable[Row], place: int, folder: Path
) -> list[Battery]:
    """`head` begins with the titles. Nameless rows right below them, as of units, go to all."""
    titles = head[0]
    header = [titles, *takewhile(lambda row: not _name(row, place), head[1:_MOST_HEADER_ROWS])]
    rows = chain(head[len(header) :], rest)
    batteries: dict[str, Battery] = {}
    while block := list(islice(rows, _ROWS_HELD)):
        by_name: dict[str, list[Row]] = defaultdict(list)
        for row in block:
            if len(row) > place and any(row) and row != titles:
                by_name[_name(row, place) or "(no name)"].append(row[:place] + row[place + 1 :])
        _refuse_too_many(path, len(batteries.keys() | by_name.keys()))
        for name, own in by_name.items():
            if name not in batteries:
                batteries[name] = Battery(name, [folder / f"{len(batteries) + 1}.tsv"])
                own[:0] = [row[:place] + row[place + 1 :] for row in header]
            with batteries[name].paths[0].open("a", encoding="utf-8", newline="") as file:
                csv.writer(file, delimiter="\t").writerows(own)
    if not batteries:
        raise InputError(f"{path}: it has no rows. Export it again.")
    return list(batteries.values())


def _name(row: Row, place: int) -> str:
    return " ".join(row[place].split()) if len(row) > place else ""


def _refuse_too_many(source: Path, count: int) -> None:
    if count > MAX_BATTERIES:
        raise InputError(f"{source}: over the limit of {MAX_BATTERIES:,} batteries. Split it.")
