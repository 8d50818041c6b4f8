"""What a stage or a check has noticed. Findings go forward to the monitor, which reports them."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from gateway.core.arrays import Bools, Floats


class Verdict(NamedTuple):
    """Whether a condition holds. The monitor turns a run of verdicts into an event's start and end.

    `holds` is None where it cannot be said, or between the thresholds for starting and ending.
    The text and the evidence are used only when the event starts.
    """

    event: str
    holds: bool | Literal["once"] | None
    text: str = ""
    evidence: dict[str, float] = {}  # noqa: RUF012  (never changed)
    cell: int | None = None
    """Counted from 0."""
    subject: str | int | None = None
    """A name or a cell, where the event runs separately for each."""
    start_after_s: float = 0.0
    """Where the condition must hold for longer than the table of events says."""
    time_s: float = -math.inf
    """Needed only from a stage that handles many steps at once."""


class Count(NamedTuple):
    """An addition to the totals of one origin, such as a CAN message."""

    time_s: float
    origin: str
    total: Literal["frames", "duplicates", "missing", "corrupt", "dropped"]
    cause: str = ""
    amount: int = 1


Finding = Verdict | Count


class Bridge(NamedTuple):
    """The currents that stand in for the zeros of a drop-out. 0 leaves a zero as it is."""

    meanwhile_a: float
    now_a: float


class SensorStatus(NamedTuple):
    """What a check makes of one step's readings. Every check returns this one record."""

    rejected_cells: Bools | bool = False
    """Their voltages are kept from the filters. The alarms still see them."""
    hidden_cells: Bools | bool = False
    """These readings are not the cells' voltages at all, so no alarm may go by them either."""
    rejects_current: bool = False
    findings: Sequence[Finding] = ()
    onset_s: float | None = None
    """Given once, on finding that the filters have been fed false readings since that time."""
    rejects_pack_v: bool = False
    stand_in_v: Floats | None = None
    """For the filters alone, in place of the rejected voltages."""
    bridge: Bridge | None = None


SOUND = SensorStatus()


class Onset(NamedTuple):
    """Since this time, the filters have been fed false readings."""

    time_s: float
    of_voltages: bool
    of_current: bool


def with_hysteresis(starts: bool, ends: bool) -> bool | None:
    return True if starts else False if ends else None


def about_cells(event: str, text: str, flags: Bools) -> Verdict:
    """A verdict that holds if any cell is flagged. Their numbers replace `{}` in the text."""
    if not (cells := flags.nonzero()[0].tolist()):
        return Verdict(event, False)
    numbers = ", ".join(str(cell + 1) for cell in cells[:8]) + " and more" * (len(cells) > 8)
    return Verdict(event, True, text.format(numbers), {"cells": len(cells)}, cells[0])
