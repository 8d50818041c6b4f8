"""What is known of a pack's cells before any learning: the configured cell and the limits."""

from typing import NamedTuple

import numpy as np

from gateway.cell import chemistry
from gateway.cell import uncertain_model as knowledge
from gateway.cell.chemistry import Family
from gateway.cell.model import CellModel
from gateway.cell.uncertain_model import UncertainModel


class Prior(NamedTuple):
    families: list[Family]
    knowledge: UncertainModel
    """With one curve for each of the families, in their order."""

    @classmethod
    def of(
        cls, model: CellModel, low_v: float | None = None, high_v: float | None = None
    ) -> "Prior":
        """A cell file has its own empty and full; the limits apply to the library."""
        if not model.library_name:
            return cls([knowledge.family_of_file(model)], knowledge.from_file(model))
        families = chemistry.families(model.library_name, low_v, high_v)
        return cls(families, knowledge.from_library(families, model.capacity_ah))

    def describes(self, learned: UncertainModel) -> str:
        """Equal for two priors under which this learned model means the same."""
        name = learned.curves[0].family
        curves_v = [family.ocv_v for family in self.families if family.name == name]
        if name == "file":
            return f"file {np.sum(curves_v):.4f}"
        return f"{name} {[family.window_v for family in self.families if family.name == name]}"

    def likeliest_first(self, name: str) -> list[Family]:
        return sorted(self.families, key=lambda family: family.name != name)
