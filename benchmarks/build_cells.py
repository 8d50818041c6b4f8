"""Rebuild the built-in cells: python -m benchmarks.build_cells DATA/cells"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.cell_data import CellData
from gateway.cell.cell_file import save_cell
from gateway.cell.model import CellModel, Uncertainty
from gateway.cell.tables import CellTables
from gateway.settings.bundled_files import CELLS

FITTED = {
    "panasonic-18650pf": (
        "panasonic_18650pf",
        "Panasonic 18650PF (NCA). Fitted from data measured by P. Kollmeyer, "
        "University of Wisconsin-Madison, doi:10.17632/wykht8y7tg.1.",
    ),
    "samsung-inr18650-20r": (
        "calce_inr18650_20r",
        "Samsung INR18650-20R (NMC). Fitted from data measured by the CALCE battery group, "
        "University of Maryland. R0 includes the test fixture.",
    ),
    "a123-apr18650": (
        "calce_a123",
        "A123 1.1 Ah (LFP). Fitted from data measured by the CALCE battery group, "
        "University of Maryland. R0 includes the test fixture.",
    ),
}
SOC = np.array([0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.9, 0.97, 1])
TEMPERATURE_C = np.array([-30.0, -20, -10, 0, 10, 25, 40, 60])


def generic(
    chemistry: str,
    sources: list[CellModel],
    limits_v: tuple[float, float],
    hysteresis_v: float,
    bias_v: list[float],
    soc_sigma: float,
) -> CellModel:
    """The measured cells' OCV at 25 degC, with round, typical figures for all the rest."""
    ocv_soc = sources[0].ocv_soc[sources[0].ocv_soc >= 0]
    ocv_v = np.mean([CellTables(s).at(ocv_soc, np.full(1, 25.0)).ocv_v for s in sources], axis=0)
    arrhenius = np.exp(2800 * (1 / (TEMPERATURE_C + 273.15) - 1 / 298.15))[:, None]
    toward_empty = np.array([2.5, 1.8, 1.4, 1.1, 1, 1, 1, 1, 1])
    ones = np.ones((len(TEMPERATURE_C), len(SOC)))
    colder = np.sqrt(np.maximum(arrhenius, 1))
    return CellModel(
        description=f"Any {chemistry} cell, with a band to match. Give it the pack's capacity.",
        capacity_ah=1.0,
        coulombic_efficiency=0.999,
        voltage_min_v=limits_v[0],
        voltage_max_v=limits_v[1],
        hysteresis_rate=60.0,
        net_hysteresis=True,
        temperature_c=TEMPERATURE_C,
        ocv_soc=ocv_soc,
        ocv_v=np.tile(ocv_v, (len(TEMPERATURE_C), 1)),
        soc=SOC,
        r0_ohm=0.07 * arrhenius * np.sqrt(toward_empty),
        branch_ohm=tuple(ohm * arrhenius * toward_empty for ohm in (0.012, 0.03, 0.04)),
        branch_tau_s=tuple(tau_s * ones for tau_s in (5.0, 45.0, 500.0)),
        hysteresis_v=hysteresis_v * ones,
        instant_hysteresis_v=0 * ones,
        uncertainty=Uncertainty(
            bias_v=colder * bias_v,
            noise_v=0.005 * colder * toward_empty,
            bias_span=0.3,
            capacity=0.1,
            polarisation=0.7,
            soc=soc_sigma,
        ),
    )


def main(folder: Path) -> None:
    cells = {}
    for name, (data, description) in FITTED.items():
        model = CellData(folder, data).fit()
        # A user's cell is another one of the same type.
        cells[name] = replace(
            model, description=description, uncertainty=replace(model.uncertainty, capacity=0.02)
        )
    nca, nmc, lfp = cells.values()
    sloped_v = [0.2, 0.12, 0.08, 0.06, 0.055, 0.05, 0.04, 0.035, 0.03]
    cells["generic-nmc"] = generic("NMC", [nmc], (2.8, 4.2), 0.006, sloped_v, 0.07)
    cells["generic-nca"] = generic("NCA", [nca], (2.5, 4.2), 0.012, sloped_v, 0.05)
    flat_v = [0.25, 0.12, 0.05, 0.03, 0.018, 0.018, 0.018, 0.03, 0.06]
    cells["generic-lfp"] = generic("LFP", [lfp], (2.5, 3.65), 0.016, flat_v, 0.05)
    for name, model in cells.items():
        save_cell(model, CELLS / f"{name}.toml")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
