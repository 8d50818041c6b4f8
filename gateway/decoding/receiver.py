"""All of one pack's messages: routing, totals, and which of them are in trouble."""

import math
from collections import Counter, deque
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gateway.alignment.aligner import Aligner
from gateway.arrays import Bools, Ints
from gateway.decoding.decoder import MessageDecoder
from gateway.decoding.mapping import Mapping, Role
from gateway.decoding.readings import Faults, Readings
from gateway.decoding.slots import Slots
from gateway.errors import InputError
from gateway.integrity.tally import Tally, total
from gateway.sources.frame import BUS_OFF, ERROR, EXTENDED, Frames

ANY_BUS = ""
"""The channel of frames whose bus is not known, or does not matter."""
ERROR_FRAMES = "(error frames)"
_LEAST_SILENCE_S, _SILENCE_PERIODS = 5.0, 3


class Receiver:
    def __init__(self, mapping: Mapping, capacity_ah: float, key: str) -> None:
        self.mapping = mapping
        self.aligner = Aligner(mapping, capacity_ah, key)
        self._slots = Slots()
        self.decoders = [MessageDecoder(mapped, self._slots) for mapped in mapping.messages]
        self.id_mask = mapping.pack.id_mask | EXTENDED | ERROR
        self.error_frames = Tally()
        self.dropped: Counter[str] = Counter()
        """Frames lost on our side of the wire, by cause."""
        self.bus_off_s = -math.inf
        self._routes: dict[str, dict[int, int]] = {}
        self._carriers = {
            (source.role, source.index): decoder
            for decoder in self.decoders
            for source in decoder.mapped.sources
        }
        self._currents = mapping.of_role("current")
        claimed: dict[tuple[int, str | None], str] = {}
        for decoder in self.decoders:
            address = decoder.mapped.can_id & self.id_mask, decoder.mapped.settings.bus
            if address in claimed:
                raise InputError(
                    f"{key}: {claimed[address]} and {decoder.name} have the same identifier. "
                    "Give each its bus under messages, or widen id_mask."
                )
            claimed[address] = decoder.name
        # The batch in hand, and how far it has been accepted.
        self._readings: dict[Role, Readings] = {}
        self._faults: deque[tuple[int, str]] = deque()
        self._errors: deque[tuple[int, float, int]] = deque()
        self._owner = np.empty(0, np.int16)
        self._accepted = 0
        self.review()

    def listens_to(self, bus: str) -> bool:
        buses = self.mapping.pack.buses
        return bus == ANY_BUS or not buses or bus in buses or bool(self.routes(bus))

    def routes(self, bus: str) -> dict[int, int]:
        """Positions in `decoders`, by masked identifier."""
        if bus not in self._routes:
            self._routes[bus] = {}
            for position, decoder in enumerate(self.decoders):
                own = decoder.mapped.settings.bus
                buses = [own] if own else self.mapping.pack.buses
                if bus == ANY_BUS or not buses or bus in buses:
                    self._routes[bus][decoder.mapped.can_id & self.id_mask] = position
        return self._routes[bus]

    def load(self, frames: Frames) -> Ints:
        """Decodes a batch, and returns the places of our frames. Nothing counts before `accept`."""
        self._owner, self._accepted = self._owners(frames), 0
        order = self._owner.argsort(kind="stable")
        starts = self._owner[order].searchsorted(np.arange(len(self.decoders) + 1)).tolist()
        for decoder, (start, end) in zip(self.decoders, pairwise(starts), strict=True):
            if end > start:
                decoder.load(frames, order[start:end])
        faults: Faults = {}
        self._readings = self._slots.read(frames, faults)
        self._faults = deque(sorted(faults.items()))
        self._errors = deque(
            (place, frames.time_s.item(place), frames.can_id.item(place))
            for place in np.flatnonzero(frames.can_id & ERROR).tolist()
            if self.listens_to(frames.channel[place])
        )
        return np.flatnonzero(self._owner >= 0)

    def _owners(self, frames: Frames) -> NDArray[np.int16]:
        """Each frame's position in `decoders`, or -1."""
        owner, masked = np.full(len(frames), -1, np.int16), frames.can_id & self.id_mask
        buses = set(frames.channel.tolist())
        for bus in buses:
            if routes := sorted(self.routes(bus).items()):
                can_ids, owners = np.array(routes).T
                nearest = can_ids[:-1].searchsorted(masked)
                ours = can_ids[nearest] == masked
                if len(buses) > 1:
                    ours &= frames.channel == bus
                np.copyto(owner, owners[nearest], where=ours)
        return owner

    def accept(self, end: int) -> None:
        """Counts the batch's frames before that place, and hands their values to the aligner."""
        start, self._accepted = self._accepted, end
        while self._errors and self._errors[0][0] < end:
            _, time_s, can_id = self._errors.popleft()
            self.error_frames.frames += 1
            self.error_frames.corrupt["error_frame"] += 1
            if can_id & BUS_OFF:
                self.bus_off_s = time_s
        if self._owner[start:end].max() < 0:
            return
        duplicates = [p for decoder in self.decoders for p in decoder.sequence.count_until(end)]
        due = {}
        for role, readings in self._readings.items():
            due[role] = readings.select(slice(*readings.place.searchsorted((start, end)).tolist()))
            if duplicates:
                due[role] = due[role].select(~np.isin(due[role].place, duplicates))
        faults: Faults = {}
        while self._faults and self._faults[0][0] < end:
            place, faults[place] = self._faults.popleft()
        self.aligner.take(due, faults)
        for place in sorted(faults.keys() - duplicates):
            self.decoders[self._owner[place]].tally.corrupt[faults[place]] += 1

    def review(self) -> None:
        """Takes up the periods learned so far."""
        self.silence_s = max(
            _LEAST_SILENCE_S, _SILENCE_PERIODS * min(d.sequence.period_s for d in self.decoders)
        )
        for source in self._currents:
            interval_s = self._carriers["current", 0].sequence.interval_s(source)
            self.aligner.current.set_period(interval_s)
        self.aligner.review()

    @property
    def series(self) -> int:
        """Where slots are optional, the cells seen so far."""
        pack = self.mapping.pack
        counted = self.mapping.basis == "cells" and not pack.series
        return int(np.count_nonzero(self.aligner.fitted)) if counted else self.mapping.series

    def pause(self) -> None:
        for decoder in self.decoders:
            decoder.sequence.pause()

    def count_refused(self, cells: Bools, cause: str) -> None:
        for cell in cells.nonzero()[0].tolist():
            self._carriers["cell", cell].tally.corrupt[cause] += 1

    def tallies(self) -> dict[str, Tally]:
        tallies: dict[str, Tally] = {}
        for decoder in self.decoders:
            tallies[decoder.name + "'" * (decoder.name in tallies)] = decoder.tally
        return tallies | ({ERROR_FRAMES: self.error_frames} if self.error_frames.frames else {})

    def totals(self) -> Tally:
        return total(self.tallies().values())
