"""Streaming a log of any known format, in constant memory."""

import io
import logging
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

from gateway.core.errors import InputError
from gateway.inputs.can.frame import Frames
from gateway.inputs.can.logs import library
from gateway.inputs.can.logs.formats import FORMATS
from gateway.inputs.can.logs.layout import Layout
from gateway.inputs.can.logs.timeline import Timeline, redated
from gateway.inputs.can.logs.timing import Timing
from gateway.inputs.files import ANY_SCRIPT, encoding_of, open_binary, text_blocks, unzipped
from gateway.inputs.tables.times.running import RunningClock
from gateway.inputs.tables.times.units import TimeHint
from gateway.inputs.units import UNIT_SPELLINGS

log = logging.getLogger(__name__)

MOST_UNREADABLE_SHARE = 0.2
_BLOCK_BYTES = 1 << 21
_LONGEST_LINE = 4096
_SNIFFED_LINES = 200
# A few bad lines are no pattern, and after many there is no need to wait for the end.
_FEW_LINES = 5
_MANY_LINES = 20_000


class NotALogError(InputError):
    """The file is in none of the formats of bus logs."""


class LogReader:
    """Iterating gives batches of frames whose times never go back.

    `time_unit` is the value of `--unit time=`, and `note` is told of whatever is assumed. A log
    that is largely unreadable raises `InputError`, at the latest after its last batch.
    """

    def __init__(
        self,
        path: Path,
        rate_hz: float | None = None,
        time_unit: str | None = None,
        note: Callable[[str], None] = log.warning,
    ) -> None:
        self.path = path
        self._note = note
        self._hint = TimeHint.parse(time_unit, UNIT_SPELLINGS["time"])
        self._timing = Timing(path, rate_hz, self._hint, note)
        self.unreadable_lines = 0
        self.bytes_read = 0
        self.timeline = Timeline()
        self._frame_count = 0
        self._complaint = ""

    def __iter__(self) -> Iterator[Frames]:
        with open_binary(self.path) as raw:
            piped = not raw.seekable()
            layout, batches = self._open(raw)
            timed = self._timing.apply(filter(len, batches), layout, self._count_untimed)
            for batch in self.timeline.straighten(timed if piped else redated(timed)):
                self.bytes_read = 0 if raw.closed or piped else raw.tell()
                self._frame_count += len(batch)
                if batch:
                    yield batch
        self._judge()
        if self.timeline.clock_settings:
            self._note(f"{self.path}: its clock jumps by years; the jump is closed up.")

    def check_format(self) -> None:
        """Raises `NotALogError` if the file's start is no log's. It reads the file afresh."""
        with open_binary(self.path) as raw:
            LogReader(self.path)._open(raw)

    def _judge(self) -> None:
        bad = self.unreadable_lines
        total = self.unreadable_lines + self._frame_count
        if not total:
            raise InputError(
                f"{self.path}: no CAN frame found. Check that it is a bus log, and that the bus "
                "was talking."
            )
        if bad == total:
            raise InputError(f"{self.path}: no frame in it can be read: {self._complaint}")
        if bad >= _FEW_LINES and bad > MOST_UNREADABLE_SHARE * total:
            raise InputError(
                f"{self.path}: {bad} of {total} lines cannot be read: {self._complaint}"
            )

    def _count(self, lines: int, complaint: str) -> None:
        self.unreadable_lines += lines
        self._complaint = self._complaint or complaint
        if self.unreadable_lines > _MANY_LINES:
            self._judge()

    def _count_damage(self, reason: str) -> None:
        self._count(1, f"{reason}. Copy it again.")

    def _count_untimed(self, frames: int) -> None:
        self._count(frames, "their times are missing or impossible. Check --unit time=UNIT.")

    def _open(self, raw: io.BufferedReader) -> tuple[Layout | None, Iterator[Frames]]:
        stream, head = unzipped(raw, self.path)
        if kind := library.binary_format(head):
            return None, library.binary_batches(kind, stream, self.path, self._count_damage)
        # What comes down a pipe is passed on as it arrives.
        least_bytes = _BLOCK_BYTES * raw.seekable()
        blocks = text_blocks(
            stream, encoding_of(head, ANY_SCRIPT), least_bytes, _LONGEST_LINE, self._count_damage
        )
        first: list[str] = []
        for block in blocks:
            first += (line[:_LONGEST_LINE] for line in block.split("\n") if line.strip())
            if len(first) >= _SNIFFED_LINES:
                break
        if not first:
            return None, iter(())
        head_lines = first[:_SNIFFED_LINES]
        clock = RunningClock(self._hint.date_order)
        name = self._recognise(head_lines)
        layout = FORMATS[name](head_lines, clock)
        assert layout is not None
        texts = chain(["\n".join(first[layout.header_lines :])], blocks)
        return layout, self._parse(name, layout, texts, clock)

    def _recognise(self, head: list[str]) -> str:
        """The format whose header this is, or else the one that reads most of these lines."""
        counts = {}
        for name, find_layout in FORMATS.items():
            if layout := find_layout(head, RunningClock()):
                if layout.certain:
                    return name
                counts[name] = len(layout.parse("\n".join(head))[0])
        name = max(counts, key=counts.__getitem__)
        if counts[name] <= len(head) // 5:
            raise NotALogError(
                f"{self.path}: not a CAN log in a known format ({', '.join(FORMATS)}, BLF, MF4, "
                f"SQLite). Its lines are like {head[len(head) // 2][:100]!r}. Convert it, or "
                "record it with `candump -l`."
            )
        return name

    def _parse(
        self, name: str, layout: Layout, texts: Iterator[str], clock: RunningClock
    ) -> Iterator[Frames]:
        for text in texts:
            frames, bad = layout.parse(text)
            if bad:
                sample = bad[len(bad) // 2][:_LONGEST_LINE]
                advice = layout.advice(sample) or "Remove such lines, or export the log again."
                self._count(len(bad), f"{sample[:100]!r} is not a frame in {name}. {advice}")
            yield frames
        if clock.doubtful:
            self._note(
                f"{self.path}: {clock.doubtful!r} is read with the day first (--unit time=mdy)."
            )
