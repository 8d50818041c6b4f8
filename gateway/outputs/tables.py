"""A replay's reports as JSON lines or as CSV."""

import csv
import io
import math
from collections.abc import Iterable
from typing import BinaryIO

from gateway.core.monitor.payloads import Report, State, to_json

_COLUMNS = [key for key in State.__annotations__ if key not in ("schema", "late")]


def write_json_lines(stream: BinaryIO, reports: Iterable[Report], prefix: str) -> None:
    stream.write(
        b"".join(to_json({"topic": r.topic(prefix), "payload": r.payload}) + b"\n" for r in reports)
    )


def _cell(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        return ""
    text = " ".join(value) if isinstance(value, list) else value
    # A spreadsheet would run such text as a formula.
    return (
        f"'{text}"
        if isinstance(text, str) and text.lstrip().startswith(("=", "+", "-", "@"))
        else text
    )


def write_csv_header(stream: BinaryIO) -> None:
    stream.write(",".join(["pack", *_COLUMNS]).encode() + b"\r\n")


def write_csv(stream: BinaryIO, reports: Iterable[Report]) -> None:
    """One row for each `state` message."""
    text = io.StringIO()
    csv.writer(text).writerows(
        [_cell(report.pack), *(_cell(report.payload[key]) for key in _COLUMNS)]
        for report in reports
        if report.kind == "state"
    )
    stream.write(text.getvalue().encode())
