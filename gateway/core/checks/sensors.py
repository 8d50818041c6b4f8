"""Checks of the sensors, which run before the filters, and the test of the model's fit after them.

Each check is a dataclass whose fields are all its state, so that it survives a restart.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Bools
from gateway.core.checks.cell_voltage import FrozenCells, LoneSpikes, Peers
from gateway.core.checks.common_voltage import Booting, Leaps, OpenContactor
from gateway.core.checks.current import CurrentCheck
from gateway.core.checks.still_voltage import FrozenPackVoltage, FrozenReadings, FrozenString
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate
from gateway.core.values.findings import SOUND, Finding, Onset, about_cells
from gateway.core.values.part import Part
from gateway.core.values.sample import Sample
from gateway.core.values.snapshot import Snapshot


class Checked(NamedTuple):
    snapshot: Snapshot
    """Without what is rejected."""
    sample: Sample
    """For the filters: the snapshot's, with whatever stands in for that."""
    findings: list[Finding]
    onset: Onset | None
    """Of a fault that is new."""


@dataclass
class SensorChecks(Part):
    """In the order in which they run. Each sees only what those before it let through."""

    readings: FrozenReadings = field(default_factory=FrozenReadings)
    contactor: OpenContactor = field(default_factory=OpenContactor)
    booting: Booting = field(default_factory=Booting)
    string: FrozenString = field(default_factory=FrozenString)
    pack_v: FrozenPackVoltage = field(default_factory=FrozenPackVoltage)
    frozen: FrozenCells = field(default_factory=FrozenCells)
    spikes: LoneSpikes = field(default_factory=LoneSpikes)
    peers: Peers = field(default_factory=Peers)
    current: CurrentCheck = field(default_factory=CurrentCheck)
    leaps: Leaps = field(default_factory=Leaps)

    def run(self, pack: PackDescription, snapshot: Snapshot, previous: Estimate) -> Checked:
        findings: list[Finding] = []
        onset = None
        stand_in_v = None
        for each in vars(self).values():
            status = each.check(pack, snapshot, previous)
            if status is SOUND:
                continue
            findings += status.findings
            is_of_cells = bool(np.any(status.rejected_cells | status.hidden_cells))
            if is_of_cells:
                snapshot = snapshot.without_cells(status.rejected_cells, status.hidden_cells)
            if status.rejects_current:
                snapshot = snapshot.without_current(pack.model.capacity_ah)
            if status.rejects_pack_v:
                snapshot = snapshot._replace(
                    pack_v=math.nan, paired_pack_v=math.nan * snapshot.paired_pack_v
                )
            if status.bridge:
                snapshot = snapshot.bridged(status.bridge)
            if status.stand_in_v is not None:
                stand_in_v = status.stand_in_v
            if status.onset_s is not None:
                of_voltages = is_of_cells or not status.rejects_current
                found = Onset(status.onset_s, of_voltages, status.rejects_current)
                onset = Onset(min(onset.time_s, found.time_s), True, True) if onset else found
        sample = snapshot.sample
        if stand_in_v is not None:
            sample = sample._replace(voltage_v=stand_in_v)
        return Checked(snapshot, sample, findings, onset)


def restart_findings(contradicted: Bools, diverged: Bools) -> list[Finding]:
    """For the cells whose SoC was dropped, and those whose filter failed."""
    verdicts = (
        about_cells(
            "soc_restarted",
            "The voltage contradicts the SoC held, which was dropped: cell {}.",
            contradicted,
        ),
        about_cells(
            "filter_restarted",
            "A step of the filter failed and was taken back: cell {}. The log has the traceback.",
            diverged,
        ),
    )
    return [verdict._replace(holds="once") for verdict in verdicts if verdict.holds]
