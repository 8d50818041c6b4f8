"""What the estimator hands on after each step."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gateway.arrays import Bools, Floats
from gateway.cell.model import CellModel
from gateway.cell.tables import Circuit
from gateway.estimation.dynamics import OFFSET
from gateway.estimation.kalman import Belief
from gateway.estimation.pack import PackState, pack_state
from gateway.estimation.priors import Adjoint
from gateway.estimation.tracking.lead import Lead

_KNEES_SOC = 0.12, 0.92


class SmoothedWindow(NamedTuple):
    """Estimates are (time, cell)."""

    time_s: Floats
    soc: Floats
    soc_sigma: Floats


@dataclass(frozen=True)
class Estimate:
    """Arrays are by cell, and are never changed afterwards."""

    model: CellModel
    known: Bools
    """The cells that have had a voltage. The SoC of the others is NaN."""
    soc: Floats
    soc_sigma: Floats
    capacity_ah: Floats
    capacity_sigma_ah: Floats
    adjoint: Adjoint
    """What the four above know beyond `belief`; a smoother's pass begins from it."""
    belief: Belief
    circuit: Circuit
    direction: Floats
    slope_v: Floats
    resistance_change: Floats
    """R0 relative to the cell as configured, less one."""
    resistance_sigma: Floats
    capacity_prior_sigma: float
    """Relative; 0 where the method does not learn the capacity."""
    rated_ah: float
    """Of the cell as configured. `model` may be a learned one."""
    rejected: Bools
    """This step's voltage was refused as a spike."""
    contradicted: Bools
    """The voltage contradicted the SoC held, which was dropped."""
    diverged: Bools
    """The filter went non-finite, and was restarted."""
    windows: tuple[SmoothedWindow, ...] = ()
    """The smoothing windows that were finished in this step."""
    lead: Lead | None = None
    """What the tracker says, for a string that has one."""
    distrusted_s: float | None = None
    """In this step, all that was learned since that time was taken back."""

    @cached_property
    def pack(self) -> PackState:
        return pack_state(self.soc, self.soc_sigma, self.capacity_ah, self.capacity_sigma_ah)

    @cached_property
    def between_knees(self) -> Bools:
        """The cells that are probably where no cell's curve is steep."""
        low, high = _KNEES_SOC
        return (self.soc - self.soc_sigma > low) & (self.soc + self.soc_sigma < high)

    @property
    def offset_a(self) -> Floats:
        return self.belief.state[OFFSET, :] * self.model.capacity_ah

    @property
    def ocv_v(self) -> Floats:
        return self.circuit.ocv_v

    @property
    def r0_ohm(self) -> Floats:
        return self.circuit.r0 / self.model.capacity_ah

    @property
    def r1_ohm(self) -> Floats:
        return self.circuit.branch_r[0, :] / self.model.capacity_ah

    @property
    def tau1_s(self) -> Floats:
        return self.circuit.branch_tau_s[0, :]
