"""The estimate stage: a snapshot in; its estimate, and what the witnesses found, out."""

from typing import NamedTuple

from gateway.estimation.estimate import Estimate
from gateway.estimation.frozen import FrozenVoltage
from gateway.estimation.stage import PackEstimator
from gateway.values.description import PackDescription
from gateway.values.findings import Finding
from gateway.values.snapshot import Snapshot

WITNESSES = (FrozenVoltage,)
"""Each is built from the pack's description. It sees every snapshot before the filter does, with
the previous estimate, and returns the snapshot without what it distrusts, and its findings."""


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
        previous, findings = self._previous or self.estimate(), []
        for witness in self._witnesses:
            snapshot, found = witness.check(snapshot, previous)
            findings += found
        estimate = self._previous = self.step(snapshot.time_s, snapshot.sample)
        findings += self._pack.count_refused(snapshot.time_s, estimate.rejected, "spike")
        return Step(snapshot, estimate, findings)
