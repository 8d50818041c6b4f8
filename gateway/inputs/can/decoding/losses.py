"""The arrivals of all of a pack's messages in; counts, and which messages have stopped, out."""

import math

from gateway.core.arrays import Floats
from gateway.core.values.findings import Finding, Verdict
from gateway.core.values.timing import REVIEW_S, hold_s
from gateway.inputs.can.decoding.sequence import Arrivals, Sequence, Stream

# Just ahead of the first step, so that the steps which report totals have them up to date.
_FIRST_REVIEW_S = 0.9999


class LossCounter:
    """Reports a second after the bus wakes, then every few seconds in which it has spoken."""

    def __init__(self, streams: list[Stream]) -> None:
        self._sequences = {stream.origin: Sequence(stream) for stream in streams}
        self._by_position = list(self._sequences.values())
        self._heard_s = self._reviewed_s = -math.inf
        self._review_s = self._silent_s = math.inf
        self._asleep = True

    def periods_s(self) -> list[float]:
        """Of each message, as measured, or 0."""
        return [sequence.measured_period_s for sequence in self._by_position]

    def count(
        self, arrivals: dict[int, Arrivals], heard_s: Floats, now_s: float
    ) -> tuple[list[int], list[Finding]]:
        """Returns the rows of the duplicates, and the findings. `heard_s` times all our frames."""
        duplicates = []
        findings = []
        start = 0
        while start < len(heard_s):
            from_s = heard_s.item(start)
            findings += self.pass_time(from_s)
            if self._asleep:
                self._asleep = False
                self._review_s = from_s + _FIRST_REVIEW_S
            elif self._review_s == math.inf:
                self._review_s = from_s + REVIEW_S - (from_s - self._reviewed_s) % REVIEW_S
            self._review_s = max(self._review_s, math.nextafter(from_s, math.inf))
            for position, own in arrivals.items():
                duplicates += self._by_position[position].count(own, from_s, self._review_s)
            start = int(heard_s.searchsorted(self._review_s))
            self._heard_s = heard_s.item(start - 1)
            self._silent_s = math.inf
        return duplicates, findings + self.pass_time(now_s)

    def pass_time(self, now_s: float) -> list[Finding]:
        """The findings that fall due if no frame comes before this time."""
        findings: list[Finding] = []
        if now_s >= self._review_s:
            findings += self._review(self._review_s)
            self._reviewed_s = self._review_s
            self._review_s = math.inf
            period_s = min(sequence.patient_period_s for sequence in self._by_position)
            self._silent_s = self._heard_s + float(hold_s(period_s))
        if now_s > self._silent_s:
            for sequence in self._by_position:
                sequence.pause()
                findings += sequence.report(self._silent_s)
            self._asleep = True
            self._silent_s = math.inf
        return findings

    def finish(self) -> list[Finding]:
        for sequence in self._by_position:
            sequence.pause()
        return [] if self._asleep else self._review(self._heard_s)

    def _review(self, time_s: float) -> list[Finding]:
        findings: list[Finding] = []
        for origin, sequence in self._sequences.items():
            # Judged at the newest frame, because the whole bus may be falling silent.
            gone = sequence.overdue(self._heard_s)
            text = f"{origin}, or a part of its sweep, has stopped arriving."
            findings.append(Verdict("message_missing", gone, text, subject=origin, time_s=time_s))
            findings += sequence.report(time_s)
        return findings
