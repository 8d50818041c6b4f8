"""Events in; one entry for each thing that happened out, however often it did."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

from gateway.core.values.events import spec_of, urgency_of

Kind = Literal["sensor", "cell", "alarm", "routine"]
_Key = tuple[str, str | None, int | None]

_MOST_INCIDENTS = 200


def kind_of(event: str) -> Kind:
    spec = spec_of(event)
    if spec.severity == "info":
        return "routine"
    if spec.concern in ("sensor", "setting"):
        return "sensor"
    return "cell" if spec.concern == "cell" else "alarm"


@dataclass(frozen=True)
class Incident:
    """The text and `last_s` are of its latest start. It has no `cell` if it is about several."""

    event: str
    subject: str | None
    cell: int | None
    kind: Kind
    text: str
    first_s: float
    last_s: float
    count: int
    active: bool

    def is_relayed_from(self, packs: Collection[str]) -> bool:
        """A bank only repeats it, and one of those packs has it too."""
        is_of_pack = (self.subject or "").partition("/")[0] in packs
        return is_of_pack and spec_of(self.event).concern != "bank" and self.event != "pack_silent"

    def rank(self) -> tuple[bool, bool, int, float]:
        urgency = urgency_of(self.event) if self.active else 0
        return self.kind == "routine", not self.active, urgency, -self.last_s

    @property
    def key(self) -> _Key:
        """Only the events that compare cells run separately for each."""
        return self.event, self.subject, self.cell if self.kind == "cell" else None


def _incident(event: Any, time_s: float) -> Incident:
    cell = event["cell"] if event["evidence"].get("cells", 1) == 1 else None
    about = event["event"], event["subject"], cell, kind_of(event["event"]), str(event["text"])
    return Incident(*about, time_s, time_s, count=1, active=event["phase"] == "start")


class Incidents:
    def __init__(self) -> None:
        self._entries: dict[_Key, Incident] = {}
        self._changed: set[_Key] = set()
        self._present: dict[_Key, Incident] = {}

    def add(self, event: Any, is_carried: bool = False) -> None:
        """A start that `is_carried` over a restart is no new one."""
        new = _incident(event, time_s := float(event["time"]))
        self._present.pop(new.key, None)
        if (earlier := self._entries.get(new.key)) is None:
            self._put(replace(new, text=new.text.removeprefix("Over: ")))
        elif event["phase"] == "end" or is_carried:
            self._put(replace(earlier, active=new.active))
        else:
            self._put(replace(new, first_s=earlier.first_s, count=earlier.count + 1))
        for carried in event.get("carried", ()):
            self.add(carried | {"time": time_s}, is_carried=True)

    def refresh(self, active: list[Any], time_s: float) -> None:
        """Takes all that holds now. A pack that was rebuilt sends no end for the rest."""
        self._present = {each.key: each for each in (_incident(e, time_s) for e in active)}
        for key, entry in list(self._entries.items()):
            if entry.active and key not in self._present:
                self._put(replace(entry, active=False))

    def listed(self) -> list[Incident]:
        """What calls for action comes first, then what still holds by urgency, then the newest.

        What still holds has its present figures, and what is over has those of its last start.
        """
        return sorted(
            (
                replace(entry, text=now.text, cell=now.cell)
                if (now := self._present.get(key))
                else entry
                for key, entry in self._entries.items()
            ),
            key=Incident.rank,
        )

    def state(self, whole: bool) -> list[Incident]:
        changed = self._changed
        self._changed = set()
        return [entry for key, entry in self._entries.items() if whole or key in changed]

    def restore(self, fields: dict[str, Any]) -> None:
        """As over: only the monitor knows what still holds after a restart."""
        self._put(replace(Incident(**fields), kind=kind_of(fields["event"]), active=False))

    def _put(self, incident: Incident) -> None:
        self._entries[incident.key] = incident
        self._changed.add(incident.key)
        if len(self._entries) > _MOST_INCIDENTS and (over := self._least_important()):
            del self._entries[over.key]
            self._changed.discard(over.key)

    def _least_important(self) -> Incident | None:
        return next((entry for entry in reversed(self.listed()) if not entry.active), None)
