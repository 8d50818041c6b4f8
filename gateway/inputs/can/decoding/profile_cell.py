"""A profile names the cell that is typical of its bus. The owner's limits say more."""

import tomllib

from gateway.core import bundled_files
from gateway.core.model.plausibility import cell_for_limits, same_voltage_series
from gateway.inputs.config.pack import Pack


def with_fitting_cell(pack: Pack) -> Pack:
    """Where the limits rule out the profile's cell, theirs replaces it, and its likely counts."""
    path = bundled_files.by_name(bundled_files.PROFILES).get((pack.profile or "").lower())
    profile = tomllib.loads(path.read_text(encoding="utf-8")) if path else {}
    if (typical := pack.cell.lower()) != profile.get("cell"):
        return pack
    cell = cell_for_limits(typical, pack.limits.cell_min_v, pack.limits.cell_max_v)
    if cell == typical:
        return pack
    find = pack.find_series
    if find.among == profile.get("find_series", {}).get("among"):
        among = [same_voltage_series(count, typical, cell) for count in find.among]
        find = find.model_copy(update={"among": among})
    return pack.model_copy(update={"cell": cell, "find_series": find})
