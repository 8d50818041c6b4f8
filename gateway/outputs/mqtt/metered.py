"""Which reports go out on a link that is paid by the byte."""

import math
from typing import Any

from gateway.core.monitor.payloads import Report, has_soc_moved
from gateway.outputs.mqtt.shrinking import with_fewer_times

_INTERVALS_S = {
    "events": 0.0,
    "days": 0.0,
    "revised": 0.0,
    "smoothed": 0.0,
    "state": 60.0,
    "cells": 300.0,
    "bus": 300.0,
}
_OTHER_INTERVAL_S = 900.0
_SMOOTHED_TIMES = 1


class Ration:
    """Passes one pack's events, and its other topics at long intervals.

    A `state` also passes when the bus wakes or falls silent, an event starts or ends, or the SoC
    has moved.
    """

    def __init__(self) -> None:
        self._sent_s: dict[str, float] = {}
        self._condition: tuple[bool, list[str]] | None = None
        self._sent_state: dict[str, Any] = {"soc_pct": math.nan}

    def select(self, report: Report, final: bool = False) -> Report | None:
        kind = report.kind
        payload = report.payload
        since_s = payload["time"] - self._sent_s.get(kind, -math.inf)
        is_due = final or not 0 <= since_s < _INTERVALS_S.get(kind, _OTHER_INTERVAL_S)
        if kind == "state":
            condition = payload["quality"] == "stale", payload["active_events"]
            is_due |= condition != self._condition or has_soc_moved(self._sent_state, payload)
            self._condition = condition
            if is_due:
                self._sent_state = payload
        if not is_due:
            return None
        self._sent_s[kind] = payload["time"]
        if kind == "smoothed":
            return report._replace(payload=with_fewer_times(payload, _SMOOTHED_TIMES))
        return report
