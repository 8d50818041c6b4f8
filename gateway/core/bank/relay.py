"""The warnings and alarms of a bank's packs in; the same as the bank's own events, out."""

from collections.abc import Sequence
from typing import Any

from gateway.core.bank.member import Member
from gateway.core.monitor.active import Key, key_of
from gateway.core.monitor.events import event_body
from gateway.core.monitor.payloads import EventBody
from gateway.core.values.findings import Verdict

# The bank finds these for itself.
_NOT_RELAYED = ("pack_silent",)


class Relay:
    """A bank is no better than its worst pack."""

    def __init__(self) -> None:
        self._active: dict[tuple[str, Key], Verdict] = {}

    def changes(self, members: Sequence[Member]) -> list[EventBody]:
        """The bodies of the `events` payloads that are due."""
        before = self._active
        self._active = {
            (member.name, key_of(event)): _of_bank(member.name, event)
            for member in members
            for event in member.problems
            if event["event"] not in _NOT_RELAYED
        }
        ended = [event_body(v, "end") for key, v in before.items() if key not in self._active]
        begun = [event_body(v, "start") for key, v in self._active.items() if key not in before]
        return ended + begun

    def current(self) -> list[EventBody]:
        return [event_body(verdict, "start") for verdict in self._active.values()]


def _of_bank(pack: str, event: dict[str, Any]) -> Verdict:
    cell = None if event["cell"] is None else event["cell"] - 1
    subject = f"{pack}/{event['subject']}" if event["subject"] else pack
    text = f"Pack {pack}: {event['text']}"
    return Verdict(event["event"], True, text, event["evidence"], cell, subject)
