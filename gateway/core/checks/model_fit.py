"""The standing test of whether the model explains the readings, and what would explain them better.

It reads only what the mean filter has already computed.
"""

import math
from typing import NamedTuple

from gateway.core.model.rest import MOST_OFFSET_C
from gateway.core.model.size import has_stepped
from gateway.core.model.uncertain_model import Curve
from gateway.core.values.findings import Verdict
from gateway.core.values.interval import Interval, moved_soc

POOR_FIT_SIGMA = 0.12
"""What the SoC's band gains while the test fails."""
_MISFIT_SIGMAS = 3.0
_LOOK_SOC = 0.07  # after this much charge, or this time, a misfit is a new one
_LOOK_S = 3600.0
_POOR_LOOKS = 3.0  # so many more bad looks than good ones fail the test
_MOST_LOOKS = 5.0
_LOOK_CLIPPED_SOC = 0.02  # counting this far past empty or full is as bad as one look
_BOOT_S = 600.0

_RIVAL_ODDS = 0.999
_RIVAL_S = 600.0
_RIVAL_SOC = 0.02  # only moving charge tells a knee from another curve's plateau
_BEYOND_FULL_V = 0.1

_STEPPED_SOC = 0.35  # over less, cold or a flaw in the curve can look like another capacity

_CAUSES = {
    "voltage": "The voltages keep departing from what the model predicts.",
    "bound": "The counted charge keeps running past empty or full.",
    "offset": "The current would have to be off by more than any working sensor is.",
    "jumps": "The voltage keeps contradicting the counted charge.",
    "fit": "No cell model could be fitted to the readings.",
}


class Misfit(NamedTuple):
    """What the mean filter made of one interval."""

    sigmas: float
    clipped_soc: float
    is_contradicted: bool
    offset_c: float
    rival_odds: float
    log_fade: float
    log_fade_sigma: float


class FitTest(NamedTuple):
    """A CUSUM: each independent look at the voltage counts for or against the model."""

    looks: float = 0.0
    cause: str = ""
    """Empty while the test passes."""
    rival_s: float = 0.0
    """How long a rival to the settings has been all but certain, and over how much charge."""
    rival_soc: float = 0.0
    stepped_soc: float = 0.0
    """Over how much charge the capacity has been clearly another than the model's."""

    def after(self, interval: Interval[float], capacity_ah: float, misfit: Misfit) -> "FitTest":
        moved = moved_soc(interval, capacity_ah)
        seen_s = interval.elapsed_s - interval.gap_s
        look = min(moved / _LOOK_SOC + max(seen_s, 0) / _LOOK_S, 1)
        is_held_at_bound = misfit.clipped_soc > moved / 2 > 0
        against = {
            "voltage": 2 * look if misfit.sigmas > _MISFIT_SIGMAS else 0.0,
            "offset": 2 * look if abs(misfit.offset_c) > MOST_OFFSET_C else 0.0,
            "bound": misfit.clipped_soc / _LOOK_CLIPPED_SOC + (look if is_held_at_bound else 0.0),
            "jumps": 2.0 if misfit.is_contradicted and interval.awake_s > _BOOT_S else 0.0,
        }
        worst = max(against, key=against.__getitem__)
        looks = min(max(self.looks + against[worst] - look, 0), _MOST_LOOKS)
        cause = (self.cause or worst) if looks > (0 if self.cause else _POOR_LOOKS) else ""
        is_rivalled = misfit.rival_odds > _RIVAL_ODDS
        fade = math.exp(misfit.log_fade)
        stepped_soc = self.stepped_soc if has_stepped(fade) else 0.0
        if has_stepped(fade, misfit.log_fade_sigma):
            stepped_soc += moved * fade
        return FitTest(
            looks,
            cause,
            self.rival_s + seen_s if is_rivalled else 0.0,
            self.rival_soc + moved if is_rivalled else 0.0,
            stepped_soc,
        )

    @property
    def capacity_has_stepped(self) -> bool:
        return self.stepped_soc > _STEPPED_SOC

    def after_failed_fit(self) -> "FitTest":
        return self._replace(looks=_MOST_LOOKS, cause=self.cause or "fit")

    def verdict(self) -> Verdict:
        return Verdict("poor_fit", bool(self.cause), _CAUSES.get(self.cause, ""))

    def rival_has_won(self, voltage_v: float, own: Curve) -> bool:
        is_tested = self.rival_soc > _RIVAL_SOC or voltage_v > own.full_v + _BEYOND_FULL_V
        return self.rival_s > _RIVAL_S and is_tested
