"""A cell model together with what is not known about it: from a file, the library or learning."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from gateway.core.arrays import Floats, Value
from gateway.core.model import chemistry
from gateway.core.model.cell import CellModel
from gateway.core.model.chemistry import SOC, Family

MODE_COUNT = 12
LEAST_AXIS_SIGMA = 0.012, 0.004  # no model knows where a pack is empty, and full, any better
_LEAST_SOC_SIGMA = 0.005
_LEAST_EFFICIENCY = 0.99
_ROUGH_SIGMA_V = 0.006
_PLATEAU_KNOTS = SOC.searchsorted([0.299, 0.899])


class Curve(NamedTuple):
    """One curve that the cell may have, at `chemistry.SOC` and 25 degC."""

    family: str
    odds: float
    ocv_v: Floats
    modes_v: Floats
    """Its errors, one sigma each. They are the same on every cycle."""
    hysteresis_share: float = 1.0
    """Of the model's hysteresis."""
    full_v: float = np.nan
    """The upper voltage limit, where it is not the cell's."""
    series: int = 0
    """For a rival to the settings: the pack has this many more cells in series than they say."""
    chemistry: str = ""
    """Likewise: its cell has this other name in the library."""

    @property
    def has_plateau(self) -> bool:
        """It is flat from 30 to 90 %, as LFP's is."""
        low_v, high_v = self.ocv_v[_PLATEAU_KNOTS].tolist()
        return self.family == "lfp" or (self.family == "file" and 0.96 < low_v / high_v < 1.04)

    @property
    def is_rival(self) -> bool:
        return bool(self.series or self.chemistry)

    def is_like(self, other: "Curve") -> bool:
        """Curves of one voltage window and count differ too little to need separate treatment."""
        return self.series == other.series and not abs(self.full_v - other.full_v) > 1e-6


@dataclass(frozen=True)
class UncertainModel:
    """The cell's own `uncertainty` holds only the errors that pass."""

    source: Literal["file", "library", "learned"]
    cell: CellModel
    curves: tuple[Curve, ...]
    capacity_sigma: float
    """Relative, on the model's own SoC axis. So is the next."""
    resistance_sigma: float
    offset_a: float = 0.0
    offset_sigma_c: float = 0.002
    axis_sigma: tuple[float, float] = (0.0, 0.0)
    """How far the model's empty and full may lie from the true ones. No filter can see this."""
    seen_soc: tuple[float, float] = (np.nan, np.nan)
    """The range that the curve was learned on."""

    seen_c: tuple[float, float] = (25.0, 25.0)
    """The temperatures at which the curve is known."""
    error_v: float = np.nan
    """Mean, on rows that it was not fitted on."""

    def as_cell_file(self) -> CellModel:
        """The model, with all that is not known of it in its own `uncertainty`.

        A sensor's gain is no property of the cell, so it is left out.
        """
        model = self.cell
        passing = self.cell.uncertainty
        curve_v = np.interp(model.soc, SOC, np.linalg.norm(self.curves[0].modes_v, axis=0))
        return replace(
            model,
            coulombic_efficiency=min(max(model.coulombic_efficiency, _LEAST_EFFICIENCY), 1.0),
            uncertainty=replace(
                passing,
                bias_v=np.hypot(passing.bias_v, curve_v),
                capacity=min(float(np.linalg.norm([self.capacity_sigma, *self.axis_sigma])), 0.3),
                soc=float(np.sqrt(self.hidden_variance(np.array(0.25)))),
            ),
        )

    @property
    def fingerprint(self) -> float:
        """Tells this model from another, for a stored state. It does not change with the size."""
        own = (curve for curve in self.curves if not curve.is_rival)
        return round(sum(float(curve.ocv_v.sum()) for curve in own), 9)

    def scaled(self, share: float, filter_sigma: float) -> "UncertainModel":
        """For a pack that a filter finds to have that many times the cells in parallel.

        A filter flatters itself, so the capacity is left open by twice its relative sigma.
        """
        cell = self.cell.scaled_to(share * self.cell.capacity_ah)
        return replace(self, cell=cell, capacity_sigma=2 * filter_sigma)

    def unfamiliar_c(self, temperature_c: float) -> float:
        return max(self.seen_c[0] - temperature_c, temperature_c - self.seen_c[1], 0) + 2

    def hidden_variance(self, soc: Value) -> Value:
        """Of a published SoC, beyond what the mean filter knows of."""
        empty, full = self.axis_sigma
        return (empty * (1 - soc)) ** 2 + (full * soc) ** 2 + _LEAST_SOC_SIGMA**2


def modes_of(covariance_v2: Floats) -> Floats:
    """The largest independent errors. Each knot counts alike, or the knees would take them all."""
    sigma_v = np.sqrt(covariance_v2.diagonal())
    sizes, shapes = np.linalg.eigh(covariance_v2 / np.outer(sigma_v, sigma_v))
    modes = (shapes * np.sqrt(sizes.clip(0))).T[-MODE_COUNT:]
    return np.asarray(modes / np.linalg.norm(modes, axis=0) * sigma_v)


def from_library(families: list[Family], capacity_ah: float) -> UncertainModel:
    """The model is that of the first family."""
    model = chemistry.typical_cell(families[0], capacity_ah)
    passing_v = model.uncertainty.noise_v * (_ROUGH_SIGMA_V / 0.005)
    passing = replace(model.uncertainty, bias_v=passing_v, bias_span=0.08, polarisation=0.2, soc=0)
    curves = tuple(
        Curve(
            family.name,
            family.odds,
            family.ocv_v,
            modes_of(family.total_covariance_v2),
            family.hysteresis_v / families[0].hysteresis_v,
            family.window_v[1],
        )
        for family in families
    )
    model = replace(model, uncertainty=passing)
    return UncertainModel("library", model, curves, 0.09, 0.8, axis_sigma=(0.06, 0.01))


def family_of_file(model: CellModel) -> Family:
    """A fitted cell as a tight prior. A pack's cells are never the very one that was fitted."""
    bias_v = np.interp(SOC, model.soc, model.at_25_c(model.uncertainty.bias_v))
    sigma_v = np.hypot(bias_v, 0.004)
    return Family(
        "file",
        1.0,
        np.asarray(np.interp(SOC, model.ocv_soc, model.at_25_c(model.ocv_v))),
        np.outer(sigma_v, sigma_v) * chemistry.kernel(SOC, 1, 0.15),
        chemistry.kernel(SOC, np.hypot(0.003, model.uncertainty.soc), 0.3),
        float(model.hysteresis_v.mean()),
        (model.voltage_min_v, model.voltage_max_v),
    )


def from_file(model: CellModel) -> UncertainModel:
    family = family_of_file(model)
    curve = Curve(family.name, 1.0, family.ocv_v, modes_of(family.total_covariance_v2))
    seen_c = float(model.temperature_c[0]), float(model.temperature_c[-1])
    empty, full = np.maximum(model.uncertainty.soc / np.array([1, 3]), LEAST_AXIS_SIGMA).tolist()
    return UncertainModel(
        "file",
        model,
        (curve,),
        max(model.uncertainty.capacity, 0.02),
        0.2,
        offset_sigma_c=0.003,
        axis_sigma=(empty, full),
        seen_c=seen_c,
    )
