"""A table file as rows of text, whether it was saved as text or as a workbook."""

import csv
import io
import zipfile
from collections.abc import Iterable, Iterator
from datetime import timedelta
from itertools import islice
from typing import NamedTuple

from gateway.core.errors import InputError
from gateway.inputs.files import ANY_SCRIPT, encoding_of, text_blocks, unzipped
from gateway.inputs.tables.folders import TableFile

MAX_TEXT_MB = 8000
MAX_WORKBOOK_MB = 200
"""Unpacked. A workbook cannot be streamed."""
HEADER_WITHIN_ROWS = 500

_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATORS = ("\t", ";", ",", "|", " ")
_BLOCK_BYTES = 1 << 18
_LONGEST_LINE = 1 << 20
_TELLING_BYTES = 1 << 20
_CLEARLY = 1.2

Row = list[str]

csv.field_size_limit(_LONGEST_LINE)


class Sheet(NamedTuple):
    """One way to read the file. Of a text file's ways only one may be read past its head."""

    head: list[Row]
    rest: Iterator[Row]
    in_workbook: bool = False


def sheets(file: TableFile) -> Iterator[Sheet]:
    """Each sheet of a workbook, or a text file by each separator."""
    with file.open() as raw:
        stream, start = unzipped(raw, file)
        if start.startswith(_WORKBOOK_MAGIC):
            yield from _workbook_sheets(file, stream)
            return
        lines = _lines(file, raw, stream, encoding_of(start, ANY_SCRIPT))
        head = list(islice(lines, HEADER_WITHIN_ROWS))
        for separator in _SEPARATORS:
            yield Sheet(list(_rows(file, head, separator)), _rows(file, lines, separator))


def _rows(file: TableFile, lines: Iterable[str], separator: str) -> Iterator[Row]:
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error:
        raise InputError(f"{file}: a quote in it is never closed. Remove that quote.") from None


def _lines(
    file: TableFile, raw: io.BufferedReader, stream: io.BufferedIOBase, encoding: str
) -> Iterator[str]:
    def refuse(reason: str) -> None:
        raise InputError(f"{file}: {reason}. Copy it again.")

    size = 0
    for block in text_blocks(stream, encoding, _BLOCK_BYTES, _LONGEST_LINE, refuse):
        size += len(block)
        file.position = raw.tell() if file.size else 0
        if (
            is_past(MAX_TEXT_MB * 2**20, size, file.position, file.size)
            or file.size > MAX_TEXT_MB * 2**20
        ):
            raise InputError(f"{file}: over the limit of {MAX_TEXT_MB} MB. Split it.")
        yield from (line[:_LONGEST_LINE] for line in block.split("\n"))


def is_past(limit: int, count: int, bytes_read: int, size: int) -> bool:
    """Whether a count is past its limit, or at this rate will clearly be by the file's end."""
    foreseen = count * size / bytes_read if bytes_read > _TELLING_BYTES else 0
    return count > limit or foreseen > _CLEARLY * limit


def _workbook_sheets(file: TableFile, stream: io.BufferedIOBase) -> Iterator[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    limit = MAX_WORKBOOK_MB * 2**20
    try:
        content = io.BytesIO(stream.read(limit + 1))
        size = content.getbuffer().nbytes
        if size <= limit and zipfile.is_zipfile(content):
            size = sum(member.file_size for member in zipfile.ZipFile(content).infolist())
        if size > limit:
            raise InputError(
                f"{file}: over the limit of {MAX_WORKBOOK_MB} MB for an unpacked workbook. Save "
                "it as CSV."
            )
        content.seek(0)
        workbook = CalamineWorkbook.from_filelike(content)
        for name in workbook.sheet_names:
            sheet = workbook.get_sheet_by_name(name)
            if sheet.start is not None:
                rows = (list(map(_text, row)) for row in sheet.iter_rows())
                head = list(islice(rows, HEADER_WITHIN_ROWS))
                yield Sheet(head, rows, in_workbook=True)
    except (CalamineError, zipfile.BadZipFile, NotImplementedError, EOFError) as error:
        raise InputError(f"{file}: not a readable workbook ({error}). Save it as CSV.") from None


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:.0f}:{seconds:f}"
    return str(value)
