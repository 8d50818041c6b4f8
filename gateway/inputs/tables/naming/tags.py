"""A series that a database names by tags, as a title and a label that tells devices apart."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from gateway.inputs.units import UNIT_SPELLINGS, fold_unit
from gateway.inputs.vocabulary import fold

_TAG = re.compile(r'(\w+)\s*[=:]\s*(?:"([^"]*)"|([^,}]*))')
_BRACED = re.compile(r"([^{]*)\{(.*[=:].*)\}(.*)", re.DOTALL)
_AGGREGATE = re.compile(r"\.(mean|last|first|median|distinct|value)$")
_ENTITY = re.compile(r"entity(id)?|statisticid")
_QUANTITY = re.compile(r"field|measurement|signal|metric|topic|variable|parameter|key|sensor|pid|")
_PLACE = re.compile(r"(cell|sensor|probe)(id|no|nr|num(ber)?|index)?")
UNIT_TAG = re.compile(r"units?(ofmeasurement)?(str)?")
IDLE_TAG = re.compile(r"result|table|start|stop|domain|friendlyname|source|job|(device|state)class")
_UNITS = {
    spelling
    for quantity, spellings in UNIT_SPELLINGS.items()
    for spelling in spellings
    if quantity != "time"
}


class Heading(NamedTuple):
    title: str
    label: str = ""
    unit: str = ""
    """Folded, where it stands apart from the title."""


def heading_of(title: str) -> Heading:
    """Grafana writes the tags into a column's title: `V.mean {entity_id: cell_1}`."""
    if not (found := _BRACED.fullmatch(title := title.strip())):
        return Heading(title)
    return from_tags([("", found[1] + found[3]), *split_tags(found[2])])


def split_tags(text: str) -> list[tuple[str, str]]:
    return [
        ("" if key == "__name__" else key, quoted or bare)
        for key, quoted, bare in _TAG.findall(text[:2000])
    ]


def from_tags(tags: Iterable[tuple[str, str]]) -> Heading:
    """The key of the series' own name is empty. Home Assistant names a series by its unit."""
    names = []
    places = []
    labels = []
    entity = ""
    unit = ""
    for written, value in tags:
        key = fold(written)
        value = _AGGREGATE.sub("", value.strip())
        if value in ("", "value") or IDLE_TAG.fullmatch(key):
            continue
        is_name = _QUANTITY.fullmatch(key)
        if (is_name and fold_unit(value) in _UNITS) or (
            UNIT_TAG.fullmatch(key) and not value.isdecimal()
        ):
            unit = fold_unit(value)
        elif _ENTITY.fullmatch(key):
            entity = value
        elif (place := _PLACE.fullmatch(key)) and value.isdecimal():
            places.append(f"{place[1]} {value}")
        elif is_name:
            # A field is the quantity, and so stands after its measurement.
            names.append((key == "field", value))
        else:
            labels.append(f"{written} {value}" if value.isdecimal() else value)
    parts = [name for _, name in sorted(names, key=lambda name: name[0])]
    if entity:
        # Prometheus ends the name of such a metric with the unit.
        ending = fold_unit(parts[-1].rpartition("_")[2]) if parts else ""
        unit = unit or (ending if ending in _UNITS else "")
        attributes = [name for is_field, name in names if is_field]
        return Heading(" ".join([entity, *attributes]), "", unit)
    if not parts:
        return Heading(" ".join(labels + places), "", unit)
    return Heading(" ".join(parts + places), " ".join(labels), unit)
