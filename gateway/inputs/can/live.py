"""A live bus, read by a thread of its own into a bounded queue. It sends no frame."""

import logging
import math
import socket
import struct
import threading
import time
from collections import Counter, deque
from collections.abc import Collection, Mapping
from contextlib import suppress
from heapq import merge
from operator import itemgetter

import can
from can.typechecking import CanFilter

from gateway.core.errors import InputError, suggest
from gateway.inputs.can import adapters
from gateway.inputs.can.decoding.routes import Routes
from gateway.inputs.can.frame import ERROR, EXTENDED, ID_BITS, Frame, Frames, from_message
from gateway.inputs.config.bus import Bus

log = logging.getLogger(__name__)

QUEUE_FRAMES = 32_000
"""Four seconds of a saturated 1 Mbit/s bus."""
_POLL_S = 0.5
# Waking costs more than a frame does, so frames are left to gather. At most 80 come meanwhile.
_NAP_S = 0.01
_RETRY_S = 1.0
_SILENCE_S = 15.0
_RECEIVE_BUFFER_BYTES = 4 << 20
_SO_MEMINFO = 55
_MEMINFO_DROPS = 8
_MOST_KERNEL_FILTERS = 512
_OLDEST_STAMP_S = 5.0


class LiveBus:
    """Reopens the interface for as long as it takes. Frame times are on the monotonic clock."""

    def __init__(self, name: str, settings: Bus, filters: list[CanFilter]) -> None:
        if settings.interface not in can.interfaces.VALID_INTERFACES:
            raise InputError(
                f"buses.{name}.interface: python-can has no '{settings.interface}'. "
                + suggest(settings.interface, can.interfaces.VALID_INTERFACES)
            )
        self.name = name
        self.problem: str | None = None
        """Why the interface cannot be read, while that is so."""
        self.mode_warning: str | None = None
        """Set once open, if the controller may put anything on the wire."""
        self.opened = threading.Event()
        self.has_heard = False
        self._settings = settings
        self._channel = adapters.channel_of(name, settings)
        self._is_socketcan = settings.interface == "socketcan"
        self._filters = (
            filters if self._is_socketcan and len(filters) <= _MOST_KERNEL_FILTERS else None
        )
        self._queue: deque[Frame] = deque()
        self._dropped: Counter[str] = Counter(queue=0, kernel=0)
        self._reported: Counter[str] = Counter()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"bus {name}", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(2 * _POLL_S)

    def drain(self) -> list[Frame]:
        take = self._queue.popleft
        return [take() for _ in range(len(self._queue))]

    def take_dropped(self) -> Counter[str]:
        """Frames lost since the last call, by where."""
        new = self._dropped - self._reported
        self._reported += new
        return new

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                index = self._interface_index()
                with adapters.open_bus(self.name, self._settings, can_filters=self._filters) as bus:
                    self._read(bus, index)
            except Exception as error:  # Each of python-can's drivers fails in its own way.
                self.problem = adapters.explain_failure(self.name, self._settings, error)
                self._stopping.wait(_RETRY_S)

    def _interface_index(self) -> int:
        return socket.if_nametoindex(str(self._channel)) if self._is_socketcan else 0

    def _read(self, bus: can.BusABC, index: int) -> None:
        raw: socket.socket | None = getattr(bus, "socket", None) if self._is_socketcan else None
        if raw is not None:
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
        # Asked at each opening, since a link can come back in another mode.
        self.mode_warning = adapters.mode_warning(self.name, self._settings)
        self.opened.set()
        host_time_s = _kernel_time_s if self._is_socketcan else adapters.AdapterClock().host_time_s
        queue = self._queue
        name = self.name
        last_s = checked_s = 0.0
        explain_s = time.monotonic() + _SILENCE_S
        dropped_before = self._dropped["kernel"]
        while not self._stopping.is_set():
            message = bus.recv(0)
            if message is None:
                time.sleep(_NAP_S)
                message = bus.recv(_POLL_S)
            now_s = time.monotonic()
            if message is not None:
                self.has_heard = True
                last_s = max(last_s, host_time_s(message.timestamp, now_s))
                if len(queue) >= QUEUE_FRAMES:
                    self._dropped["queue"] += 1
                elif frame := from_message(message, last_s, name):
                    # Only SocketCAN's error frames carry class bits, such as bus-off.
                    is_bare = message.is_error_frame and not self._is_socketcan
                    queue.append((last_s, name, ERROR, frame[3]) if is_bare else frame)
            if now_s - checked_s >= _POLL_S:
                checked_s = now_s
                self.problem = None
                if now_s > explain_s and not self.has_heard:
                    explain_s = math.inf
                    log.warning(adapters.explain_silence(name, self._settings))
                # A socket on a removed interface stays silent even after it is re-created.
                if self._interface_index() != index:
                    raise OSError("the interface was replaced")
                if raw is not None:
                    with suppress(OSError, IndexError, struct.error):
                        counters = struct.unpack(
                            "9I", raw.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36)
                        )
                        self._dropped["kernel"] = dropped_before + counters[_MEMINFO_DROPS]


def _kernel_time_s(stamp_s: float, now_s: float) -> float:
    """SocketCAN's stamp is exact but on the wall clock, so only its age is used."""
    age_s = time.time() - stamp_s
    return now_s - age_s if 0.0 <= age_s < _OLDEST_STAMP_S else now_s


def open_buses(settings: Mapping[str, Bus], packs: Collection[Routes]) -> list[LiveBus]:
    """Not yet started. The kernel is asked for our identifiers only, so a flood costs little."""
    buses = []
    for name, bus in settings.items():
        filters: list[CanFilter] = [
            {
                "can_id": can_id & ID_BITS,
                "can_mask": routes.id_mask & ID_BITS,
                "extended": bool(can_id & EXTENDED),
            }
            for routes in packs
            for can_id in routes.on(name)
        ]
        if filters:
            buses.append(LiveBus(name, bus, filters))
    return buses


def drain(buses: list[LiveBus]) -> Frames:
    batches = [bus.drain() for bus in buses]
    return Frames.of(batches[0] if len(batches) == 1 else merge(*batches, key=itemgetter(0)))
