"""Which topics an MQTT 5 broker refuses, why, and when each may be tried again."""

import logging
import math
import time

from paho.mqtt.reasoncodes import ReasonCode

from gateway.outputs.backoff import Backoff

log = logging.getLogger(__name__)

NOT_AUTHORIZED = 0x87
TOPIC_INVALID = 0x90
QUOTA_EXCEEDED = 0x97
PAYLOAD_INVALID = 0x99

_REMEDIES = {
    NOT_AUTHORIZED: "Let this login publish there in the broker's access list",
    TOPIC_INVALID: "Change mqtt.topic_prefix or the pack's name",
    QUOTA_EXCEEDED: "Lower mqtt.backlog_rate_hz, or raise the broker's quota",
}
_FIRST_WAIT_S = 1.0
# A rate limit refuses now and then, which is one trouble and not many.
_OVER_AFTER_S = 60.0


class Refusals:
    """Each kind of message backs off by itself, so that a forbidden one holds up no other."""

    def __init__(self) -> None:
        self._backoffs: dict[str, Backoff] = {}
        self._refused_s = -math.inf
        self._text = ""
        self._logged: set[str] = set()

    @property
    def problem(self) -> str | None:
        """The last refusal and its remedy, while any kind is still refused or lately was."""
        is_recent = time.monotonic() - self._refused_s < _OVER_AFTER_S
        return self._text if self._backoffs or is_recent else None

    def held(self) -> dict[str, float]:
        """The kinds that must wait, and until when."""
        now_s = time.monotonic()
        return {kind: each.until_s for kind, each in self._backoffs.items() if each.until_s > now_s}

    def accepted(self, kind: str) -> None:
        if kind in self._backoffs and kind not in self.held():
            del self._backoffs[kind]

    def refused(self, kind: str, topic: str, reason: ReasonCode) -> None:
        """Those that were in flight together count as one refusal."""
        if kind not in self.held():
            self._backoffs.setdefault(kind, Backoff(_FIRST_WAIT_S, math.inf)).fail()
        remedy = _REMEDIES.get(reason.value, "The broker's log may say why")
        self._refused_s = time.monotonic()
        self._text = f"the broker refuses {topic} ({reason}). {remedy}"
        if self._text not in self._logged:
            self._logged.add(self._text)
            log.warning(self._text)
