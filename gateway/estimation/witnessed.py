"""The estimate stage: a snapshot in; its estimate, and what the witnesses found, out."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.arrays import Floats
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

_NEGLIGIBLE_SOC = 0.0005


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
        age_s = _age_s(snapshot)
        estimate = self.step(snapshot.time_s, snapshot.sample, age_s.item(0))
        estimate = self._previous = _up_to_date(estimate, age_s, snapshot.current_a)
        findings += self._pack.count_refused(snapshot.time_s, estimate.rejected, "spike")
        return Step(snapshot, estimate, findings)


def _age_s(snapshot: Snapshot) -> Floats:
    """A cell's filter stands at its last reading, which on a slow bus is long before the step."""
    age_s = np.minimum(snapshot.time_s - snapshot.read_s, snapshot.sample.elapsed_s)
    return np.where(np.isfinite(snapshot.reported_v), age_s, 0)


def _up_to_date(estimate: Estimate, age_s: Floats, current_a: float) -> Estimate:
    counted = age_s * (current_a / 3600) / estimate.capacity_ah
    if not np.abs(counted).max() > _NEGLIGIBLE_SOC:
        return estimate
    return replace(estimate, soc=(estimate.soc - counted).clip(0, 1))
