"""What is heard on the bus in; which request may be sent, and when, out. It has no clock.

Whatever fails or stands still is asked again after a share of the time for which it has done so.
A short fault then costs a short wait, and a long one few requests.
"""

import math
from enum import Enum

from gateway.inputs.config.poll import MOST_REQUESTS_HZ, Poll

LISTEN_FIRST_S = 3.0
YIELD_S = 30.0
SILENT_S = 3.0
MOST_UNANSWERED = 3
PARKED_A = 0.2
PARKED_S = 120.0
_STEADY_TRAFFIC_S = 5.0
_RETRY_SHARE = 0.5
_LONGEST_RETRY_S = 30.0
_GIVE_UP_S = 600.0
_LONGEST_REFUSED_S = 60.0
_PARKED_SHARE = 0.1
# Even seldom requests can keep a vehicle awake, so now and then there are none at all.
_QUIET_S = 300.0
_FIRST_QUIET_AFTER_S = 900.0


class State(Enum):
    LISTENING = "listening for another tester"
    ASKING = "asking"
    YIELDING = "another tester is asking; waiting until it has finished"
    ASLEEP = "the bus has fallen silent: the vehicle is asleep; waiting until it wakes"
    UNANSWERED = (
        "the bus talks, but the BMS does not answer. Check that the adapter may transmit, and "
        "request_id and reply_id"
    )
    UNHEARD = "nothing answers: the vehicle is asleep, or the adapter cannot reach it"
    PARKED = "the vehicle is parked; asking seldom, so that it can fall asleep"


class Schedule:
    """Is told of traffic, replies and the current, and gives out one request at a time."""

    def __init__(self, settings: Poll, now_s: float) -> None:
        self._periods_s = settings.periods_s
        self._wake_check_s = settings.wake_check_s or math.inf
        self._parked_check_s = settings.parked_check_s
        self._due_s = dict.fromkeys(self._periods_s, now_s)
        self._refused_s: dict[bytes, float] = {}
        self._listened_s = now_s + LISTEN_FIRST_S
        self._asked_s = self._tester_s = self._traffic_s = self._traffic_began_s = -math.inf
        self._unanswered = 0
        self._unanswered_s = math.inf
        self._parked_s = math.inf
        self._talks_when_awake = self._replies_show_load = False
        self._watch = min(self._periods_s, key=self._periods_s.__getitem__)
        """The one request that goes on while parked: that which brings the current, if one does."""

    def hear_traffic(self, now_s: float) -> None:
        """A frame that is no part of a diagnosis."""
        if now_s - self._traffic_s > SILENT_S:
            self._traffic_began_s = now_s
            self._parked_s = math.inf
            self._unanswered = 0
            self._unanswered_s = math.inf
        self._traffic_s = now_s
        # Behind a vehicle's own gateway there is no traffic, or only a stray frame.
        self._talks_when_awake |= now_s - self._traffic_began_s >= _STEADY_TRAFFIC_S

    def hear_tester(self, now_s: float) -> None:
        self._tester_s = now_s

    def hear_current(self, now_s: float, current_a: float, request: bytes | None = None) -> None:
        """`request` is that which brought it, if it did not come by itself."""
        is_loaded = abs(current_a) > PARKED_A
        self._parked_s = math.inf if is_loaded else min(self._parked_s, now_s)
        self._watch = request or self._watch
        self._replies_show_load = is_loaded and bool(request)

    def hear_reply(self, request: bytes, reply: bytes | None) -> None:
        """None if it did not come."""
        if reply is None:
            self._unanswered += 1
            self._unanswered_s = min(self._unanswered_s, self._asked_s)
            if self._unanswered >= MOST_UNANSWERED:
                self._replies_show_load = False
            return
        self._unanswered = 0
        self._unanswered_s = math.inf
        if reply[0] == request[0] + 0x40:
            self._refused_s.pop(request, None)
            return
        refused_for_s = self._asked_s - self._refused_s.setdefault(request, self._asked_s)
        wait_s = min(_RETRY_SHARE * refused_for_s, _LONGEST_REFUSED_S)
        self._due_s[request] = max(self._due_s[request], self._asked_s + wait_s)

    def state(self, now_s: float) -> State:
        if now_s - self._tester_s < YIELD_S:
            return State.YIELDING
        if now_s < self._listened_s:
            return State.LISTENING
        has_traffic = now_s - self._traffic_s <= SILENT_S
        if self._talks_when_awake and not has_traffic and not self._replies_show_load:
            return State.ASLEEP
        if self._unanswered >= MOST_UNANSWERED:
            return State.UNANSWERED if has_traffic else State.UNHEARD
        return State.PARKED if now_s - self._parked_s >= PARKED_S else State.ASKING

    def take_request(self, now_s: float) -> bytes | None:
        """The request that has waited longest, if one may be sent now."""
        state = self.state(now_s)
        request = min(self._due_s, key=self._due_s.__getitem__)
        if state in (State.PARKED, State.ASLEEP):
            request = self._watch
        wait_s = max(self._wait_s(state, now_s), 1 / MOST_REQUESTS_HZ)
        if now_s < self._due_s[request] or wait_s == math.inf or now_s - self._asked_s < wait_s:
            return None
        self._asked_s = now_s
        self._due_s[request] = now_s + self._periods_s[request]
        return request

    def _wait_s(self, state: State, now_s: float) -> float:
        """The least time from one request to the next."""
        if state in (State.YIELDING, State.LISTENING):
            return math.inf
        unanswered_for_s = self._asked_s - self._unanswered_s
        if state is State.ASLEEP or (state is State.UNHEARD and unanswered_for_s > _GIVE_UP_S):
            return self._wake_check_s
        retry_s = 0.0 if self._unanswered < MOST_UNANSWERED else _RETRY_SHARE * unanswered_for_s
        if state is State.UNANSWERED:
            retry_s = min(retry_s, _LONGEST_RETRY_S)
        return max(retry_s, self._parked_wait_s(now_s - self._parked_s))

    def _parked_wait_s(self, parked_for_s: float) -> float:
        """A quiet spell begins each time that the time parked has doubled."""
        if parked_for_s < PARKED_S:
            return 0.0
        doublings = math.floor(math.log2(parked_for_s / _FIRST_QUIET_AFTER_S))
        if doublings >= 0 and parked_for_s - _FIRST_QUIET_AFTER_S * 2**doublings < _QUIET_S:
            return math.inf
        return min(_PARKED_SHARE * parked_for_s, self._parked_check_s)
