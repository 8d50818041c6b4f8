"""Conditions that start and end, without chatter."""

from collections.abc import Callable
from typing import Literal, NamedTuple

Key = tuple[str, int | str | None]


class Finding(NamedTuple):
    text: str
    evidence: dict[str, float] = {}  # noqa: RUF012  (never changed)
    cell: int | None = None
    """Counted from 0."""


class Change(NamedTuple):
    event: str
    phase: Literal["start", "end", "once"]
    subject: str | None
    finding: Finding


class Events:
    def __init__(self) -> None:
        self.active: dict[Key, Finding] = {}
        self._turning_since_s: dict[Key, float] = {}
        self._changes: list[Change] = []

    def once(self, event: str, finding: Finding) -> None:
        self._changes.append(Change(event, "once", None, finding))

    def watch(
        self,
        now_s: float,
        key: Key,
        starts: bool,
        ends: bool,
        describe: Callable[[], Finding],
        start_after_s: float = 0.0,
        end_after_s: float = 0.0,
    ) -> None:
        """Either turn must hold without a break for its delay. Between the two, nothing changes."""
        active = key in self.active
        if not (ends if active else starts):
            self._turning_since_s.pop(key, None)
            return
        if now_s - self._turning_since_s.setdefault(key, now_s) < (
            end_after_s if active else start_after_s
        ):
            return
        del self._turning_since_s[key]
        event, subject = key[0], key[1] if isinstance(key[1], str) else None
        if active:
            began = self.active.pop(key)
            self._changes.append(
                Change(event, "end", subject, began._replace(text=f"Over: {began.text}"))
            )
        else:
            self.active[key] = describe()
            self._changes.append(Change(event, "start", subject, self.active[key]))

    def cells_watched(self, event: str) -> set[int]:
        keys = (*self.active, *self._turning_since_s)
        return {cell for name, cell in keys if name == event and isinstance(cell, int)}

    def take(self) -> list[Change]:
        changes, self._changes = self._changes, []
        return changes
