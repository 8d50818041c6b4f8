"""The `summary` topic: a slow copy of `state`, with what is wrong in words."""

import math
from typing import Any

from gateway.core.monitor.active import ActiveEvents
from gateway.core.monitor.payloads import has_soc_moved
from gateway.core.values.events import spec_of

SUMMARY = "summary"
STATUSES = ("ok", "silent", "warning", "alarm")
_AVERAGED = {"voltage_v": 3, "current_a": 3, "power_w": 1}
_MOST_REASONS = 3


class Summary:
    """Gives one payload each interval, since Home Assistant records every change.

    Voltage, current and power are means over the interval; the rest is the newest. A change of
    `status` or `reason` does not wait, and neither does a move of the SoC.
    """

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._readings: dict[str, list[float]] = {key: [] for key in _AVERAGED}
        self._active = ActiveEvents()
        self._limiting_cell: int | None = None
        self.latest: dict[str, Any] | None = None

    def add(self, kind: str, payload: dict[str, Any]) -> bool:
        """Takes any report. True if `latest` is new."""
        if kind == "events":
            self._active.follow(payload)
        elif kind == "health":
            self._limiting_cell = payload["limiting_cell"]
        return kind == "state" and self._add_state(payload)

    def _add_state(self, state: dict[str, Any]) -> bool:
        for key, readings in self._readings.items():
            if math.isfinite(state[key]):
                readings.append(state[key])
        problems = self._active.problems(state["active_events"])
        is_stale = state["quality"] == "stale"
        summary = state | _condition(problems, is_stale)
        if (
            (last := self.latest)
            and 0 <= state["time"] - last["time"] < self._interval_s
            and is_stale == (last["quality"] == "stale")
            and summary["reason"] == last["reason"]
            and not has_soc_moved(last, state)
        ):
            return False
        means = {
            key: round(sum(readings) / len(readings), _AVERAGED[key])
            for key, readings in self._readings.items()
            if readings and not is_stale
        }
        self._readings = {key: [] for key in _AVERAGED}
        self.latest = summary | means | {"weakest_cell": self._weakest_cell(problems)}
        return True

    def _weakest_cell(self, problems: list[dict[str, Any]]) -> int | None:
        """Of the cells that an event names as weak, if any, the one that runs out first."""
        named = [each["cell"] for each in problems if spec_of(each["event"]).concern == "cell"]
        return named[0] if named and self._limiting_cell not in named else self._limiting_cell


def _condition(problems: list[dict[str, Any]], is_stale: bool) -> dict[str, str]:
    if not problems:
        if is_stale:
            return {"status": "silent", "reason": "No readings arrive."}
        return {"status": "ok", "reason": "Nothing is wrong."}
    sentences = [f"{each['text']} {spec_of(each['event']).remedy}".strip() for each in problems]
    if (more := len(sentences) - _MOST_REASONS) > 0:
        sentences[_MOST_REASONS:] = [f"The page lists {more} more."]
    return {"status": spec_of(problems[0]["event"]).severity, "reason": " ".join(sentences)}
