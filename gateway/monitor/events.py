"""Verdicts in; the starts and ends of events out, without chatter."""

from collections.abc import Iterable
from typing import Any

from gateway.values.findings import Verdict

Key = tuple[str, int | str | None]
"""An event's name and its subject."""


class Events:
    def __init__(self) -> None:
        self.active: dict[Key, Verdict] = {}
        self._turning_since_s: dict[Key, float] = {}

    def judge(self, now_s: float, verdicts: Iterable[Verdict]) -> list[dict[str, Any]]:
        """The bodies of `events` payloads. A turn must hold without a break for its delay."""
        changes = []
        for verdict in verdicts:
            key = verdict.event, verdict.subject
            active = key in self.active
            delay_s = verdict.end_after_s if active else verdict.start_after_s
            if verdict.holds == "once":
                changes.append(_body(verdict, "once"))
            elif verdict.holds is None or verdict.holds == active:
                self._turning_since_s.pop(key, None)
            elif now_s - self._turning_since_s.setdefault(key, now_s) >= delay_s:
                del self._turning_since_s[key]
                if active:
                    changes.append(_body(self.active.pop(key), "end"))
                else:
                    self.active[key] = verdict
                    changes.append(_body(verdict, "start"))
        return changes

    def active_names(self) -> list[str]:
        return sorted({event for event, _ in self.active})

    def watched(self) -> set[Key]:
        """The events that are active or about to start."""
        return {*self.active, *self._turning_since_s}


def _body(verdict: Verdict, phase: str) -> dict[str, Any]:
    return {
        "event": verdict.event,
        "phase": phase,
        "cell": None if verdict.cell is None else verdict.cell + 1,
        "subject": verdict.subject if isinstance(verdict.subject, str) else None,
        "text": f"Over: {verdict.text}" if phase == "end" else verdict.text,
        "evidence": verdict.evidence,
    }
