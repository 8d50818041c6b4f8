"""Whether a pack whose chemistry was only guessed has shown which it has.

Below about 3.65 V, a voltage is that of LFP at any SoC and of a nearly empty layered oxide. The
filter's odds cannot settle that, since LFP's last knee mimics any curve. Moving charge can.
"""

from typing import NamedTuple

from gateway.core.model.rest import MOST_OFFSET_C
from gateway.core.values.interval import Interval

_ABOVE_LFP_V = 3.75
_BELOW_PLATEAU_V = 3.1  # here every cell is nearly empty
_DECISIVE_SWING_SOC = 0.2  # a layered oxide holds less than this below LFP's last knee
_DECISIVE_MOVED_SOC = 1.0  # and nobody keeps one there for so much use
_OVERFILLED_SOC = 0.06  # LFP takes half of this once it has left its plateau
_CONTESTED_ODDS = 0.002  # more than a rival starts with


class ChemistryChoice(NamedTuple):
    """Charge is in capacities."""

    is_made: bool = False
    risen_soc: float = 0.0
    """From the lowest point since the last gap; then from the highest."""
    fallen_soc: float = 0.0
    moved_soc: float = 0.0
    overfill_soc: float = 0.0
    """What has gone in since the pack was taken for full."""
    voltage_v: float = 0.0
    rival_odds: float = 0.0
    """Of the chemistry that was not guessed."""

    def after(
        self, interval: Interval[float], capacity_ah: float, rival_odds: float
    ) -> "ChemistryChoice":
        gained = -interval.charge_as / 3600 / capacity_ah
        if interval.full == 1:
            offset_soc = MOST_OFFSET_C * interval.measured_s / 3600
            overfill_soc = self.overfill_soc + max(gained - offset_soc, 0)
            return self._replace(overfill_soc=overfill_soc, voltage_v=interval.voltage_v)
        risen_soc = 0.0 if interval.gap_s else max(self.risen_soc + gained, 0)
        fallen_soc = 0.0 if interval.gap_s else max(self.fallen_soc - gained, 0)
        moved_soc = self.moved_soc + abs(gained)
        is_made = (
            self.is_made
            or interval.voltage_v > _ABOVE_LFP_V
            or max(risen_soc, fallen_soc) > _DECISIVE_SWING_SOC
            or moved_soc > _DECISIVE_MOVED_SOC
        )
        overfill_soc = 0.0 if interval.gap_s else max(self.overfill_soc + min(gained, 0), 0)
        return ChemistryChoice(
            is_made, risen_soc, fallen_soc, moved_soc, overfill_soc, interval.voltage_v, rival_odds
        )

    @property
    def is_open(self) -> bool:
        return not self.is_made or self.rival_odds > _CONTESTED_ODDS

    @property
    def refutes_lfp(self) -> bool:
        return self.overfill_soc > _OVERFILLED_SOC

    def reach_soc(self, soc: float, takes_lfp: bool) -> float:
        """How far from this SoC the truth may lie, if the chemistry is the other one."""
        if takes_lfp:
            return soc if self.is_open or self.voltage_v > _ABOVE_LFP_V else 0.0
        return 1 - soc if self.is_open and self.voltage_v > _BELOW_PLATEAU_V else 0.0
