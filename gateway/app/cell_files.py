"""Saving a cell file."""

from pathlib import Path

from gateway.core.model.cell import CellModel
from gateway.inputs.cell_file import cell_text
from gateway.outputs.files import write_text


def save_cell(model: CellModel, path: Path) -> None:
    write_text(path, cell_text(model))
