"""Figures as the page, the report and the demo put them into words."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from gateway.core.record import Fade

BAND_SIGMAS = 1.96
"""Half the width of a 95 % band."""
_WIDE_HEALTH_PCT = 5.0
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


def health_in_words(figures: Mapping[str, Any]) -> str:
    """A wide band is given as a range, so that nobody quotes its middle."""
    health_pct = figures["capacity_pct"]
    band_pct = BAND_SIGMAS * figures["capacity_sigma_pct"]
    if band_pct > _WIDE_HEALTH_PCT:
        return f"{max(health_pct - band_pct, 0):.0f} to {health_pct + band_pct:.0f} %"
    return f"{health_pct:.0f} ± {band_pct:.0f} %"


def fade_in_words(fade: Fade | None) -> str:
    if fade is None:
        return "It takes some weeks to tell how fast the capacity fades."
    rate, sigma = fade
    band = BAND_SIGMAS * sigma
    if abs(rate) > band:
        way = "fallen" if rate > 0 else "risen"
        return f"Health has {way} at a rate of {abs(rate):.1f} ± {band:.1f} points a year."
    return f"No fade stands out yet: it is under {rate + band:.0f} points a year."


def span(seconds: float) -> str:
    for unit, unit_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count} times")
