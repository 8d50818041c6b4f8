"""Streaming a log of any known format, in constant memory."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from gateway.errors import InputError
from gateway.files import GZIP_MAGIC, detect_encoding, open_binary, with_plain_breaks
from gateway.sources.frame import Frames
from gateway.sources.logs import library, timeline
from gateway.sources.logs.candump_block import parse_plain
from gateway.sources.logs.lines import PARSERS, LineParser, candump
from gateway.sources.logs.table import table_parser

_CHUNK_BYTES, _BLOCK_BYTES = 1 << 16, 1 << 19
_LONGEST_LINE = 4096
_SNIFFED_LINES = 200
_LATEST_S = 1e11

BlockParser = Callable[[str], tuple[Frames, int]]
"""Whole lines in; frames and the number of bad lines out."""


class LogReader:
    def __init__(self, path: Path, rate_hz: float | None = None) -> None:
        self.path, self._rate_hz = path, rate_hz
        self.unreadable_lines = 0
        self.bytes_read = 0
        self.timeline = timeline.Timeline()

    def __iter__(self) -> Iterator[Frames]:
        """Batches of frames whose times never go back."""
        with open_binary(self.path) as raw:
            batches = self._batches(raw)
            first = next((batch for batch in batches if batch), None)
            if first is None:
                raise InputError(f"{self.path}: {self._why_no_frames()}")
            every: timeline.Batches = chain([first], batches)
            if self._rate_hz:
                every = timeline.at_rate(every, self._rate_hz)
            elif np.isnan(first.time_s).all():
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

    def _why_no_frames(self) -> str:
        if self.unreadable_lines < 2:
            return "no CAN frame found. Check that it is a bus log, and that the bus was talking."
        return (
            f"none of its {self.unreadable_lines} lines of frames can be read. Use the file as the "
            "logger wrote it: a spreadsheet rewrites hex numbers and times."
        )

    def _timed(self, batch: Frames) -> Frames:
        timed = (batch.time_s >= 0) & (batch.time_s < _LATEST_S)
        self.unreadable_lines += len(batch) - int(np.count_nonzero(timed))
        return batch if timed.all() else batch[timed]

    def _damaged(self) -> None:
        self.unreadable_lines += 1

    def _batches(self, raw: io.BufferedReader) -> Iterator[Frames]:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == GZIP_MAGIC else raw
        try:
            head = stream.peek(_CHUNK_BYTES)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{self.path}: cannot be read ({error}). Copy it again.") from None
        if kind := library.binary_format(head):
            yield from library.binary_batches(kind, stream, self.path, self._damaged)
            return
        # What comes down a pipe is passed on as it arrives.
        blocks = self._blocks(stream, detect_encoding(head), _BLOCK_BYTES * raw.seekable())
        first: list[str] = []
        for block in blocks:
            first += filter(str.strip, block.split("\n"))
            if len(first) >= _SNIFFED_LINES:
                break
        if not first:
            return
        parse, start = self._recognise(first)
        for text in chain(["\n".join(first[start:])], blocks):
            frames, bad = parse(text)
            self.unreadable_lines += bad
            yield frames

    def _blocks(self, stream: io.BufferedIOBase, encoding: str, least_size: int) -> Iterator[str]:
        """Whole lines, without the last line break. What came before any damage is kept."""
        decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        # The first block is small, since it is only there to show the format.
        pieces, size = [""], least_size - _CHUNK_BYTES
        while True:
            try:
                chunk = stream.read1(_CHUNK_BYTES)
                pieces.append(decoder.decode(chunk))
            except (OSError, EOFError, zlib.error, UnicodeError):
                self._damaged()
                yield with_plain_breaks("".join(pieces)).rpartition("\n")[0]
                return
            if not chunk:
                yield with_plain_breaks("".join(pieces)).rstrip("\x1a").removesuffix("\n")
                return
            if (size := size + len(chunk)) >= least_size:
                text, _, rest = with_plain_breaks("".join(pieces)).rpartition("\n")
                pieces, size = [rest[:_LONGEST_LINE]], 0
                yield text

    def _recognise(self, lines: list[str]) -> tuple[BlockParser, int]:
        """The parser, and the first line that is for it."""
        if kind := library.text_format(lines):
            return library.TextBlocks(kind, lines).parse, 0
        sniffed = lines[:_SNIFFED_LINES]
        for place, line in enumerate(sniffed):
            if parser := table_parser(line):
                return _by_line(parser), place + 1
        text = "\n".join(sniffed)
        found = {name: len(_by_line(parser)(text)[0]) for name, parser in PARSERS.items()}
        kind = max(found, key=found.__getitem__)
        if found[kind] <= len(sniffed) // 5:
            raise InputError(
                f"{self.path}: not a CAN log in a known format (candump, SavvyCAN or other CSV, "
                "CRTD, ASC, TRC, BLF, MF4, SQLite). Record it with `candump -l`."
            )
        return _candump_block if kind == "candump" else _by_line(PARSERS[kind]), 0


def _by_line(parser: LineParser) -> BlockParser:
    def parse(text: str) -> tuple[Frames, int]:
        frames, bad = [], 0
        for line in filter(str.strip, text.split("\n")):
            try:
                if frame := parser(line):
                    frames.append(frame)
            except (ValueError, OverflowError):
                bad += 1
        return Frames.of(frames), bad

    return parse


def _candump_block(text: str) -> tuple[Frames, int]:
    frames = parse_plain(text)
    return _by_line(candump)(text) if frames is None else (frames, 0)
