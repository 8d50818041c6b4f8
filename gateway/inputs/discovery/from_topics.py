"""A config drafted from what a broker has sent, or from Home Assistant's entities."""

import re

import numpy as np

from gateway.core.model.plausibility import likely_series
from gateway.core.model.polarity import discharge_is_positive
from gateway.core.values.broker import DEFAULT_PREFIX
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config.topics import NUMBER, ROLES, presets, topic_of
from gateway.inputs.discovery.document import Document, TableName
from gateway.inputs.discovery.draft import GUESSED_CAPACITY_AH, SET_CAPACITY, Wishes, new_document
from gateway.inputs.discovery.heard import MAX_ADDRESSES, Heard
from gateway.inputs.discovery.offers import Drafted, offer_bank, offer_limits
from gateway.inputs.discovery.topics import Found, batteries_in
from gateway.inputs.tables.physics import HIGHEST_CELL_V
from gateway.inputs.units import fold_unit

_OTHER_PREFIX = "bms-gateway"
_UNLIKELY_C = 10.0


def draft_from_topics(heard: Heard, wishes: Wishes, login: dict[str, str]) -> Document:
    """`login` has the keys of `[mqtt]` with which the broker was reached."""
    document = new_document(login.get("url"))
    batteries = batteries_in(heard)
    for key in [key for key in login if key != "url"]:
        document.set(("mqtt",), key, login[key])
    if heard.is_full:
        document.doubt(("mqtt",), f"Only the first {MAX_ADDRESSES:,} values were looked at.")
    if not batteries:
        document.lacks = (
            f"no battery's current and voltage are among the {len(heard.topics)} topics that were "
            "heard. Listen for longer with --listen-s, or name the topics as docs/topics.md shows."
        )
        document.doubt(("mqtt",), document.lacks)
    names = _write_packs(document, batteries, heard, wishes, "topics")
    own = tuple(f"{DEFAULT_PREFIX}/{name}/" for name in names)
    if any(
        a.startswith(own) for found in batteries for group in found.roles.values() for a in group
    ):
        document.set(("mqtt",), "topic_prefix", _OTHER_PREFIX)
        document.summary.append(f"The gateway's topics begin with {_OTHER_PREFIX}/.")
    return document


def draft_from_entities(
    heard: Heard, batteries: list[Found], wishes: Wishes, logins: dict[str, dict[str, str]]
) -> Document:
    """`logins` has the keys of `[mqtt]` and `[home_assistant]`."""
    document = new_document(logins["mqtt"]["url"])
    document.set(("mqtt",), "home_assistant", True)
    for table, keys in logins.items():
        for key, value in keys.items():
            document.set((table,), key, value)
    if not batteries:
        document.lacks = (
            f"no battery's current and voltage are among the {len(heard.values)} sensors that have "
            "a value. Check that its entities are enabled and available, or name them as "
            "docs/home-assistant.md shows."
        )
        document.doubt(("home_assistant",), document.lacks)
    _write_packs(document, batteries, heard, wishes, "entities")
    return document


def pack_name(found: Found, key: str) -> str:
    """Home Assistant names our entities after the pack, so it must not be the BMS's own name."""
    name = re.sub(r"[^\w-]+", "_", found.name).strip("_")[-48:] or "pack"
    return f"{name}_gateway" if key == "entities" else name


def _write_packs(
    document: Document, batteries: list[Found], heard: Heard, wishes: Wishes, key: str
) -> list[str]:
    """`key` is that of each pack's table of addresses."""
    packs: dict[str, Drafted] = {}
    for found in batteries:
        name = wishes.name if len(batteries) == 1 and wishes.name else pack_name(found, key)
        name = f"{name}_{len(packs) + 1}" if name in packs else name
        packs[name] = _write_pack(document, ("packs", name, key), found, heard, wishes)
    if len(batteries) > 1:
        document.doubt(
            ("mqtt",),
            f"{len(batteries)} batteries were found: {', '.join(packs)}. Delete those that you do "
            "not want. A shunt may be a second view of a BMS's battery.",
        )
    offer_bank(document, packs, key)
    return list(packs)


def _write_pack(
    document: Document, table: TableName, found: Found, heard: Heard, wishes: Wishes
) -> Drafted:
    _, name, source = table
    pack = ("packs", name)
    way = found.preset or ("plain names" if source == "topics" else found.name)
    document.summary.append(f"Pack {name}: {way}")
    roles = {role: found.roles[role] for role in ROLES if found.roles.get(role)}
    if "cells" in roles or not roles.keys() >= {"lowest", "highest"}:
        roles = {role: each for role, each in roles.items() if role not in ("lowest", "highest")}
    series, pack_v = _series(document, pack, found, heard)
    capacity_ah = _capacity_ah(document, pack, found, heard, wishes, pack_v)
    document.set(pack, "cell", wishes.cell_key or "auto")
    document.set(pack, "capacity_ah", capacity_ah)
    document.set(pack, "series", series)
    offer_limits(document, pack, wishes, pack_v / series)
    document.summary.append(f"  {series} cells in series, {capacity_ah:g} Ah")
    for key in ("preset", "device", "instance"):
        if value := getattr(found, key):
            document.set(table, key, value)
    for role, addresses in roles.items():
        written = _numbered(addresses) if role == "cells" else addresses
        document.set(table, role, written if len(written) > 1 else written[0])
        more = f" and {len(written) - 1} more" * (len(written) > 1)
        document.summary.append(f"  {role}: {written[0]}{more}")
    is_bare = "current" in roles and "current" not in found.units and not found.preset
    is_bare &= not heard.units.get(found.flow[0])
    if is_bare and abs(heard.typical(found.flow[0])) > _UNLIKELY_C * capacity_ah:
        found.units["current"] = "ma"
        found.doubts.append("The current is too large for amperes, so it is read as mA.")
    if found.units and not (found.preset and found.units == presets()[found.preset].units):
        document.set(table, "units", found.units)
    if len(found.flow) == 1:
        _write_sign(document, table, found, heard)
    if heard.fresh.isdisjoint(topic_of(a) for addresses in roles.values() for a in addresses):
        found.doubts.append(f"All of {name}'s values were retained, so its program may be off.")
    for text in found.doubts:
        document.doubt(table, text[0].upper() + text[1:])
    return Drafted(series, pack_v, "cells" in roles or "lowest" in roles)


