"""The screen stage: readings in; the same readings out, with the impossible ones made unusable."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from gateway.core.checks.screens.current import CurrentJumps
from gateway.core.checks.screens.refused import RefusedValues
from gateway.core.checks.screens.senders import Scores, TwoSenders
from gateway.core.checks.screens.spikes import CellSpikes
from gateway.core.checks.screens.temperatures import Refusing, Thermometers
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Finding
from gateway.core.values.part import Part
from gateway.core.values.readings import Readings


class LastingFaults(NamedTuple):
    """The other screens judge one reading by the next, and so need nothing after a restart."""

    senders: Scores = Scores()
    thermometers: Sequence[Refusing] = ()


class _OneScreen(Protocol):
    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]: ...


class Screen(Part):
    """Each screen sees what those before it let through."""

    def __init__(self, pack: PackDescription, faults: LastingFaults | None = None) -> None:
        faults = faults or LastingFaults()
        self._senders = TwoSenders(pack, faults.senders)
        self._refused = RefusedValues(pack)
        self._spikes = CellSpikes(pack)
        self._thermometers = Thermometers(pack, faults.thermometers)
        self._jumps = CurrentJumps(pack)

    @property
    def lasting_faults(self) -> LastingFaults:
        return LastingFaults(self._senders.scores, self._thermometers.refusing)

    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]:
        findings = []
        screens: list[_OneScreen] = list(vars(self).values())
        for each in screens:
            readings, found = each.screen(readings)
            findings += found
        return readings, findings
