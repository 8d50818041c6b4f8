"""Which of a pack's messages a frame is, from its bus, its identifier and its instance."""

import numpy as np

from gateway.core.arrays import Bools, Ints
from gateway.core.errors import InputError
from gateway.inputs.can.decoding.fields import Bits
from gateway.inputs.can.decoding.mapping import Mapping
from gateway.inputs.can.frame import ANY_BUS, ERROR, EXTENDED, Frames


class Routes:
    """Takes a mapping, and says which of its messages each bus and identifier carries."""

    def __init__(self, mapping: Mapping) -> None:
        self._messages = mapping.messages
        self._buses = mapping.pack.buses
        self.id_mask = mapping.pack.id_mask | EXTENDED | ERROR
        claimed: dict[tuple[int, str | None], str] = {}
        for mapped in self._messages:
            address = mapped.can_id & self.id_mask, mapped.settings.bus
            if address in claimed:
                raise InputError(
                    f"{mapping.key}: {claimed[address]} and {mapped.message.name} have the same "
                    "identifier. Give each its bus under messages, or widen id_mask."
                )
            claimed[address] = mapped.message.name

    def on(self, bus: str) -> dict[int, int]:
        """Positions in the mapping's list of messages, by masked identifier."""
        return {
            mapped.can_id & self.id_mask: position
            for position, mapped in enumerate(self._messages)
            if _includes([mapped.settings.bus] if mapped.settings.bus else self._buses, bus)
        }

    def listens_to(self, bus: str) -> bool:
        return _includes(self._buses, bus) or bool(self.on(bus))

    def owners(self, frames: Frames) -> Ints:
        """Each frame's message as such a position, or -1."""
        owner = np.full(len(frames), -1)
        masked = frames.can_id & self.id_mask
        buses = set(frames.channel.tolist())
        for bus in buses:
            if routes := sorted(self.on(bus).items()):
                can_ids, positions = np.array(routes).T
                nearest = can_ids[:-1].searchsorted(masked)
                ours = can_ids[nearest] == masked
                if len(buses) > 1:
                    ours &= frames.channel == bus
                owner[ours] = positions[nearest[ours]]
        for position, mapped in enumerate(self._messages):
            if mapped.instance:
                rows = np.flatnonzero(owner == position)
                owner[rows[of_other_instance(frames[rows], *mapped.instance)]] = -1
        return owner


def of_other_instance(frames: Frames, bits: Bits, value: int) -> Bools:
    """A frame too short to say is nobody else's, so that it counts as corrupt."""
    if not bits.fits(frames.data.shape[1]):
        return np.zeros(len(frames), bool)
    return np.asarray((bits.raw(frames.data) != value) & (frames.length >= bits.bytes_needed))


def _includes(buses: list[str], bus: str) -> bool:
    return bus == ANY_BUS or not buses or bus in buses
