"""Which configured bus a log's channel stands for."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gateway.core.errors import InputError, suggest
from gateway.inputs.can.frame import ANY_BUS, Frames
from gateway.inputs.config.bus import Bus

_NO_BUS = "\0"
_MOST_CHANNELS = 256


class ChannelMap:
    """With one bus, every channel is that bus. With more: by name, then by trailing number."""

    def __init__(self, buses: Mapping[str, Bus], stated: Mapping[str, str] | None = None) -> None:
        self._buses = buses
        self._known = dict(stated or {})
        self._automatic = not stated
        self.unmatched: set[str] = set()
        for bus in self._known.values():
            if bus not in buses:
                raise InputError(f"--channel: no bus '{bus}' in the config. {suggest(bus, buses)}")

    def apply(self, frames: Frames) -> Frames:
        buses = np.empty(len(frames), dtype=object)
        if self._automatic and len(self._buses) == 1:
            buses.fill(ANY_BUS)
        else:
            buses[:] = list(map(self._bus, frames.channel))
        return replace(frames, channel=buses)

    def _bus(self, channel: str) -> str:
        if channel not in self._known:
            if len(self._known) > _MOST_CHANNELS:
                return _NO_BUS
            self._known[channel] = self._match(channel) if self._automatic else _NO_BUS
            if self._known[channel] == _NO_BUS and self._automatic:
                self.unmatched.add(channel)
        return self._known[channel]

    def _match(self, channel: str) -> str:
        labels = {
            name: str(name if bus.channel is None else bus.channel)
            for name, bus in self._buses.items()
        }
        same = [name for name, label in labels.items() if channel in (name, label)]
        number = re.findall(r"\d+$", channel)
        numbered = [
            name
            for name, label in labels.items()
            if number and re.findall(r"\d+$", label) == number
        ]
        return (same or numbered or [_NO_BUS if channel else ANY_BUS])[0]
