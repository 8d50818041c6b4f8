"""The `summary` topic: a slow copy of `state`, with what is wrong in words."""

import math
from typing import Any, NamedTuple, get_args

from gateway.values.events import Severity, spec_of

SUMMARY = "summary"
STATUSES = ("ok", "silent", "warning", "alarm")
_AVERAGED = {"voltage_v": 3, "current_a": 3, "power_w": 1}
_MOST_REASONS = 3


class _Active(NamedTuple):
    event: str
    text: str
    cell: int | None = None


class Summary:
    """Gives one payload each interval, since Home Assistant records every change.

    Voltage, current and power are means over the interval; the rest is the newest. A change of
    `status` or `reason` does not wait.
    """

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._readings: dict[str, list[float]] = {key: [] for key in _AVERAGED}
        self._active: dict[tuple[str, str | None, int | None], _Active] = {}
        self._limiting_cell: int | None = None
        self.latest: dict[str, Any] | None = None

    def add(self, kind: str, payload: dict[str, Any]) -> bool:
        """Takes any report. True if `latest` is new."""
        if kind == "events":
            for event in (payload, *payload.get("carried", ())):
                self._follow(event)
        elif kind == "health":
            self._limiting_cell = payload["limiting_cell"]
        return kind == "state" and self._add_state(payload)

    def _follow(self, event: dict[str, Any]) -> None:
        name, cell = event["event"], event["cell"]
        key = name, event["subject"], cell if spec_of(name).concern == "cell" else None
        if event["phase"] == "start":
            self._active[key] = _Active(name, event["text"], cell)
        elif event["phase"] == "end":
            self._active.pop(key, None)

    def _add_state(self, state: dict[str, Any]) -> bool:
        for key, readings in self._readings.items():
            if math.isfinite(state[key]):
                readings.append(state[key])
        problems, is_stale = self._problems(state["active_events"]), state["quality"] == "stale"
        summary = state | _condition(problems, is_stale)
        if (
            (last := self.latest)
            and 0 <= state["time"] - last["time"] < self._interval_s
            and is_stale == (last["quality"] == "stale")
            and summary["reason"] == last["reason"]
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

    def _problems(self, names: list[str]) -> list[_Active]:
        """Gravest first. `state` says what holds: a pack that is rebuilt sends no ends."""
        self._active = {key: each for key, each in self._active.items() if each.event in names}
        told = {each.event for each in self._active.values()}
        untold = [_Active(name, f"{spec_of(name).title}.") for name in names if name not in told]
        return sorted(
            (each for each in (*self._active.values(), *untold) if _gravity(each)),
            key=_gravity,
            reverse=True,
        )

    def _weakest_cell(self, problems: list[_Active]) -> int | None:
        """Of the cells that an event names as weak, if any, the one that runs out first."""
        named = [each.cell for each in problems if spec_of(each.event).concern == "cell"]
        return named[0] if named and self._limiting_cell not in named else self._limiting_cell


def _gravity(active: _Active) -> int:
    return get_args(Severity).index(spec_of(active.event).severity)


def _condition(problems: list[_Active], is_stale: bool) -> dict[str, str]:
    if not problems:
        if is_stale:
            return {"status": "silent", "reason": "No readings arrive."}
        return {"status": "ok", "reason": "Nothing is wrong."}
    sentences = [f"{each.text} {spec_of(each.event).remedy}".strip() for each in problems]
    if (more := len(sentences) - _MOST_REASONS) > 0:
        sentences[_MOST_REASONS:] = [f"The page lists {more} more."]
    return {"status": spec_of(problems[0].event).severity, "reason": " ".join(sentences)}
