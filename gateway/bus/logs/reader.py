"""Streaming a log of any known format, in constant memory."""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

from gateway.bus.frame import Frame
from gateway.bus.logs import library, timeline
from gateway.bus.logs.lines import PARSERS, LineParser, candump, parse_identifier
from gateway.bus.logs.table import table_parser
from gateway.errors import InputError
from gateway.files import GZIP_MAGIC, detect_encoding, open_binary

_CHUNK_BYTES = 1 << 16
_LONGEST_LINE = 4096
_SNIFFED_LINES = 200
_LATEST_S = 1e11
_PLAIN_CANDUMP = re.compile(
    r"^\((\d{1,10}\.\d+)\) (\S+) ([0-9A-F]{3}|[0-3][0-9A-F]{7})#([0-9A-F]*)(?: [RT])?$",
    re.MULTILINE | re.ASCII,
)

BlockParser = Callable[[list[str]], tuple[list[Frame], int]]
"""Lines in; frames and the number of bad lines out."""


class LogReader:
    def __init__(self, path: Path, rate_hz: float | None = None) -> None:
        self.path, self._rate_hz = path, rate_hz
        self.unreadable_lines = 0
        self.bytes_read = 0
        self.timeline = timeline.Timeline()

    def __iter__(self) -> Iterator[list[Frame]]:
        """Batches of frames whose times never go back."""
        with open_binary(self.path) as raw:
            batches = self._batches(raw)
            first = next((batch for batch in batches if batch), None)
            if first is None:
                raise InputError(f"{self.path}: no CAN frame found. Check that it is a bus log.")
            every: timeline.Batches = chain([first], batches)
            if self._rate_hz:
                every = timeline.at_rate(every, self._rate_hz)
            elif all(math.isnan(frame[0]) for frame in first):
                raise InputError(
                    f"{self.path}: this log has no times. Give the frames a second with --rate-hz."
                )
            elif timeline.in_whole_seconds(first):
                every = timeline.spread_within_seconds(map(self._timed, every))
            else:
                every = map(self._timed, every)
            for batch in self.timeline.straighten(every):
                self.bytes_read = raw.tell() if not raw.closed and raw.seekable() else 0
                if batch:
                    yield batch

    def _timed(self, batch: list[Frame]) -> list[Frame]:
        timed = [frame for frame in batch if 0 <= frame[0] < _LATEST_S]
        self.unreadable_lines += len(batch) - len(timed)
        return timed

    def _damaged(self) -> None:
        self.unreadable_lines += 1

    def _batches(self, raw: io.BufferedReader) -> Iterator[list[Frame]]:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == GZIP_MAGIC else raw
        try:
            head = stream.peek(_CHUNK_BYTES)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{self.path}: cannot be read ({error}). Copy it again.") from None
        if kind := library.binary_format(head):
            yield from library.binary_batches(kind, stream, self.path, self._damaged)
            return
        blocks = self._blocks(stream, detect_encoding(head))
        first: list[str] = []
        for block in blocks:
            first += filter(str.strip, block)
            if len(first) >= _SNIFFED_LINES:
                break
        parse, start = self._recognise(first)
        for lines in chain([first[start:]], blocks):
            frames, bad = parse(lines)
            self.unreadable_lines += bad
            yield frames

    def _blocks(self, stream: io.BufferedIOBase, encoding: str) -> Iterator[list[str]]:
        decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        rest = ""
        while True:
            try:
                chunk = stream.read1(_CHUNK_BYTES)
                text = decoder.decode(chunk)
            except (OSError, EOFError, zlib.error, UnicodeError):
                self._damaged()
                return
            if not chunk:
                yield [rest.rstrip("\x1a")]
                return
            *lines, rest = (rest + text).replace("\r\n", "\n").replace("\r", "\n").split("\n")
            rest = rest[:_LONGEST_LINE]
            yield lines

    def _recognise(self, lines: list[str]) -> tuple[BlockParser, int]:
        """The parser, and the first line that is for it."""
        if kind := library.text_format(lines):
            return library.TextBlocks(kind, lines).parse, 0
        sniffed = lines[:_SNIFFED_LINES]
        for place, line in enumerate(sniffed):
            if parser := table_parser(line):
                return _by_line(parser), place + 1
        found = {name: len(_by_line(parser)(sniffed)[0]) for name, parser in PARSERS.items()}
        kind = max(found, key=found.__getitem__)
        if found[kind] <= len(sniffed) // 5:
            raise InputError(
                f"{self.path}: not a CAN log in a known format (candump, SavvyCAN or other CSV, "
                "CRTD, ASC, TRC, BLF, MF4, SQLite). Record it with `candump -l`."
            )
        return _candump_block() if kind == "candump" else _by_line(PARSERS[kind]), 0


def _by_line(parser: LineParser) -> BlockParser:
    def parse(lines: list[str]) -> tuple[list[Frame], int]:
        frames, bad = [], 0
        for line in filter(str.strip, lines):
            try:
                if frame := parser(line):
                    frames.append(frame)
            except (ValueError, OverflowError):
                bad += 1
        return frames, bad

    return parse


class _Identifiers(dict[str, int]):
    def __missing__(self, text: str) -> int:
        if len(self) > 10_000:
            self.clear()
        self[text] = parse_identifier(text)
        return self[text]


def _candump_block() -> BlockParser:
    """The commonest format has a fast path, for blocks with nothing unusual in them."""
    careful, identifiers = _by_line(candump), _Identifiers()

    def parse(lines: list[str]) -> tuple[list[Frame], int]:
        found = _PLAIN_CANDUMP.findall("\n".join(lines))
        if not found or len(found) != len(lines):
            return careful(lines)
        times, channels, can_ids, payloads = zip(*found, strict=True)
        columns = (
            map(float, times),
            channels,
            map(identifiers.__getitem__, can_ids),
            map(bytes.fromhex, payloads),
        )
        try:
            return list(zip(*columns, strict=True)), 0
        except ValueError:
            return careful(lines)

    return parse
