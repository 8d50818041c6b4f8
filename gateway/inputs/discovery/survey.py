"""The first frames of a log, kept in memory so that `init` can try signals on them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sized

import numpy as np

from gateway.core.arrays import Bools, Bytes, Floats
from gateway.core.errors import InputError, suggest
from gateway.inputs.can.decoding.dbc import Entry
from gateway.inputs.can.decoding.fields import Bits, Field, as_rows
from gateway.inputs.can.decoding.mapped import multiplexer_conditions
from gateway.inputs.can.decoding.replies import CLASSIC_BYTES, Reassembler, looks_like_reply
from gateway.inputs.can.frame import EXTENDED, ID_BITS, Frames, identifier

MOST_FRAMES = 400_000
_MOST_OF_ONE_ID = 20_000
PGN_MASK = 0x03FFFF00
"""A J1939 identifier without its priority and source address."""


class Survey:
    """Takes a log's first frames, and gives any signal's frames, times and values from them."""

    def __init__(
        self,
        batches: Iterable[Frames],
        advance: Callable[[int], None] = lambda count: None,
        only_channels: Collection[str] = (),
    ) -> None:
        self.batches: list[Frames] = []
        self._frames: dict[int, dict[str, list[tuple[float, bytes]]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self._pages: dict[tuple[object, ...], tuple[Floats, Bytes]] = {}
        self.id_mask = ID_BITS
        total = 0
        logged = set[str]()
        for batch in batches:
            if only_channels:
                logged.update(batch.channel.tolist())
                batch = batch[np.isin(batch.channel, list(only_channels))]
            self.batches.append(batch)
            for time_s, channel, can_id, data in batch:
                if len(kept := self._frames[can_id][channel]) < _MOST_OF_ONE_ID:
                    kept.append((time_s, data))
            advance(len(batch))
            if (total := total + len(batch)) >= MOST_FRAMES:
                break
        self.channels = sorted(
            {channel for by_channel in self._frames.values() for channel in by_channel}
        )
        if absent := sorted(set(only_channels) - logged):
            hint = suggest(absent[0], logged)
            raise InputError(f"--channel: the log has no channel '{absent[0]}'. {hint}")

    def match_by_pgn(self) -> None:
        self.id_mask = PGN_MASK
        self._pages.clear()

    def by_channel(self, entry: Entry) -> dict[str, list[tuple[float, bytes]]]:
        wanted = identifier(entry.message.frame_id, entry.message.is_extended_frame)
        if wanted in self._frames or not wanted & EXTENDED:
            return self._frames.get(wanted, {})
        mask = self.id_mask | EXTENDED
        return next(
            (found for can_id, found in self._frames.items() if can_id & mask == wanted & mask), {}
        )

    def is_of(self, entry: Entry, frames: Frames) -> Bools:
        """Which frames are of the signal's message. J1939's may come from any address."""
        wanted = identifier(entry.message.frame_id, entry.message.is_extended_frame)
        mask = (
            PGN_MASK if wanted & EXTENDED and wanted not in self._frames else ID_BITS
        ) | EXTENDED
        return np.asarray(frames.can_id & mask == wanted & mask)

    def channel(self, entry: Entry) -> str | None:
        return _busiest(self.by_channel(entry))

    def channels_of(self, can_ids: Iterable[int]) -> list[str]:
        """The busiest channel of each of these identifiers."""
        return sorted(filter(None, {_busiest(self._frames.get(each, {})) for each in can_ids}))

    def _on_busiest_channel(self, entry: Entry) -> list[tuple[float, bytes]]:
        return self.by_channel(entry).get(self.channel(entry) or "", [])

    def has_replies(self, entry: Entry) -> bool:
        """The signal's message comes in pieces, by ISO-TP."""
        is_short = (len(data) <= CLASSIC_BYTES for _, data in self._on_busiest_channel(entry))
        is_beyond = Bits.of(entry.signal).bytes_needed > CLASSIC_BYTES
        needs_more = is_beyond or bool(entry.signal.multiplexer_ids)
        return needs_more and looks_like_reply(entry.message) and all(is_short)

    def frames(self, entry: Entry) -> list[tuple[float, bytes]]:
        """The frames of the signal's message, on its busiest channel, of the accepted length."""
        frames = self._on_busiest_channel(entry)
        if self.has_replies(entry):
            take = Reassembler().take
            size = entry.message.length
            replies = ((time_s, take(time_s, data)[0]) for time_s, data in frames)
            return [(at_s, reply[:size].ljust(size, b"\xff")) for at_s, reply in replies if reply]
        lengths = Counter(len(data) for _, data in frames)
        length = (
            entry.message.length
            if entry.message.length in lengths
            else max(lengths, key=lengths.__getitem__, default=0)
        )
        return [frame for frame in frames if len(frame[1]) == length]

    def complete_until_s(self, entry: Entry) -> float:
        """The time up to which all frames were kept; it is earlier for a frequent message."""
        frames = self._on_busiest_channel(entry)
        return frames[-1][0] if len(frames) == _MOST_OF_ONE_ID else np.inf

    def read(self, entry: Entry, field: Field) -> tuple[Floats, Floats]:
        """Times and values; NaN where a value is not valid."""
        conditions = multiplexer_conditions(entry)
        key = id(entry.message), conditions
        if key not in self._pages:
            frames = self.frames(entry)
            time_s = np.array([time_s for time_s, _ in frames])
            data = as_rows([payload for _, payload in frames])
            for bits, values in conditions:
                fits = bits.fits(data.shape[1])
                rows = np.isin(bits.raw(data), list(values)) if fits else slice(0)
                time_s = time_s[rows]
                data = data[rows]
            self._pages[key] = time_s, data
        time_s, data = self._pages[key]
        if not field.fits(data.shape[1]):
            return np.empty(0), np.empty(0)
        return time_s, field.read(data)


def _busiest(by_channel: Mapping[str, Sized]) -> str | None:
    return max(by_channel, key=lambda channel: len(by_channel[channel]), default=None)
