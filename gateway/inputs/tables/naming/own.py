"""The entities that this gateway gave to Home Assistant, where they come back among others."""

import re
from collections.abc import Collection

# No BMS has a band, so this entity gives the others away.
_BAND = re.compile(r"(.*)state_of_charge_band(_\d+)?(\W.*)?")
_SIBLING = re.compile(
    r"(.*?)(state_of_charge(?:_band)?|voltage|current|power|temperature|lowest_cell|highest_cell|"
    r"weakest_cell|cell_\d+_(?:voltage|state_of_charge))(_\d+)?(\W.*)?"
)


def own_entities(titles: Collection[str]) -> set[str]:
    """Where a BMS had the same name first, ours is the one with a number at its end."""
    devices = {found[1] for found in map(_BAND.fullmatch, titles) if found}
    siblings = (found for found in map(_SIBLING.fullmatch, titles if devices else ()) if found)
    ours = [found for found in siblings if found[1] in devices]
    by_name = {(found[1], found[2]): found[0] for found in sorted(ours, key=lambda f: f[3] or "")}
    return set(by_name.values())
