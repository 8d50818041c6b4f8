"""The publisher's side of the outbox: it never waits for the disk, and it paces what is sent."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor

from gateway.core.values.outbox import MEMORY_BYTES, Batch, Keeper, Message
from gateway.outputs.disk import in_background, on_disk
from gateway.outputs.mqtt.suspects import Key

# Each batch costs a transaction, and each burst keeps live messages waiting.
_BATCH = 100
_BURST_S = 0.2
_LEAST_RATE_HZ = 5.0
# For each message that gets through, which is 1 % a second. Finding a limit again is costly.
_REGAINED_HZ = 0.01
_HALVED_EVERY_S = 1.0
_JOB_BYTES = 2048
_ANY_KIND = "#"


class Backlog:
    """Gives out the oldest messages in bursts. One stays in the outbox until it is settled."""

    def __init__(
        self, outbox: Keeper, disk: Executor, most_rate_hz: float, wake: Callable[[], None]
    ) -> None:
        """The outbox is only ever touched on `disk`. `wake` is called when a batch has loaded."""
        self._outbox = outbox
        self._disk = disk
        self._wake = wake
        self._rate_hz = self._most_rate_hz = most_rate_hz
        self._due_s = self._halved_s = -math.inf
        self._kinds_left = {_ANY_KIND}
        self._loading: asyncio.Future[Batch] | None = None
        self._batch: Batch | None = None
        self._unsettled: dict[Key, Message] = {}
        # Each has one thread that writes it.
        self._given_bytes = self._taken_bytes = 0
        self.dropped: Counter[str] = Counter()
        """What did not fit in memory while the disk stalled."""

    @property
    def is_empty(self) -> bool:
        return not (self._kinds_left or self._loading or self._batch)

    @property
    def due_s(self) -> float:
        """When the next burst may go, on the monotonic clock."""
        return self._due_s if self._batch else math.inf

    def put(self, messages: list[Message]) -> None:
        self._kinds_left |= {message.kind for message in messages}
        self._queue(self._outbox.put, messages)

    def set_aside(self, message: Message) -> None:
        self._unsettled.pop((message.kind, message.seq), None)
        self._queue(lambda messages: self._outbox.set_aside(*messages), [message])

    def burst(self, held: frozenset[str]) -> list[Message]:
        """What may be sent now, of all but the `held` kinds."""
        if self._loading and self._loading.done():
            loaded = self._loading
            self._loading = None
            if (batch := loaded.result()).rows:
                self._batch = batch
                self._unsettled = {(m.kind, m.seq): m for m in batch.messages}
                self._kinds_left.add(_ANY_KIND)
        ready = [message for message in self._unsettled.values() if message.kind not in held]
        if not ready:
            self.release()
            if not self._loading and self._kinds_left - held:
                self._kinds_left = set(held)
                self._loading = on_disk(self._disk, self._outbox.oldest, _BATCH, held)
                self._loading.add_done_callback(lambda _: self._wake())
        if not ready or time.monotonic() < self._due_s:
            return []
        burst = ready[: max(int(self._rate_hz * _BURST_S), 1)]
        self._due_s = time.monotonic() + len(burst) / self._rate_hz
        return burst

    def settle(self, key: Key) -> None:
        if self._unsettled.pop(key, None):
            self._rate_hz = min(self._rate_hz + _REGAINED_HZ, self._most_rate_hz)

    def slow_down(self) -> None:
        """Halves the rate, if the backlog may be what the broker could not take."""
        if self._batch and time.monotonic() - self._halved_s >= _HALVED_EVERY_S:
            self._halved_s = time.monotonic()
            self._rate_hz = min(max(self._rate_hz / 2, _LEAST_RATE_HZ), self._most_rate_hz)

    def release(self) -> None:
        """Deletes what is settled of the batch in hand, and leaves the rest in the outbox."""
        if self._batch:
            in_background(self._disk, self._outbox.remove, self._batch, set(self._unsettled))
        self._batch = None
        self._unsettled = {}

    def _queue(self, take: Callable[[list[Message]], None], messages: list[Message]) -> None:
        """While the disk stalls, the work that waits for it is bounded. Events go last."""
        room_bytes = MEMORY_BYTES - (self._given_bytes - self._taken_bytes)
        if room_bytes < 0:
            spared = "events" if room_bytes > -MEMORY_BYTES else None
            self.dropped.update(message.kind for message in messages if message.kind != spared)
            messages = [message for message in messages if message.kind == spared]
        size_bytes = _JOB_BYTES + sum(len(message.payload) for message in messages)

        def job() -> None:
            self._taken_bytes += size_bytes
            take(messages)

        if messages:
            self._given_bytes += size_bytes
            in_background(self._disk, job)
