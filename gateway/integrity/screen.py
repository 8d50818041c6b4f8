"""The screen stage: readings in; the same readings out, with the impossible ones made unusable."""

from gateway.integrity.current import CurrentJumps
from gateway.integrity.refused import RefusedValues
from gateway.integrity.senders import TwoSenders
from gateway.integrity.spikes import CellSpikes
from gateway.integrity.temperatures import Thermometers
from gateway.values.description import PackDescription
from gateway.values.findings import Finding
from gateway.values.readings import Readings

SCREENS = (TwoSenders, RefusedValues, CellSpikes, Thermometers, CurrentJumps)
"""Each is built from the pack's description, and sees what those before it let through."""


class Screen:
    def __init__(self, pack: PackDescription) -> None:
        self._screens = [build(pack) for build in SCREENS]

    def screen(self, readings: Readings) -> tuple[Readings, list[Finding]]:
        findings = []
        for each in self._screens:
            readings, found = each.screen(readings)
            findings += found
        return readings, findings
