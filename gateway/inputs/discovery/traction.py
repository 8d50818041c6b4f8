"""The pack's voltage and current, chosen as a set that agrees with its cells and with itself."""

import math

import numpy as np

from gateway.inputs.can.decoding.dbc import Entry
from gateway.inputs.discovery.current import sign_by_voltage
from gateway.inputs.discovery.names import NOT_THE_PACK, PACK, says
from gateway.inputs.discovery.signals import Finder, reach

_MOST_AUXILIARY_V = 36.0
_MOST_PACK_V = 1500.0
_TOLERANCE = 0.03
_RESCALINGS = (1.0, 0.1, 0.01, 0.001, 10.0, 100.0)


class TractionSet:
    """Takes the cells' signals, and ranks the pack's voltages and currents, best first."""

    def __init__(self, finder: Finder, cells: list[Entry], is_every_cell: bool) -> None:
        self._finder = finder
        self._cells = [cell for cell in cells if len(finder.values(cell)[1])]
        self._count = (len(self._cells), len(cells)) if is_every_cell else (1, math.inf)
        """The least and the most cells that the pack can have."""
        self.voltages = sorted(finder.pack_voltages(set(cells)), key=self._merit, reverse=True)

    def rescaling(self, entry: Entry) -> float:
        """The power of ten by which the DBC's scale seems to be out."""
        typical_v = self._finder.typical(entry)
        cells = self._finder.cells_in(entry, self._cells)
        if not typical_v > 0:
            return 1.0
        fitting = (factor for factor in _RESCALINGS if self._is_count(cells * factor))
        if typical_v > _MOST_PACK_V:
            return next(fitting, 0.1 ** math.ceil(math.log10(typical_v / _MOST_PACK_V)))
        # With a few cells seen of many, almost any voltage could be made to fit.
        is_known = self._count[1] <= 1.2 * self._count[0]
        is_bounded = self._finder.fields[entry].high < _MOST_AUXILIARY_V
        return next(fitting, 1.0) if is_known and not is_bounded else 1.0

    def cells_in(self, entry: Entry) -> float:
        """The number of cells that this voltage implies, or NaN."""
        return self._finder.cells_in(entry, self._cells) * self.rescaling(entry)

    def is_too_low(self, entry: Entry) -> bool:
        """It is an open contactor's, another battery's, or its identifier means something else."""
        return 0 < self.cells_in(entry) < max(0.5 * self._count[0], 0.9)

    def is_auxiliary(self, entry: Entry) -> bool:
        is_low = 0 < self._level_v(entry) < _MOST_AUXILIARY_V
        return is_low and not self._is_count(self.cells_in(entry))

    def currents(self, voltage: Entry | None, witnesses: list[Entry]) -> list[Entry]:
        """Those that move the voltage come first, and those sent with another battery's last."""
        finder = self._finder
        is_traction = voltage is None or not self.is_auxiliary(voltage)
        foreign = {
            id(other.message)
            for other in self.voltages
            if self.is_too_low(other) or (is_traction and self.is_auxiliary(other))
        } - {id(voltage.message) if voltage else 0}

        def merit(entry: Entry) -> tuple[bool, bool]:
            current = finder.values(entry)
            signs = (sign_by_voltage(current, finder.values(each)) for each in witnesses)
            varies = len(np.unique(current[1])) > 1
            return id(entry.message) not in foreign, varies and any(s is not None for s in signs)

        return sorted(finder.currents(voltage), key=merit, reverse=True)

    def _merit(self, entry: Entry) -> tuple[bool, ...]:
        is_elsewhere = says(entry, NOT_THE_PACK, or_message=not says(entry, PACK))
        return (
            not self.is_too_low(entry),
            self._is_count(self._finder.cells_in(entry, self._cells)),
            not self.is_auxiliary(entry),
            not is_elsewhere,
            self._level_v(entry) > 0,
            self.rescaling(entry) == 1,
        )

    def _is_count(self, cells: float) -> bool:
        least, most = self._count
        return math.isfinite(most) and (1 - _TOLERANCE) * least <= cells <= (1 + _TOLERANCE) * most

    def _level_v(self, entry: Entry) -> float:
        """What it reads, or without a log the most that it can."""
        field = self._finder.fields[entry]
        typical_v = self._finder.typical(entry)
        if np.isnan(typical_v):
            return min(field.high, reach(field))
        return typical_v * self.rescaling(entry)
