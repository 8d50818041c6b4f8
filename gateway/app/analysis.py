"""The Python API. Every command imports this module, so it loads the rest only when called."""

import os
import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from gateway.core.errors import InputError, lacking

if TYPE_CHECKING:
    from pandas import DataFrame

StrPath = str | os.PathLike[str]
_DTYPES = {str: "string", int: "Int64", bool: "boolean", float: "float64"}
_FLAG_WITH_PAIR = re.compile(r"--(column|unit) (\w+)=('[^']*'|[\w*]+)")


@dataclass(frozen=True)
class Analysis:
    """Each table has the column `pack`, and the fields of the payload that it is named after."""

    state: "DataFrame"
    """A row for each step."""
    cells: "DataFrame"
    """A row for each cell and time."""
    health: "DataFrame"
    events: "DataFrame"
    days: "DataFrame"
    notes: list[str]
    """What `replay` would have said, such as which columns it took."""


def analyse(
    source: "StrPath | Sequence[StrPath] | DataFrame",
    capacity_ah: float | None = None,
    cell_min_v: float | None = None,
    cell_max_v: float | None = None,
    *,
    cell: str | None = None,
    series: int | None = None,
    config: StrPath | None = None,
    profile: str | None = None,
    pack: str | None = None,
    battery: str | None = None,
    bank: bool = False,
    step_s: float | None = None,
    columns: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    current_positive: Literal["discharge", "charge"] | None = None,
    temperature_c: float | None = None,
    time_zone: str | None = None,
    rows: Literal["instants", "means-before", "means-after"] | None = None,
    one_battery: bool = False,
) -> Analysis:
    """Runs a battery's history or bus log through the gateway, as `bms-gateway replay` does.

    `source` is a file, a folder, a list of files, or a DataFrame with the time in a column or in
    its index. A history needs `capacity_ah`, and is best with one cell's voltage limits. A bus log
    needs `config` or `profile`. Each keyword is the flag of that name; `columns` and `units` are by
    role, as in `{"current": "I_batt"}`.

    Times in the result are Unix times. Bad input raises ValueError, with the cause and the remedy.

        result = gateway.analyse("history.csv", capacity_ah=280, cell_min_v=2.5, cell_max_v=3.65)
        result.state.plot(x="time", y="soc_pct")
    """
    try:
        import pandas as pd
    except ImportError:
        raise ImportError(str(lacking("analyse", "pandas"))) from None
    import click

    from gateway.app.cli.choices import Choices
    from gateway.app.cli.console import collected_notes
    from gateway.core.bank.monitor import with_banks
    from gateway.outputs.tables.layout import COLUMNS, TABLES, Row, rows_of, type_of

    settings = {
        "capacity_ah": capacity_ah,
        "cell_min_v": cell_min_v,
        "cell_max_v": cell_max_v,
        "cell": cell,
        "series": series,
        "config": config,
        "profile": profile,
        "pack": pack,
        "battery": battery,
        "bank": bank,
        "step_s": step_s,
        "current_positive": current_positive,
        "temperature_c": temperature_c,
        "time_zone": time_zone,
        "rows": rows,
        "one_battery": one_battery,
        "columns": _pairs(columns),
        "units": _pairs(units),
    }
    tables: dict[str, list[Row]] = {table: [] for table in TABLES}
    try:
        with tempfile.TemporaryDirectory() as folder, collected_notes() as notes:
            recording = Choices.checked(**settings).open(_paths(source, Path(folder)))
            reports = chain.from_iterable(with_banks(recording.run(None), recording.banks))
            for table, more in rows_of(reports):
                tables[table] += more
    except (InputError, click.BadParameter) as error:
        message = error.format_message() if isinstance(error, click.BadParameter) else str(error)
        raise ValueError(_in_keywords(message.replace(f"{folder}{os.sep}", ""))) from None
    frames = {
        table: pd.DataFrame(tables[table], columns=COLUMNS[table]).astype(
            {column: _DTYPES[type_of(column)] for column in COLUMNS[table]}
        )
        for table in TABLES
    }
    said = [_in_keywords(note.replace(f"{folder}{os.sep}", "")) for note in notes]
    return Analysis(**frames, notes=said)


def _pairs(by_role: Mapping[str, str] | None) -> list[str]:
    return [f"{role}={value}" for role, value in (by_role or {}).items()]


def _paths(source: Any, folder: Path) -> list[Path]:
    """A DataFrame goes through a file, so that its columns are recognised as any table's are."""
    if hasattr(source, "to_csv"):
        has_index = any(source.index.names) or source.index.dtype.kind in "Mf"
        labels = [name or "time" for name in source.index.names]
        source.to_csv(folder / "DataFrame", index=has_index, index_label=labels)
        return [folder / "DataFrame"]
    paths = [Path(source)] if isinstance(source, str | os.PathLike) else [*map(Path, source)]
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path}: there is no such file. Check the path.")
    if not paths:
        raise InputError("the list of files is empty. Give at least one.")
    return paths


def _in_keywords(message: str) -> str:
    """The command line's advice, for a caller of the function."""
    message = _FLAG_WITH_PAIR.sub(
        lambda m: f"{m[1]}s={{{m[2]!r}: {m[3].strip(chr(39))!r}}}", message
    )
    return re.sub(r"(?<![\w-])--([a-z][a-z-]*)", lambda m: m[1].replace("-", "_"), message)
