"""What only the owner knows, written into a config ready to be switched on."""

from collections.abc import Mapping
from typing import NamedTuple

from gateway.inputs.discovery.document import Document, TableName, inline
from gateway.inputs.discovery.draft import Wishes

_LFP_V = 3.1, 3.45  # where its cells spend nearly all their time
_LFP_LIMITS = {"cell_min_v": 2.5, "cell_max_v": 3.65}
_NMC_LIMITS = {"cell_min_v": 3.0, "cell_max_v": 4.2}
_SAME_BUS_SHARE = 0.02  # the cables' drop, and the sensors' errors


class Drafted(NamedTuple):
    series: int
    pack_v: float
    has_cells: bool


def offer_limits(document: Document, pack: TableName, wishes: Wishes, cell_v: float) -> None:
    if not wishes.limits:
        is_lfp = _LFP_V[0] < cell_v < _LFP_V[1]
        usual = inline(_LFP_LIMITS if is_lfp else _NMC_LIMITS).as_string()
        document.offer(
            pack,
            f"Your cells' limits set the alarms, and tell the chemistry. At {cell_v:.2f} V a cell, "
            f"{'LFP' if is_lfp else 'NMC'} is likely. Check the config's line for limits "
            "against the datasheet, and remove its #.",
            f"limits = {usual}",
        )


def _at_one_voltage(packs: Mapping[str, Drafted]) -> list[str]:
    """Packs in parallel share a voltage. A shunt beside them has no cells, and is left out."""
    own = {name: pack for name, pack in packs.items() if pack.has_cells} or packs
    for first in own.values():
        alike = [
            name
            for name, pack in own.items()
            if pack.series == first.series
            and abs(pack.pack_v - first.pack_v) < _SAME_BUS_SHARE * first.pack_v
        ]
        if len(alike) > 1:
            return alike
    return []


def offer_bank(document: Document, packs: Mapping[str, Drafted], last_table: str) -> None:
    if alike := _at_one_voltage(packs):
        document.bank = alike
        document.offer(
            ("packs", [*packs][-1], last_table),
            f"{', '.join(alike)} are at one voltage. If they are in parallel, remove the # "
            "from the config's last two lines, which make them a bank.",
            "[banks.bank]",
            f"packs = {inline(alike).as_string()}",
        )
