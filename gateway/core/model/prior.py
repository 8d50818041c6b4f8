"""What is known of a pack's cells before any learning: the settings, and how they may be wrong."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gateway.core.model import chemistry, uncertain_model
from gateway.core.model.cell import CellModel
from gateway.core.model.chemistry import Family
from gateway.core.model.plausibility import cell_for_limits
from gateway.core.model.uncertain_model import UncertainModel

_OTHER_CHEMISTRY = {
    "generic-lfp": "generic-nmc",
    "generic-nmc": "generic-lfp",
    "generic-nca": "generic-lfp",
}
# In a longer string, one cell more or less moves the voltage no further than the curve's errors.
_LONGEST_COUNTED_STRING = 32


class Setup(NamedTuple):
    """What is used in place of settings that the readings have contradicted."""

    chemistry: str = ""
    """A name of the library."""
    series: int = 0
    size: float = 1.0
    """The pack's capacity when new, over the configured one."""


class Prior(NamedTuple):
    families: list[Family]
    model: UncertainModel
    """With one curve for each of the families, in their order, and then any rivals' curves."""
    setup: Setup = Setup()
    series: int = 0
    """By which the pack's voltage is divided; 0 where cells are read."""

    @classmethod
    def of(
        cls,
        cell: CellModel,
        low_v: float | None = None,
        high_v: float | None = None,
        series: int = 0,
        setup: Setup = Setup(),  # noqa: B008  (immutable)
    ) -> "Prior":
        """A cell file has its own empty and full. The limits apply to the library, and outrank a
        name that they contradict."""
        cell = cell.scaled_to(cell.capacity_ah * setup.size)
        series = series and (setup.series or series)
        if not cell.library_name:
            family = uncertain_model.family_of_file(cell)
            return cls([family], uncertain_model.from_file(cell), setup, series)
        name = setup.chemistry or cell_for_limits(cell.library_name, low_v, high_v)
        setup = setup._replace(chemistry=name * (name != cell.library_name))
        if cell_for_limits(name, low_v, high_v) != name:
            low_v = high_v = None
        families = chemistry.families(name, low_v, high_v)
        other = _OTHER_CHEMISTRY.get(name, "")
        is_open = other and (not high_v or other == cell.library_name)
        others = chemistry.families(other)[:1] if is_open else []
        model = uncertain_model.from_library(families + others, cell.capacity_ah)
        own = model.curves[: len(families)]
        rivals = [curve._replace(chemistry=other) for curve in model.curves[len(families) :]]
        # On a sloping curve, another count looks like another SoC.
        if own[0].has_plateau and 2 < series <= _LONGEST_COUNTED_STRING:
            rivals += [
                own[0]._replace(series=more, ocv_v=own[0].ocv_v * (1 + more / series))
                for more in (-1, 1)
            ]
        return cls(families, replace(model, curves=(*own, *rivals)), setup, series)

    def describes(self, learned: UncertainModel) -> str:
        """Equal for two priors under which this learned model means the same."""
        name = learned.curves[0].family
        alike = [family for family in self.families if family.name == name]
        counted = f", {self.series} in series" * bool(self.series)
        if name == "file":
            return f"file {np.sum([family.ocv_v for family in alike]):.4f}{counted}"
        return f"{name} {[family.window_v for family in alike]}{counted}"

    def admits(self, learned: UncertainModel, learned_from: str) -> bool:
        same_cell = _without_count(self.describes(learned))[0] == _without_count(learned_from)[0]
        return same_cell and self.shares_readings_with(learned, learned_from)

    def shares_readings_with(self, learned: UncertainModel, learned_from: str) -> bool:
        """It was learned on this chemistry, and on this count of cells if it went by one."""
        count = _without_count(learned_from)[1]
        own = _without_count(self.describes(learned))[1]
        is_like = any(
            curve.has_plateau == learned.curves[0].has_plateau
            for curve in self.model.curves[: len(self.families)]
        )
        return is_like and (count == own or not (count and own))

    def likeliest_first(self, name: str) -> list[Family]:
        return sorted(self.families, key=lambda family: family.name != name)


def _without_count(description: str) -> tuple[str, str]:
    before, _, count = description.rpartition(", ")
    return (before, count) if count.endswith(" in series") else (description, "")
