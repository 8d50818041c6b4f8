"""The number of cells in series, from a history's voltages and what a cell can show."""

import math
from collections.abc import Sequence

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.model.chemistry import SOC, Family
from gateway.inputs.config.pack import MAX_CELLS
from gateway.inputs.tables.physics import HIGHEST_CELL_V

# A pack may pass its limits by this much a cell.
_BEYOND_V = 0.03
# At the top it passes them further, since a full pack that is charged or braked is lifted.
_LIFTED_SHARE = 0.02
_BMS_SOC_ERROR = 0.1
# No pack spends most of its time below this SoC.
_LOWEST_USUAL_SOC = 0.03
# Load and hysteresis may hold a cell this far from its open-circuit voltage.
_POLARISATION_V = 0.08
# An offset of the current adds up, so a longer run proves no more than this.
_MOST_SWING = 0.3


def known_count(
    pack_v: Floats | None, cells_v: list[Floats], has_all_cells: bool, stated: int | None
) -> int | None:
    """From the cells' own voltages, or as stated. `cells_v` may only stand for the others."""
    ratio = _ratio(pack_v, cells_v)
    if has_all_cells:
        return ratio if ratio > 1.1 * len(cells_v) else len(cells_v)
    if pack_v is None:
        return stated or (1 if len(cells_v) == 1 else None)
    pack_v = pack_v[pack_v > 0]
    typical_v = float(np.median(pack_v)) if len(pack_v) else 0.0
    if not cells_v and typical_v < HIGHEST_CELL_V:
        return 1
    return stated if stated and typical_v / stated < HIGHEST_CELL_V else ratio or None


def possible_counts(pack_v: Floats, families: Sequence[Family], swing: float = 0.0) -> list[int]:
    """Those with which the cells stay within their limits, and are not mostly empty.

    `swing` is the share of the capacity that was moved in one go. The SoC that the voltages then
    span must have room for half of it.
    """
    if not len(pack_v := pack_v[pack_v > 0]):
        return []
    # Behind an open contactor the voltage falls away.
    low_v, typical_v, high_v = np.percentile(pack_v[pack_v > np.median(pack_v) / 2], [1, 50, 99])
    counts: set[int] = set()
    for family in [each for each in families if each.name != "other"] or families:
        empty_v, full_v = family.window_v
        usual_v = np.interp(_LOWEST_USUAL_SOC, SOC, family.ocv_v)
        most = min(low_v / (empty_v - _BEYOND_V), typical_v / usual_v, MAX_CELLS)
        least = max(typical_v / (full_v + _BEYOND_V), high_v / (full_v * (1 + _LIFTED_SHARE)))
        for count in range(math.ceil(min(least, most + 1)), int(most) + 1):
            ends_v = low_v / count - _POLARISATION_V, high_v / count + _POLARISATION_V
            if np.ptp(np.interp(ends_v, family.ocv_v, SOC)) >= min(swing, _MOST_SWING) / 2:
                counts.add(count)
    return sorted(counts)


def borne_out(
    counts: list[int], pack_v: Floats, bms_soc: Floats, families: Sequence[Family]
) -> list[int]:
    """Those that put a cell near its open-circuit voltage at the BMS's SoC, if that SoC moves."""
    known = (pack_v > 0) & (bms_soc > 0)
    if not known.any() or not np.ptp(bms_soc[known]):
        return counts
    typical_v = np.median(pack_v[known])
    around = np.median(bms_soc[known]) + np.array([-_BMS_SOC_ERROR, _BMS_SOC_ERROR])
    ranges_v = [np.interp(around, SOC, each.ocv_v) for each in families if each.name != "other"]
    return [
        count
        for count in counts
        if any(
            low_v - _POLARISATION_V < typical_v / count < high_v + _POLARISATION_V
            for low_v, high_v in ranges_v
        )
    ]


def series_question(pack_v: Floats, counts: list[int]) -> str:
    question = (
        "it has no voltage for each cell, so give the number of cells in series with --series."
    )
    if not len(pack_v := pack_v[pack_v > 0]):
        return question
    typical_v = float(np.median(pack_v))
    if 0 < len(counts) <= 6:
        each = ", or ".join(f"{count} cells at {typical_v / count:.2f} V" for count in counts)
        return f"{question} {typical_v:.1f} V may be {each}."
    return (
        f"{question} {typical_v:.1f} V is about {typical_v / 3.3:.0f} LFP cells, or "
        f"{typical_v / 3.75:.0f} of NMC that are half full, or {typical_v / 4.15:.0f} that are "
        "full."
    )


def _ratio(pack_v: Floats | None, cells_v: list[Floats]) -> int:
    """The pack's voltage over a cell's of the same row; 0 if no row has both."""
    if pack_v is None or not cells_v:
        return 0
    table = np.array(cells_v)
    sound = (table > 0) & (table < HIGHEST_CELL_V)
    rows = (pack_v > 0) & (sound.sum(axis=0) >= max(sound.sum(axis=0).max(), 1))
    mean_v = np.where(sound, table, 0)[:, rows].sum(axis=0) / sound[:, rows].sum(axis=0)
    return round(float(np.median(pack_v[rows] / mean_v))) if rows.any() else 0
