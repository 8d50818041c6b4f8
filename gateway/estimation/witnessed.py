"""The estimate stage: a snapshot in; its estimate, and what the witnesses found, out."""

from collections.abc import Callable
from typing import NamedTuple

from gateway.estimation.estimate import Estimate
from gateway.estimation.stage import PackEstimator
from gateway.estimation.witnesses.contactor import OpenContactor
from gateway.estimation.witnesses.current import CurrentWitness
from gateway.estimation.witnesses.frozen import FrozenVoltage
from gateway.estimation.witnesses.leaps import CommonLeaps
from gateway.estimation.witnesses.peers import Peers
from gateway.estimation.witnesses.settling import Settling
from gateway.estimation.witnesses.testimony import Witness
from gateway.values.description import PackDescription
from gateway.values.findings import Finding
from gateway.values.snapshot import Snapshot

WITNESSES: tuple[Callable[[PackDescription], Witness], ...] = (
    OpenContactor,
    Settling,
    FrozenVoltage,
    Peers,
    CurrentWitness,
    CommonLeaps,
)
"""Each sees every snapshot before the filter does, without what those before it distrust."""


class Step(NamedTuple):
    snapshot: Snapshot
    """As the filter was given it."""
    estimate: Estimate
    findings: list[Finding]


class WitnessedEstimator(PackEstimator):
    """The pack's estimator, with each snapshot shown to the witnesses first."""

    def __init__(self, pack: PackDescription) -> None:
        super().__init__(pack)
        self._pack, self._witnesses = pack, [build(pack) for build in WITNESSES]
        self._previous: Estimate | None = None

    def take(self, snapshot: Snapshot) -> Step:
        previous, findings = self._previous or self.estimate(), list[Finding]()
        for witness in self._witnesses:
            snapshot, found, misled_since_s = witness.check(snapshot, previous)
            findings += found
            if misled_since_s is not None:
                self.distrust(misled_since_s)
        estimate = self._previous = self.step(snapshot.time_s, snapshot.sample)
        findings += self._pack.count_refused(snapshot.time_s, estimate.rejected, "spike")
        return Step(snapshot, estimate, findings)
