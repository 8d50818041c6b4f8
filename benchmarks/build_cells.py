"""Rebuild the built-in cells: python -m benchmarks.build_cells DATA/cells"""

import sys
from dataclasses import replace
from pathlib import Path

from benchmarks.cell_data import CellData
from gateway.app.cell_files import save_cell
from gateway.core.bundled_files import CELLS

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


def main(folder: Path) -> None:
    cells = {}
    for name, (data, description) in FITTED.items():
        model = CellData(folder, data).fit()
        # A user's cell is another one of the same type.
        cells[name] = replace(
            model, description=description, uncertainty=replace(model.uncertainty, capacity=0.02)
        )
    for name, model in cells.items():
        save_cell(model, CELLS / f"{name}.toml")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
