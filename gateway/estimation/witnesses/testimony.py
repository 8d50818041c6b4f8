"""What a witness returns, and how it takes readings out of a snapshot."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gateway.arrays import Bools
from gateway.estimation.estimate import Estimate
from gateway.values.findings import Finding
from gateway.values.snapshot import Snapshot


class Testimony(NamedTuple):
    snapshot: Snapshot
    """Without what the witness distrusts."""
    findings: Sequence[Finding] = ()
    misled_since_s: float | None = None
    """Given once, on finding that the filter has been fed false readings since that time."""


class Witness(Protocol):
    def check(self, snapshot: Snapshot, previous: Estimate) -> Testimony: ...


def without_cells(snapshot: Snapshot, cells: Bools) -> Snapshot:
    """The filter counts those cells on. The alarms still see their voltages."""
    voltage_v = np.where(cells, np.nan, snapshot.sample.voltage_v)
    return snapshot._replace(sample=snapshot.sample._replace(voltage_v=voltage_v))


def without_voltages(snapshot: Snapshot) -> Snapshot:
    """For readings that are not the cells' voltages at all, so that no alarm goes by them."""
    nothing = np.full_like(snapshot.reported_v, np.nan)
    return snapshot._replace(sample=snapshot.sample._replace(voltage_v=nothing), reported_v=nothing)
