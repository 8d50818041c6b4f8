"""Figures as the page, the report and the demo put them into words."""

import math
import re
from dataclasses import dataclass, replace
from typing import Literal

BAND_SIGMAS = 1.96
"""Half the width of a 95 % band."""
_BEFORE_UNIT = re.compile(r"(?<=\d) (?=%|±|°|(?:Ah|A|mV|V)\b)|(?<=±) ")


@dataclass(frozen=True)
class Answer:
    """To one of an owner's questions: a headline, and whole sentences that explain it."""

    question: str
    level: Literal["good", "note", "act"]
    headline: str
    details: list[str]

    def typeset(self) -> "Answer":
        details = [typeset(sentence) for sentence in self.details]
        return replace(self, headline=typeset(self.headline), details=details)


def typeset(text: str) -> str:
    """For a page, where a line must not break between a figure and its unit."""
    return _BEFORE_UNIT.sub("\xa0", text)


def number(value: float | None) -> float:
    """Unknown is NaN in a live payload, and null in one that was read from JSON."""
    return math.nan if value is None else value


def span(seconds: float) -> str:
    for unit, unit_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")
