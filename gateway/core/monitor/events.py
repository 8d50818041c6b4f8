"""Verdicts in; the starts and ends of events out, without chatter."""

import math
from collections.abc import Iterable

from gateway.core.monitor.payloads import EventBody, Phase, RestoredBody
from gateway.core.values.events import spec_of
from gateway.core.values.findings import Verdict
from gateway.core.values.part import Part

Key = tuple[str, int | str | None]
"""An event's name and its subject."""
_FOUND_AGAIN_WITHIN_S = 600.0


class Events(Part):
    def __init__(self, carried: Iterable[Verdict] = ()) -> None:
        self.active: dict[Key, Verdict] = {(each.event, each.subject): each for each in carried}
        self._newest: dict[Key, Verdict] = {}
        """Of the active events, where it is later than their start."""
        self._turning_since_s: dict[Key, float] = {}
        self._carried = set(self.active)
        """Active before the restart, and not spoken of since."""

    def judge(self, now_s: float, verdicts: Iterable[Verdict]) -> list[EventBody]:
        """The bodies of `events` payloads. A turn must hold without a break for its delay."""
        changes: list[EventBody] = []
        for verdict in verdicts:
            key = verdict.event, verdict.subject
            self._carried.discard(key)
            active = key in self.active
            if not active:
                self._newest.pop(key, None)
            elif verdict.holds is not False and _has_figures(verdict):
                self._newest[key] = verdict
            spec = spec_of(verdict.event)
            delay_s = spec.end_after_s if active else max(spec.start_after_s, verdict.start_after_s)
            if verdict.event == "checkpoint_restored":
                # These get no second start, and a reader may not have seen the first.
                carried = [event_body(each, "start") for each in self.active.values()]
                restored: RestoredBody = {**event_body(verdict, "once"), "carried": carried}
                changes.append(restored)
            elif verdict.holds == "once":
                changes.append(event_body(verdict, "once"))
            elif verdict.holds is None or verdict.holds == active:
                self._turning_since_s.pop(key, None)
            elif now_s - self._turning_since_s.setdefault(key, now_s) >= delay_s:
                del self._turning_since_s[key]
                if active:
                    changes.append(event_body(self.active.pop(key), "end"))
                else:
                    self.active[key] = verdict
                    changes.append(event_body(verdict, "start"))
        return changes

    def end_lapsed(self, awake_s: float) -> list[EventBody]:
        """Ends the carried faults that no check has found again since the pack woke."""
        if not self._carried or awake_s <= _FOUND_AGAIN_WITHIN_S:
            return []
        lapsed = [key for key in self.active if key in self._carried]
        self._carried = set()
        return [event_body(self.active.pop(key), "end") for key in lapsed]

    def current(self) -> list[EventBody]:
        """The active events, each with its newest figures."""
        return [
            event_body(self._newest.get(key, began), "start") for key, began in self.active.items()
        ]

    def active_names(self) -> list[str]:
        return sorted({event for event, _ in self.active})

    def watched(self) -> set[Key]:
        """The events that are active or about to start."""
        return {*self.active, *self._turning_since_s}


def _has_figures(verdict: Verdict) -> bool:
    return bool(verdict.text) and all(map(math.isfinite, verdict.evidence.values()))


def event_body(verdict: Verdict, phase: Phase) -> EventBody:
    return {
        "event": verdict.event,
        "phase": phase,
        "severity": spec_of(verdict.event).severity,
        "cell": None if verdict.cell is None else verdict.cell + 1,
        "subject": verdict.subject if isinstance(verdict.subject, str) else None,
        "text": f"Over: {verdict.text}" if phase == "end" else verdict.text,
        "evidence": verdict.evidence,
    }
