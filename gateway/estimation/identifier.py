"""The interface of online parameter identification. This base class identifies nothing."""

from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats
from gateway.cell.model import Uncertainty
from gateway.cell.tables import Circuit
from gateway.estimation.dynamics import Drive, Transition


class Evidence(NamedTuple):
    """What an identifier learns from. `circuit` is the cell file's, uncorrected."""

    used: Bools
    voltage_v: Floats
    open_circuit_v: Floats
    current_c: Floats
    gap_s: Floats
    circuit: Circuit
    noise_v2: Floats


class Identifier:
    def __init__(self, cell_count: int, uncertainty: Uncertainty) -> None:
        self.cell_count = cell_count

    def restart(self, cells: Bools, branch_c: Floats) -> None:
        """These cells' next readings do not follow on from their last."""

    def forget(self, cells: Bools) -> None:
        """Drop what was learned about these cells."""

    def advance(self, drive: Drive, transition: Transition) -> None:
        """Follow the current, whether or not there is a voltage."""

    def learn(self, evidence: Evidence) -> None:
        """Take in a voltage."""

    def shift(self, open_circuit_v: Floats) -> None:
        """The filter moved its OCV by this much. That is no change in the cell."""

    def corrected(self, circuit: Circuit) -> Circuit:
        return circuit

    def resistance_change(self) -> Floats:
        """R0 relative to the cell file, less one."""
        return np.zeros(self.cell_count)

    def resistance_sigma(self) -> Floats:
        """Of that change; infinite while it is unknown."""
        return np.full(self.cell_count, np.inf)

    def take_over(self, learned: dict[str, Floats], cells: Bools) -> None:
        """Goes on from what another `learned` of these cells, on a model that has been replaced."""

    def learned(self) -> dict[str, Floats]:
        """The arrays worth keeping over a restart; a restore writes into them."""
        return {}
