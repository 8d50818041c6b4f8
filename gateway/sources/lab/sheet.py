"""A lab file as rows of text, whatever it was saved as."""

import csv
import io
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook

from gateway.errors import InputError
from gateway.files import decode, read_bytes

MAX_LAB_FILE_MB = 200
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = ("\t", ";", ",", "|", " ")

Rows = list[list[str]]


def readings(path: Path) -> Iterator[tuple[bool, Iterator[list[str]]]]:
    """Each way to read the file: a sheet at a time (True), or by each separator (False)."""
    content = read_bytes(path, MAX_LAB_FILE_MB)
    if content.startswith(_WORKBOOK_MAGIC):
        try:
            workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
            for name in workbook.sheet_names:
                rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
                yield True, (list(map(_text, row)) for row in rows)
        except CalamineError as error:
            raise InputError(
                f"{path}: not a readable workbook ({error}). Save it as CSV."
            ) from None
        return
    lines = decode(content).replace("\0", "").split("\n")
    for separator in _SEPARATORS:
        yield False, (_split(line, separator) for line in lines)


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"0:0:{value.total_seconds():f}"
    return str(value)


def _split(line: str, separator: str) -> list[str]:
    """Line by line, so that a stray quote in a title cannot swallow the data."""
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
