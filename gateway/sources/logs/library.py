"""The formats that python-can reads, made to survive a damaged line or a cut end."""

import io
import logging
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import can

from gateway.errors import InputError
from gateway.sources.frame import Frame, Frames, from_message

_BATCH = 4000
_NUMBERED = re.compile(r"\s*\d")
_ASC_REMARK = re.compile(r"\s*(//|(begin|end) triggerblock|$)", re.IGNORECASE)

logging.getLogger("can").setLevel(logging.CRITICAL)


def _frames(messages: Iterable[can.Message]) -> Iterator[Frame]:
    for message in messages:
        if not 0 <= message.arbitration_id < 2**32:
            raise ValueError(message.arbitration_id)
        channel = "" if message.channel is None else str(message.channel)
        if frame := from_message(message, message.timestamp, channel):
            yield frame


def text_format(lines: list[str]) -> str | None:
    head = "\n".join(lines[:10]).lower()
    if re.search(r"^base (hex|dec)", head, re.MULTILINE):
        return "ASC"
    return "TRC" if head.lstrip().startswith((";$fileversion", ";###")) else None


class TextBlocks:
    """python-can's readers stop for good at a bad line, so each block gets a fresh one."""

    def __init__(self, kind: str, first_lines: list[str]) -> None:
        self._kind = kind
        count = next(
            (n for n, line in enumerate(first_lines) if _NUMBERED.match(line)), len(first_lines)
        )
        self._header = [line for line in first_lines[:count] if line.strip()]
        if kind == "ASC":
            self._header.append("internal events logged")

    def parse(self, text: str) -> tuple[Frames, int]:
        lines = text.split("\n")
        numbered = [line for line in lines if _NUMBERED.match(line)]
        others = (line for line in lines if not _NUMBERED.match(line) and line not in self._header)
        frames, bad = self._parse(numbered)
        return Frames.of(frames), bad + sum(
            not _ASC_REMARK.match(line) and line[0] != ";" for line in others
        )

    def _parse(self, lines: list[str]) -> tuple[list[Frame], int]:
        text = io.StringIO("\n".join([*self._header, *lines, ""]))
        try:
            frames = list(
                _frames(can.ASCReader(text) if self._kind == "ASC" else can.TRCReader(text))
            )
        except Exception:  # Their parsers raise whatever a bad line happens to cause.
            if len(lines) <= 1:
                return [], len(lines)
            (first, bad), (second, more) = map(
                self._parse, (lines[: len(lines) // 2], lines[len(lines) // 2 :])
            )
            return first + second, bad + more
        return frames, len(lines) - len(frames) if self._kind == "TRC" else 0


def binary_format(head: bytes) -> str | None:
    magic = {b"LOGG": "BLF", b"MDF ": "MF4", b"UnFinMF": "MF4", b"SQLite format 3": "SQLite"}
    return next((kind for start, kind in magic.items() if head.startswith(start)), None)


def binary_batches(
    kind: str, stream: Any, path: Path, damaged: Callable[[], None]
) -> Iterator[Frames]:
    readers: dict[str, Callable[[], Iterable[can.Message]]] = {
        "BLF": lambda: can.BLFReader(stream),
        "MF4": lambda: can.MF4Reader(stream),
        "SQLite": lambda: can.SqliteReader(path),
    }
    batch: list[Frame] = []
    try:
        for frame in _frames(readers[kind]()):
            batch.append(frame)
            if len(batch) == _BATCH:
                yield Frames.of(batch)
                batch = []
    except NotImplementedError:
        raise InputError(f"{path}: MF4 needs an extra package: pip install asammdf") from None
    except Exception:  # As above. What came before the damage is kept.
        damaged()
    yield Frames.of(batch)
