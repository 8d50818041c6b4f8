"""A source of messages, read by a thread of its own into a bounded queue."""

import threading
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterable
from heapq import merge

from gateway.core.values.findings import Count, Finding, Verdict
from gateway.inputs.mqtt.message import MAX_PAYLOAD_BYTES, Message

MAX_MESSAGES_A_SECOND = 5000
POLL_S = 0.2
"""A thread looks this often whether it is to stop."""
_QUEUE_MESSAGES = 20_000
_QUEUE_BYTES = 16 << 20
_RETRY_S = 1.0


class Inbox(ABC):
    """Reconnects for as long as it takes. Times are on the monotonic clock."""

    holds = "topics"

    def __init__(self, name: str, mark: str) -> None:
        self.name = name
        self.mark = mark
        self.problem: str | None = None
        """Why it cannot be read, while that is so."""
        self.opened = threading.Event()
        self.has_heard = False
        self._queue: deque[Message] = deque()
        self._second = 0
        self._count = 0
        self._bytes_in = 0
        self._bytes_out = 0
        self._dropped = Counter(queue=0, rate=0)
        self._reported = Counter[str]()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    @abstractmethod
    def ask_for_every_value(self) -> None:
        """Where only changes are sent."""

    @abstractmethod
    def _read(self) -> None:
        """One connection, until it is lost or the source is stopped. It sets `problem`."""

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join(5 * POLL_S)

    def drain(self) -> list[Message]:
        messages = [self._queue.popleft() for _ in range(len(self._queue))]
        self._bytes_out += sum(len(message.payload) for message in messages)
        return messages

    def take_dropped(self) -> Counter[str]:
        """Messages lost since the last call, by cause."""
        new = self._dropped - self._reported
        self._reported += new
        return new

    def troubles(self, now_s: float) -> list[Finding]:
        text = f"Cannot read the {self.holds} on {self.name}: {self.problem}."
        return [
            Verdict("interface_down", bool(self.problem), text, subject=self.name),
            *(Count(now_s, self.name, "dropped", *each) for each in self.take_dropped().items()),
        ]

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._read()
            if self.opened.is_set() and not self._stopping.is_set():
                self.opened.clear()
                self._queue.append(Message(time.monotonic(), "", broker=self.mark))
            self._stopping.wait(_RETRY_S)

    def _put(self, topic: str, payload: bytes, is_retained: bool) -> None:
        now_s = time.monotonic()
        self.has_heard = True
        self._count = self._count + 1 if int(now_s) == self._second else 1
        self._second = int(now_s)
        # One byte more is enough to show that it was too long.
        payload = payload[: MAX_PAYLOAD_BYTES + 1]
        if self._count > MAX_MESSAGES_A_SECOND:
            self._dropped["rate"] += 1
        elif len(self._queue) >= _QUEUE_MESSAGES or self._bytes_in - self._bytes_out > _QUEUE_BYTES:
            self._dropped["queue"] += 1
        else:
            self._bytes_in += len(payload)
            self._queue.append(Message(now_s, topic, payload, is_retained, self.mark))


def drain_all(sources: Iterable[Inbox]) -> list[Message]:
    return list(merge(*(source.drain() for source in sources), key=lambda each: each.time_s))
