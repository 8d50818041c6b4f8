"""How a screen takes readings out of use."""

import numpy as np

from gateway.core.arrays import Ints
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Count, Finding
from gateway.core.values.readings import Readings, Role


def refuse(
    pack: PackDescription, readings: Readings, rows: Ints, cause: str
) -> tuple[Readings, list[Finding]]:
    """The readings with those rows made unusable, and one count for each group among them."""
    if not len(rows):
        return readings, []
    first = readings[rows[np.unique(readings.group[rows], return_index=True)[1]]]
    columns = first.time_s.tolist(), first.role.tolist(), first.index.tolist()
    return readings.recast(rows, Role.UNUSABLE), [
        Count(time_s, pack.sensors[role][index].origin, "corrupt", cause)
        for time_s, role, index in zip(*columns, strict=True)
    ]
