"""What is heard on the bus in; which request may be sent, and when, out. It has no clock."""

import math
from enum import Enum

from gateway.settings.poll import MOST_REQUESTS_HZ, Poll

LISTEN_FIRST_S, YIELD_S = 3.0, 30.0
SILENT_S, RETRY_S, MOST_UNANSWERED = 3.0, 30.0, 3
# Requests can keep a parked vehicle awake, and drain its 12 V battery.
PARKED_A, PARKED_S, REST_S = 0.2, 120.0, 300.0
_REFUSED_PERIOD_S = 60.0


class State(Enum):
    LISTENING = "listening for another tester"
    ASKING = "asking"
    YIELDING = "another tester is asking; waiting until it has finished"
    ASLEEP = "the vehicle is asleep; waiting until it wakes"
    RESTING = "the vehicle is parked; pausing so that it can fall asleep"


class Schedule:
    """Is told of traffic, replies and the current, and gives out one request at a time."""

    def __init__(self, settings: Poll, now_s: float) -> None:
        self._periods_s, self._wake_check_s = settings.periods_s, settings.wake_check_s or math.inf
        self._due_s = dict.fromkeys(self._periods_s, now_s)
        self._listened_s = now_s + LISTEN_FIRST_S
        self._asked_s = self._tester_s = self._rested_s = -math.inf
        self._traffic_s: float | None = None  # Behind a gateway there never is any.
        self._parked_s, self._unanswered = math.inf, 0

    def hear_traffic(self, now_s: float) -> None:
        """A frame that is no part of a diagnosis."""
        if self._traffic_s is None or now_s - self._traffic_s > SILENT_S:
            self._unanswered, self._parked_s, self._rested_s = 0, math.inf, -math.inf
        self._traffic_s = now_s

    def hear_tester(self, now_s: float) -> None:
        self._tester_s = now_s

    def hear_current(self, now_s: float, current_a: float) -> None:
        if abs(current_a) > PARKED_A:
            self._parked_s, self._rested_s = math.inf, -math.inf
        elif now_s >= self._rested_s:
            self._parked_s = min(self._parked_s, now_s)
            if now_s - self._parked_s >= PARKED_S:
                self._parked_s, self._rested_s = math.inf, now_s + REST_S

    def hear_reply(self, request: bytes, reply: bytes | None) -> None:
        """None if it did not come. A request that is refused is asked only now and then."""
        self._unanswered = self._unanswered + 1 if reply is None else 0
        if reply is not None and reply[0] != request[0] + 0x40:
            self._due_s[request] = max(self._due_s[request], self._asked_s + _REFUSED_PERIOD_S)

    def state(self, now_s: float) -> State:
        if now_s - self._tester_s < YIELD_S:
            return State.YIELDING
        if now_s < self._listened_s:
            return State.LISTENING
        has_traffic = self._traffic_s is not None and now_s - self._traffic_s <= SILENT_S
        if self._traffic_s is not None and not has_traffic:
            return State.ASLEEP
        retry_s = RETRY_S if has_traffic else self._wake_check_s
        if self._unanswered >= MOST_UNANSWERED and now_s - self._asked_s < retry_s:
            return State.ASLEEP
        return State.RESTING if now_s < self._rested_s else State.ASKING

    def take_request(self, now_s: float) -> bytes | None:
        """The request that has waited longest, if one may be sent now."""
        request = min(self._due_s, key=self._due_s.__getitem__)
        is_due = now_s >= max(self._due_s[request], self._asked_s + 1 / MOST_REQUESTS_HZ)
        if not is_due or self.state(now_s) is not State.ASKING:
            return None
        self._asked_s, self._due_s[request] = now_s, now_s + self._periods_s[request]
        return request
