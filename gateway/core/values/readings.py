"""Measured values with their times. Every source joins the pipeline in this form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from gateway.core.arrays import Bools, Floats, Ints

OPEN_THERMISTOR_BELOW_C = -34.0
"""An open thermistor reads about -40 degC, and its noise reaches a few degrees above."""


class Role(IntEnum):
    """What a value is. Units are V, degC, A (positive on discharge) and percent."""

    CELL = 0
    TEMPERATURE = 1
    CURRENT = 2
    DIRECTION = 3
    PACK_VOLTAGE = 4
    BMS_SOC = 5
    SUSPECT_CURRENT = 6
    """A wild jump that no second reading has borne out yet."""
    UNUSABLE = 7
    """The pack spoke, but gave no value that can be used."""
    CLOCK = 8
    """The pack said nothing; this only tells the time."""
    REFUSED_CELL = 9
    """Out of range, or NaN for "not available". No filter takes it, but the alarms do."""
    REFUSED_TEMPERATURE = 10
    """Likewise."""
    SERIES = 11
    """The number of cells in series, where the source has found it. 0 is "as described"."""
    BASIS = 12
    """What the cells' readings now are, as a position in `get_args(Basis)`."""
    CLUE = 13
    """Used within decoding: a voltage that tells of the cells, but is none of them."""
    REFUSED_CLUE = 14
    """Likewise, and out of range."""
    STATED = 15
    """A field of `Stated`. Only the monitor takes it, and it is no sign of life."""
    BMS_ALARM = 16
    """Likewise, one of the BMS's own alarms: 0 while it is off."""


REFUSED = {
    Role.CELL: Role.REFUSED_CELL,
    Role.TEMPERATURE: Role.REFUSED_TEMPERATURE,
    Role.CLUE: Role.REFUSED_CLUE,
}
"""The alarms must see these even where they are impossible, so they go on under these roles."""


def is_paced(holds_s: Floats) -> Bools:
    """Of `Readings.holds_s`: it neither holds until its next, nor ends one that did."""
    return np.asarray((holds_s != np.inf) & (holds_s != 0))


@dataclass(frozen=True)
class Readings:
    """A table with one row for each reading, in order of time."""

    time_s: Floats
    role: Ints
    index: Ints
    """Which cell or sensor of that role, from 0."""
    value: Floats
    group: Ints
    """Equal for values measured together, as in one frame or one row. It rises through a batch."""
    stated_holds_s: Floats | None = None
    """See `holds_s`. None where the source states none."""

    @property
    def holds_s(self) -> Floats:
        """How long each value stands if no other follows, where its source says so.

        Infinity is "until its next", and a source ends that by giving the value again with 0.
        NaN is a sample, which stands for as long as its signal's pace allows. Any other number
        can only lengthen that.
        """
        return np.full(len(self), np.nan) if self.stated_holds_s is None else self.stated_holds_s

    @classmethod
    def merged(cls, parts: Sequence["Readings"]) -> "Readings":
        """Those of several sources in order of time. No group spans two sources."""
        columns = [(p.time_s, p.role, p.index, p.value, p.group, p.holds_s) for p in parts]
        time_s, role, index, value, group, holds_s = map(np.concatenate, zip(*columns, strict=True))
        source = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        order = time_s.argsort(kind="stable")
        starts = np.diff([group[order], source[order]], prepend=-1).any(axis=0)
        return replace(
            cls(time_s, role, index, value, group, holds_s)[order], group=starts.cumsum()
        )

    @classmethod
    def of(cls, rows: list[tuple[float, Role, int, float]]) -> "Readings":
        """From rows of time, role, index and value. Rows of one time form a group."""
        time_s, role, index, value = np.array(rows, float).reshape(-1, 4).T
        return cls(time_s, role.astype(int), index.astype(int), value, time_s.searchsorted(time_s))

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Ints | Bools) -> "Readings":
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # Once, where each column would search the mask again.
        holds_s = None if self.stated_holds_s is None else self.stated_holds_s[rows]
        columns = self.time_s[rows], self.role[rows], self.index[rows], self.value[rows]
        return Readings(*columns, self.group[rows], holds_s)

    def rows(self, role: Role) -> Ints:
        return np.flatnonzero(self.role == role.value)

    def only(self, role: Role) -> "Readings":
        return self[self.rows(role)]

    def either(self, role: Role, other: Role) -> Ints:
        """The rows of two roles."""
        return np.flatnonzero((self.role == role.value) | (self.role == other.value))

    def recast(self, rows: Ints, role: Role) -> "Readings":
        """A copy in which those rows have another role."""
        roles = self.role.copy()
        roles[rows] = role
        return replace(self, role=roles)
