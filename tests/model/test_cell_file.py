from pathlib import Path

import numpy as np
import pytest

from gateway.app.cell_files import save_cell
from gateway.core import bundled_files
from gateway.core.errors import InputError
from gateway.core.model.tables import CellTables
from gateway.inputs.cell_file import load_cell

WANG = (bundled_files.CELLS / "wang-2022-lfp.toml").read_text()


@pytest.mark.parametrize("name", bundled_files.by_name(bundled_files.CELLS))
def test_built_in_cells_survive_saving_and_scaling(name):
    model = load_cell(name, 10.0)
    save_cell(model.scaled_to(100.0), Path("cell.toml"))
    soc, temperature_c = np.linspace(0, 1, 9), np.linspace(-30, 60, 9)
    before, after = (
        np.vstack(CellTables(m).at(soc, temperature_c)) for m in (model, load_cell("cell.toml"))
    )
    assert after == pytest.approx(before, rel=1e-3)


def test_look_up_returns_the_printed_parameters():
    circuit = CellTables(load_cell("wang-2022-lfp")).at(np.array([0.5011]), np.array([25.0]))
    assert (circuit.ocv_v[0], circuit.r0[0] / 2.5, circuit.branch_tau_s[0, 0]) == pytest.approx(
        (3.2372, 0.0331, 0.0053 * 587.1), rel=1e-3
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = 1", "format_version = 2", "Upgrade"),
        ("r0_ohm", "r0_ohms", "Did you mean 'r0_ohm'"),
        ("3.2372", "3.1", "must not fall"),
        ("0.0331, ", "", "11 numbers"),
        ("0.0331", "-1", "at least"),
        ("capacity_ah = 2.5", "capacity_ah = nan", "capacity_ah"),
    ],
)
def test_a_bad_file_is_refused_with_its_remedy(old, new, message):
    Path("cell.toml").write_text(WANG.replace(old, new))
    with pytest.raises(InputError, match=f"cell.toml.*{message}"):
        load_cell("cell.toml")


def test_a_generic_cell_needs_a_capacity():
    with pytest.raises(InputError, match="--capacity-ah"):
        load_cell("generic-nmc")
