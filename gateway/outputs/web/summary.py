"""What the scripts of the page and the report take: the site, a pack now, and a pack's past."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from gateway.core.monitor.totals import in_words
from gateway.core.values.events import spec_of
from gateway.outputs.web.answers import answers
from gateway.outputs.web.chart_buffer import CELL_MEASURES
from gateway.outputs.web.hindsight import revised_soc
from gateway.outputs.web.incidents import Incident
from gateway.outputs.web.record import record
from gateway.outputs.web.status import Site
from gateway.outputs.web.trips import is_vehicle, trips_of
from gateway.outputs.web.weakest import named, notable_cell

# What `init` and `replay` call a pack that was given no name, and the source of a table's rows.
_UNNAMED = "main"
_TABLE = "history"


def overview(site: Site) -> dict[str, Any]:
    return {"status": site.overall(), "table": site.table(site.packs)}


def summary(site: Site, name: str) -> dict[str, Any]:
    charts = site.packs[name]
    is_alone = len(site.packs) == 1
    incidents = charts.incidents.listed()
    bus = charts.latest.get("bus", {})
    flagged = [each for each in incidents if each.active and each.kind != "routine"]
    return {
        "name": name,
        "title": "Battery" if is_alone and name == _UNNAMED else name,
        "is_alone": is_alone,
        "is_silent": site.is_silent(name),
        "status": site.status(name),
        "members": site.table(site.members(name)),
        "state": charts.latest.get("state", {}),
        "health": charts.latest.get("health", {}),
        "cells": dict(zip(CELL_MEASURES, charts.cells_now().T.copy(), strict=True)),
        "answers": [answer.typeset() for answer in answers(charts)],
        "notable_cell": notable_cell(charts),
        "named_cells": sorted({each.cell for each in (*flagged, *named(charts)) if each.cell}),
        "incidents": _incidents(site, name),
        "sources": [
            totals
            | {"name": "Rows" if source == _TABLE else source, "causes": in_words(totals["causes"])}
            for source, totals in bus.get("messages", {}).items()
            if totals["frames"]
        ],
        "dropped": in_words(bus.get("dropped", {})),
    }


def past(site: Site, name: str, measures: Iterable[str]) -> dict[str, Any]:
    """The history, with its gaps as pairs of times. Only a vehicle has trips."""
    charts = site.packs[name]
    history = charts.history(measures)
    time_s = history["states"]["times"]
    revised_pct, sigma_pct = revised_soc(charts)
    return {
        "states": history["states"] | {"revised_pct": revised_pct, "revised_sigma_pct": sigma_pct},
        "cells": history["cells"],
        "gaps": [time_s[row : row + 2] for row in charts.gaps()],
        "trips": trips_of(charts) if is_vehicle(charts) else None,
        "record": record(site.days(name)),
    }


def _incidents(site: Site, name: str) -> list[dict[str, Any]]:
    """A bank's status is that of its worst pack, so its list has their troubles too."""
    members = site.members(name)
    found = [e for e in site.packs[name].incidents.listed() if not e.is_relayed_from(members)]
    for member in members:
        own = (each for each in site.packs[member].incidents.listed() if each.kind != "routine")
        found += [replace(each, text=f"Pack {member}: {each.text}") for each in own]
    return [_incident(each) for each in sorted(found, key=Incident.rank)]


def _incident(incident: Incident) -> dict[str, Any]:
    spec = spec_of(incident.event)
    return vars(incident) | {"title": spec.title, "severity": spec.severity, "remedy": spec.remedy}
