"""The screen stage: readings in; the same readings out, with the impossible ones made unusable."""

from collections.abc import Mapping

from gateway.core.arrays import Floats
from gateway.core.checks.screens.current import CurrentJumps
from gateway.core.checks.screens.refused import RefusedValues
from gateway.core.checks.screens.senders import TwoSenders
from gateway.core.checks.screens.spikes import CellSpikes
from gateway.core.checks.screens.temperatures import Thermometers
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Finding
from gateway.core.values.readings import Readings


class Screen:
    """Each screen sees what those before it let through."""

    def __init__(self, pack: PackDescription) -> None:
        self._senders, self._thermometers = TwoSenders(pack), Thermometers(pack)
        self._screens = (
            self._senders,
            RefusedValues(pack),
            CellSpikes(pack),
            self._thermometers,
            CurrentJumps(pack),
        )

    def save(self) -> dict[str, Floats]:
        """The faults that last. The other screens judge one reading by the next."""
        return self._senders.save() | self._thermometers.save()

    def restore(self, arrays: Mapping[str, Floats]) -> None:
        self._senders.restore(arrays)
        self._thermometers.restore(arrays)

    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]:
        findings = []
        for each in self._screens:
            readings, found = each.screen(readings)
            findings += found
        return readings, findings
