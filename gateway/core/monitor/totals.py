"""Counts in; the `bus` payload and the verdicts on `bad_frames` out."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from gateway.core.monitor.payloads import BusBody, MessageTotals
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Count, Verdict
from gateway.core.values.part import Part

_CAUSES = {
    "counter": "skipped by the counter",
    "sweep": "left out of a sweep",
    "timing": "overdue",
    "length": "of the wrong length",
    "checksum": "with a wrong checksum",
    "error_frame": "damaged on the wire",
    "broken_reply": "in a broken reply",
    "range": "out of range",
    "not_available": "marked as invalid",
    "spike": "with a spike",
    "kernel": "lost in the kernel",
    "queue": "lost in the gateway's queue",
    "unreadable_line": "unreadable",
}


def in_words(causes: Mapping[str, int]) -> str:
    return ", ".join(
        f"{count:,} {_CAUSES.get(cause, cause.replace('_', ' '))}"
        for cause, count in causes.items()
    )


@dataclass
class _Tally(Part):
    totals: Counter[str] = field(default_factory=Counter)
    causes: dict[str, int] = field(default_factory=dict)

    def body(self) -> MessageTotals:
        return {
            "frames": self.totals["frames"],
            "missing": self.totals["missing"],
            "corrupt": self.totals["corrupt"],
            "causes": dict(self.causes),
        }


class Totals(Part):
    def __init__(self, pack: PackDescription) -> None:
        origins = (sensor.origin for sensors in pack.sensors.values() for sensor in sensors)
        self._origins = defaultdict(_Tally, {origin: _Tally() for origin in origins})
        self._all = _Tally()
        self._dropped = Counter[str]()
        self._troubled = set[str]()

    def add(self, count: Count) -> None:
        if count.total == "dropped":
            self._dropped[count.cause] += count.amount
            return
        for tally in (self._origins[count.origin], self._all):
            tally.totals[count.total] += count.amount
            if count.cause:
                tally.causes[count.cause] = tally.causes.get(count.cause, 0) + count.amount
                self._troubled.add(count.origin)

    def review(self) -> list[Verdict]:
        """For each origin that has had a fault, whether it has had one since the last review."""
        troubled = self._troubled
        self._troubled = set()
        verdicts = []
        for origin, tally in self._origins.items():
            if causes := tally.causes:
                text = f"Readings of {origin} were missing or corrupt: {in_words(causes)}."
                verdict = Verdict("bad_frames", origin in troubled, text, dict(causes))
                verdicts.append(verdict._replace(subject=origin))
        return verdicts

    def body(self) -> BusBody:
        return {
            **self._all.body(),
            "duplicates": self._all.totals["duplicates"],
            "dropped": dict(self._dropped),
            "messages": {origin: tally.body() for origin, tally in self._origins.items()},
        }
