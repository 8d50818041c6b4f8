"""Series of any length, packed into a temporary file and read back by their times."""

import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.errors import InputError
from gateway.inputs.tables.signals import SignalReader

VALUES_A_MARK = 256
_IN_MEMORY_BYTES = 8 << 20


class Stored(NamedTuple):
    offset: int
    size: int


class Spool:
    """Arrays in, and out again. The file has no name, and goes with this object."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        # A table's columns share their times.
        self.get_shared = lru_cache(maxsize=64)(self.get)

    def put(self, values: Floats) -> Stored:
        try:
            return Stored(
                self._file.seek(0, 2), self._file.write(zlib.compress(values.tobytes(), 1))
            )
        except OSError as error:
            raise InputError(
                f"{tempfile.gettempdir()}: {error.strerror}. Make room, or set TMPDIR to another "
                "folder."
            ) from None

    def get(self, stored: Stored) -> Floats:
        self._file.seek(stored.offset)
        return np.frombuffer(zlib.decompress(self._file.read(stored.size)))


class Stamps(NamedTuple):
    """The times of some rows, as they were written."""

    stored: Stored
    first_s: float
    last_s: float
    marks_s: Floats
    """One in `VALUES_A_MARK` of them, which shows where the rows are dense."""

    @classmethod
    def put(cls, spool: Spool, time_s: Floats) -> "Stamps | None":
        ordered_s = np.sort(time_s[np.isfinite(time_s)])
        if not len(ordered_s):
            return None
        marks_s = ordered_s[::VALUES_A_MARK].copy()
        return cls(spool.put(time_s), ordered_s.item(0), ordered_s.item(-1), marks_s)


class Series:
    """Values under one title. For each file that has it, they are in the order of that file."""

    def __init__(self, reader: SignalReader, spool: Spool) -> None:
        self.reader = reader
        self._spool = spool
        self.pieces: dict[int, list[tuple[Stamps, Stored]]] = {}
        """By the file's number."""

    def stamps(self) -> Iterator[Stamps]:
        return (stamps for pieces in self.pieces.values() for stamps, _ in pieces)

    def span_s(self, file: int) -> tuple[float, float]:
        stamps = [stamps for stamps, _ in self.pieces[file]]
        return min(each.first_s for each in stamps), max(each.last_s for each in stamps)

    def written(self, file: int, from_s: float, until_s: float) -> tuple[Floats, Floats]:
        """The times and values of one file, from one time to before the other."""
        times = [np.empty(0)]
        values = [np.empty(0)]
        for stamps, stored in self.pieces.get(file, ()):
            if stamps.last_s >= from_s and stamps.first_s < until_s:
                time_s = self._spool.get_shared(stamps.stored)
                inside = (time_s >= from_s) & (time_s < until_s)
                times.append(time_s[inside])
                values.append(self._spool.get(stored)[inside])
        return np.concatenate(times), np.concatenate(values)

    def parts(self) -> Iterator[tuple[Floats, Floats]]:
        """All its times and values, a piece at a time."""
        for stamps, stored in (piece for pieces in self.pieces.values() for piece in pieces):
            yield self._spool.get_shared(stamps.stored), self._spool.get(stored)

    def rewrite(self, changed: Callable[[Floats, Floats], Floats]) -> None:
        """`changed` takes times and values, and gives the values that are to stand."""
        self.reader.forget_sample()
        for pieces in self.pieces.values():
            for place, (stamps, stored) in enumerate(pieces):
                values = changed(self._spool.get_shared(stamps.stored), self._spool.get(stored))
                self.reader.sample(values)
                pieces[place] = stamps, self._spool.put(values)

    def extend(self, later: "Series") -> None:
        for file, pieces in later.pieces.items():
            self.pieces.setdefault(file, []).extend(pieces)
        self.reader.count += later.reader.count