def _volts(found: Found, heard: Heard, role: str) -> float:
    """The median of that role's values; 0 if it has none."""
    given = found.units.get("voltage" if role == "voltage" else "cells", "")
    volts = []
    for address in heard.values.keys() & found.roles.get(role, ()):
        unit = given or heard.units.get(topic_of(address), "")
        volts.append(heard.typical(address) / (1000 if fold_unit(unit) == "mv" else 1))
    return float(np.median(volts)) if volts else 0.0


def _series(document: Document, pack: TableName, found: Found, heard: Heard) -> tuple[int, float]:
    """With the pack's voltage."""
    pack_v = _volts(found, heard, "voltage")
    ends_v = _volts(found, heard, "lowest"), _volts(found, heard, "highest")
    if cells := found.roles.get("cells"):
        cell_v = _volts(found, heard, "cells")
        if pack_v and cell_v and round(pack_v / cell_v) > 1.03 * len(cells):
            found.doubts.append(
                f"{len(cells)} cells were heard, but {pack_v:.1f} V is that of "
                f"{pack_v / cell_v:.0f}. Listen for longer, or correct series."
            )
        return len(cells), pack_v or len(cells) * cell_v
    if pack_v and min(ends_v) > 0:
        return max(round(2 * pack_v / sum(ends_v)), 1), pack_v
    series = likely_series(pack_v) if pack_v > HIGHEST_CELL_V else 1
    document.guesses.add((*pack, "series"))
    document.doubt(pack, f"series is a guess from {pack_v:.1f} V. Set it to your number of cells.")
    return series, pack_v


def _capacity_ah(
    document: Document, pack: TableName, found: Found, heard: Heard, wishes: Wishes, pack_v: float
) -> float:
    if wishes.capacity_ah:
        return wishes.capacity_ah
    for role, per_ah in (("capacity_ah", 1.0), ("capacity_wh", pack_v)):
        for address in found.roles.get(role, ()):
            if per_ah > 0 and (capacity_ah := round(heard.typical(address) / per_ah, 1)) > 0:
                document.doubt(
                    pack, f"capacity_ah is from {address}. If it is wrong, {SET_CAPACITY}"
                )
                return capacity_ah
    if wishes.cell and not wishes.cell.lower().startswith(("auto", "generic-")):
        return load_cell(wishes.cell).capacity_ah
    document.guesses.add((*pack, "capacity_ah"))
    document.doubt(pack, f"capacity_ah is a placeholder: {SET_CAPACITY}")
    return GUESSED_CAPACITY_AH


def _write_sign(document: Document, table: TableName, found: Found, heard: Heard) -> None:
    """The voltage's response comes before the preset, whose program may have been set otherwise."""
    preset = presets()[found.preset] if found.preset else None
    usual = (preset and preset.positive) or "charge"
    shows = None
    time_s, flow = heard.series(found.flow[0])
    voltages = found.roles.get("voltage") or found.roles.get("cells") or []
    if len(time_s) > 1 and (address := next((a for a in voltages if a in heard.values), None)):
        read_s, voltage = heard.series(address)
        # A voltage of the same poll may come just after its current.
        rows = read_s.searchsorted(time_s + np.median(np.diff(time_s)) / 2) - 1
        shows = discharge_is_positive(time_s, flow, voltage[rows.clip(0)])
    seen = None if shows is None else "discharge" if shows else "charge"
    if seen and preset and seen != usual:
        document.doubt(table, "The voltage shows that the current's sign is not the preset's.")
    elif not seen and not (preset and preset.roles):
        document.doubt(
            table,
            f"The current's sign did not show, so {usual} is taken as positive. It read "
            f"{flow[-1]:g}; if that is the wrong way, change positive.",
        )
    document.set(table, "positive", seen or usual)


def _numbered(addresses: list[str]) -> list[str]:
    """As one address with its number left open, if they count from 1."""
    for one in re.finditer(r"(?<!\d)1(?!\d)", addresses[0]):
        start = addresses[0][: one.start()]
        end = addresses[0][one.end() :]
        if addresses == [f"{start}{n}{end}" for n in range(1, len(addresses) + 1)]:
            return [f"{start}{NUMBER}{end}"]
    return addresses
