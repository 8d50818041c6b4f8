"""What a source has found out about the string, at each step."""

from typing import get_args

from gateway.core.arrays import Floats
from gateway.core.values.description import Basis, PackDescription
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings, Role

_BASES: tuple[Basis, ...] = get_args(Basis)


class Layout(Part):
    """Follows the readings of `SERIES` and `BASIS`, which come only when they change."""

    def __init__(self, pack: PackDescription) -> None:
        self._described = self._series = pack.series or 0
        self._basis = pack.basis

    def before(self, times_s: Floats, readings: Readings) -> list[tuple[int, Basis]]:
        """The number of cells in series (0 for all that are read) and the basis, at each time."""
        layouts = [(self._series, self._basis)] * len(times_s)
        for row in readings.either(Role.SERIES, Role.BASIS).tolist():
            if readings.role[row] == Role.SERIES:
                self._series = int(readings.value[row]) or self._described
            else:
                self._basis = _BASES[int(readings.value[row])]
            first = int(times_s.searchsorted(readings.time_s[row], "right"))
            layouts[first:] = [(self._series, self._basis)] * (len(times_s) - first)
        return layouts
