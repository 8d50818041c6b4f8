"""A table's rows as CSV or as Parquet, written as they come."""

import codecs
import csv
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, BinaryIO

from gateway.core.errors import lacking
from gateway.core.monitor.payloads import Report
from gateway.outputs.tables.layout import COLUMNS, Row, Table, rows_of, type_of

Write = Callable[[Iterable[Row]], None]
_ROWS_A_GROUP = 50_000


@contextmanager
def csv_table(stream: BinaryIO, columns: Sequence[str]) -> Iterator[Write]:
    writer = csv.writer(codecs.getwriter("utf-8")(stream))
    writer.writerow(columns)
    yield lambda rows: writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, str):
        # A spreadsheet would run such text as a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return value if value == value else None


@contextmanager
def parquet_table(stream: BinaryIO, columns: Sequence[str]) -> Iterator[Write]:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise lacking("Parquet", "pyarrow") from None
    types = {str: pa.string(), int: pa.int64(), bool: pa.bool_(), float: pa.float64()}
    schema = pa.schema([(column, types[type_of(column)]) for column in columns])
    waiting: list[Row] = []

    def flush() -> None:
        by_column: Iterable[Any] = zip(zip(*waiting, strict=True), schema.types, strict=True)
        arrays = [pa.array(values, kind, from_pandas=True) for values, kind in by_column]
        writer.write_table(pa.table(arrays, schema=schema))
        waiting.clear()

    def write(rows: Iterable[Row]) -> None:
        waiting.extend(rows)
        if len(waiting) >= _ROWS_A_GROUP:
            flush()

    with parquet.ParquetWriter(stream, schema) as writer:
        yield write
        if waiting:
            flush()


FORMATS = {"csv": csv_table, "parquet": parquet_table}


def write_tables(streams: Mapping[Table, BinaryIO], reports: Iterable[Report], suffix: str) -> None:
    with ExitStack() as stack:
        write = {
            table: stack.enter_context(FORMATS[suffix](stream, COLUMNS[table]))
            for table, stream in streams.items()
        }
        for table, rows in rows_of(reports):
            write[table](rows)
