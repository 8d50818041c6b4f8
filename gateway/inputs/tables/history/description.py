"""A history's pack described for the pipeline, from the table and the pack's settings."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.model.cell import CellModel
from gateway.core.values.description import HISTORY, PackDescription, Sensor
from gateway.core.values.readings import Role
from gateway.inputs.config.pack import Pack
from gateway.inputs.tables.history.reader import History

_SAMPLED_ROWS = 5000


def describe(name: str, pack: Pack, model: CellModel, history: History) -> PackDescription:
    rows = history.survey
    columns: dict[Role, Sequence[Floats | None]] = {
        Role.CELL: rows.cells_v,
        Role.TEMPERATURE: rows.temperatures_c,
        Role.CURRENT: [rows.current_a],
        Role.PACK_VOLTAGE: [rows.pack_v],
        Role.BMS_SOC: [rows.bms_soc_pct],
    }
    sensors = {
        role: [Sensor(HISTORY, _resolution(values)) for values in group if values is not None]
        for role, group in columns.items()
    }
    return PackDescription(
        name=name,
        model=model,
        sensors={role: group for role, group in sensors.items() if group},
        basis=history.basis,
        series=history.series,
        period_s=history.period_s,
        any_chemistry=pack.any_chemistry,
        stationary=pack.stationary,
        dead_band_a=pack.current.dead_band_a,
        assumed_c=pack.temperatures.assumed_c,
        estimator=pack.estimator,
        limits=pack.limits,
        cells_interval_s=pack.cells_interval_s,
        label=f"{Path(pack.cell).stem.lower()}, {HISTORY}",
    )


def as_on_bus(table: PackDescription, bus: PackDescription) -> PackDescription | None:
    """The table's pack under the identity of the one on the bus, or None if their cells differ."""
    spare = bus.sensors[Role.CELL][table.cell_count :]
    if table.basis != bus.basis or table.cell_count > bus.cell_count:
        return None
    if not all(cell.optional for cell in spare):
        return None
    cells = table.sensors[Role.CELL] + [Sensor(HISTORY, optional=True)] * len(spare)
    return replace(table, sensors=table.sensors | {Role.CELL: cells}, label=bus.label)


def _resolution(values: Floats) -> float:
    """The smallest difference between values, if there are enough of them to show it."""
    sample = values[:: 1 + len(values) // _SAMPLED_ROWS]
    steps = np.diff(np.unique(sample[np.isfinite(sample)].round(6)))
    return round(float(steps.min()), 6) if len(steps) >= 3 else 0.0
