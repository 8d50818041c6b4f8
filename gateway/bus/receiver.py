"""All of one pack's messages: routing, totals, and which of them are in trouble."""

import math
from collections import Counter

import numpy as np

from gateway.arrays import Bools
from gateway.bus.aligner import Aligner
from gateway.bus.decoder import MessageDecoder
from gateway.bus.frame import BUS_OFF, ERROR, EXTENDED
from gateway.bus.mapping import Mapping
from gateway.bus.tally import Tally
from gateway.errors import InputError

ANY_BUS = ""
"""The channel of frames whose bus is not known, or does not matter."""
ERROR_FRAMES = "(error frames)"
_LEAST_SILENCE_S, _SILENCE_PERIODS = 5.0, 3


class Receiver:
    def __init__(self, mapping: Mapping, capacity_ah: float, key: str) -> None:
        self.mapping = mapping
        self.aligner = Aligner(mapping, capacity_ah, key)
        self.decoders = [MessageDecoder(mapped, self.aligner) for mapped in mapping.messages]
        self.id_mask = mapping.pack.id_mask | EXTENDED | ERROR
        self.error_frames = Tally()
        self.dropped: Counter[str] = Counter()
        """Frames lost on our side of the wire, by cause."""
        self.bus_off_s = -math.inf
        self._routes: dict[str, dict[int, MessageDecoder]] = {}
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
        self.learn_periods()

    def listens_to(self, bus: str) -> bool:
        buses = self.mapping.pack.buses
        return bus == ANY_BUS or not buses or bus in buses or bool(self.routes(bus))

    def routes(self, bus: str) -> dict[int, MessageDecoder]:
        """Decoders by masked identifier."""
        if bus not in self._routes:
            self._routes[bus] = {}
            for decoder in self.decoders:
                own = decoder.mapped.settings.bus
                buses = [own] if own else self.mapping.pack.buses
                if bus == ANY_BUS or not buses or bus in buses:
                    self._routes[bus][decoder.mapped.can_id & self.id_mask] = decoder
        return self._routes[bus]

    def error_frame(self, time_s: float, bus: str, can_id: int) -> None:
        if self.listens_to(bus):
            self.error_frames.frames += 1
            self.error_frames.corrupt["error_frame"] += 1
            if can_id & BUS_OFF:
                self.bus_off_s = time_s

    def learn_periods(self) -> None:
        self.silence_s = max(
            _LEAST_SILENCE_S, _SILENCE_PERIODS * min(d.period_s for d in self.decoders)
        )
        for source in self._currents:
            self.aligner.current.set_period(self._carriers["current", 0].interval_s(source))
        self.aligner.learn_sweep()

    @property
    def series(self) -> int:
        """Where slots are optional, the cells seen so far."""
        pack = self.mapping.pack
        counted = self.mapping.basis == "cells" and not pack.series
        return int(np.count_nonzero(self.aligner.fitted)) if counted else self.mapping.series

    def pause(self) -> None:
        for decoder in self.decoders:
            decoder.pause()

    def count_refused(self, cells: Bools, cause: str) -> None:
        for cell in cells.nonzero()[0].tolist():
            self._carriers["cell", cell].tally.corrupt[cause] += 1

    def tallies(self) -> dict[str, Tally]:
        tallies: dict[str, Tally] = {}
        for decoder in self.decoders:
            tallies[decoder.name + "'" * (decoder.name in tallies)] = decoder.tally
        return tallies | ({ERROR_FRAMES: self.error_frames} if self.error_frames.frames else {})
