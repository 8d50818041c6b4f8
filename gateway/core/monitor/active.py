"""A battery's reports in; the warnings and alarms that hold, out."""

from typing import Any, get_args

from gateway.core.values.events import Severity, spec_of

Key = tuple[str, str | None, int | None]
"""An event's name, its subject, and its cell where it runs separately for each."""


class ActiveEvents:
    def __init__(self) -> None:
        self._started: dict[Key, dict[str, Any]] = {}

    def follow(self, payload: dict[str, Any]) -> None:
        """Takes each payload of the topic `events`."""
        for event in (payload, *payload.get("carried", ())):
            if event["phase"] == "start":
                self._started[key_of(event)] = event
            elif event["phase"] == "end":
                self._started.pop(key_of(event), None)

    def problems(self, names: list[str]) -> list[dict[str, Any]]:
        """Their starts, gravest first. `names` says what holds: a rebuilt pack sends no ends."""
        self._started = {key: each for key, each in self._started.items() if key[0] in names}
        told = {name for name, _, _ in self._started}
        untold = [_by_title(name) for name in names if name not in told]
        events = (each for each in (*self._started.values(), *untold) if _gravity(each))
        return sorted(events, key=_gravity, reverse=True)


def key_of(event: dict[str, Any]) -> Key:
    is_by_cell = spec_of(event["event"]).concern == "cell"
    return event["event"], event["subject"], event["cell"] if is_by_cell else None


def _by_title(name: str) -> dict[str, Any]:
    text = f"{spec_of(name).title}."
    return {"event": name, "subject": None, "cell": None, "text": text, "evidence": {}}


def _gravity(event: dict[str, Any]) -> int:
    return get_args(Severity).index(spec_of(event["event"]).severity)
