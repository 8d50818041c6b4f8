"""Whether files of different times may be of different batteries, going by their names."""

import re
from collections.abc import Mapping
from itertools import pairwise

from gateway.core.errors import InputError
from gateway.inputs.vocabulary import PACK, PART_OF_PACK, words

_JOINED_WITHIN_S = 3600.0
_DATE = re.compile(r"(19|20)\d\d([-_./]?\d\d){0,5}|\d\d?[-_.]\d\d?[-_.](19|20)?\d\d")
_NUMBERED_THING = re.compile(
    f"{PACK}|{PART_OF_PACK}|cell|unit|device|site|system|serial|sn|id|vin|vehicle|van|car|bus|"
    "truck|bike|scooter|boat|ev"
)


def refuse_strangers(spans_s: Mapping[str, tuple[float, float]]) -> None:
    """Files are of one battery if one goes on where another ends, or they are numbered alike."""
    for earlier, later in pairwise(sorted(spans_s, key=spans_s.__getitem__)):
        is_joined = spans_s[later][0] - spans_s[earlier][1] < _JOINED_WITHIN_S
        if not is_joined and _subject(earlier) != _subject(later):
            raise InputError(
                f"{earlier} and {later} may be of different batteries, since their names differ "
                "and their times do not join. If so, replay each alone. If not, give --one-battery."
            )


def _subject(name: str) -> list[str]:
    """Its words, without the dates and the numbers of days, trips or downloads."""
    parts = words(_DATE.sub(" date ", name[-200:].lower()).removesuffix(".gz"))
    return [
        word
        for before, word in pairwise(["", *parts])
        if not word.isdecimal() or _NUMBERED_THING.fullmatch(before)
    ]
