"""One battery's files in; its row of the fleet's table, and its report, out."""

import math
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

from gateway.app.cli.choices import Choices
from gateway.app.cli.console import collected_notes
from gateway.app.fleet.batteries import Battery
from gateway.core import record
from gateway.core.bank.monitor import with_banks
from gateway.core.errors import InputError
from gateway.outputs.web.report import charts_of, render, site_of
from gateway.outputs.web.status import Site
from gateway.outputs.web.weakest import notable_cell
from gateway.outputs.web.wording import number

_WORST_FIRST = "error", "alarm", "warning", "silent", "ok"
_OF_HEALTH = (
    *("capacity_pct", "capacity_sigma_pct", "usable_kwh", "usable_sigma_kwh"),
    *("resistance_pct", "balancing_gain_kwh"),
)
_OF_STATE = (
    *("soc_pct", "soc_sigma_pct", "capacity_ah", "capacity_sigma_ah"),
    *("energy_in_kwh", "energy_out_kwh", "cycles"),
)
COLUMNS = (
    *("battery", "status", "problem", *_OF_STATE[:2], *_OF_HEALTH, *_OF_STATE[2:]),
    *("weakest_cell", "first_date", "last_date", "seen_h", "report"),
)


class Summary(NamedTuple):
    row: dict[str, Any]
    report: str | None = None

    @classmethod
    def of_failure(cls, name: str, problem: str) -> "Summary":
        return cls({"battery": name, "status": "error", "problem": problem})


def summarise(battery: Battery, choices: Choices) -> Summary:
    """This is all that a worker does, here or on a cluster."""
    if battery.config:
        choices = replace(choices, config=battery.config, profile=None, capacity_ah=None)
    try:
        with collected_notes():
            recording = choices.open(battery.paths)
            reports = chain.from_iterable(with_banks(recording.run(None), recording.banks))
            site = site_of(charts_of(reports))
    except (InputError, OSError) as error:
        problem = " ".join(str(error).split())
        return Summary.of_failure(
            battery.name, problem.replace(str(battery.paths[0]), battery.name)
        )
    if not site.packs:
        return Summary.of_failure(battery.name, "It has no usable reading.")
    return Summary({"battery": battery.name} | _row(site), render(site, battery.name))


def worst_first(row: dict[str, Any]) -> tuple[int, float, str]:
    """By status, and then by health. Health that is not known comes last."""
    health_pct = number(row.get("capacity_pct"))
    health_pct = math.inf if math.isnan(health_pct) else health_pct
    return _WORST_FIRST.index(row["status"]), health_pct, row["battery"]


def _row(site: Site) -> dict[str, Any]:
    """Of the bank, if the battery has several packs."""
    name = next((each for each in site.packs if site.members(each)), next(iter(site.packs)))
    charts = site.packs[name]
    status = site.status(name)
    figures: dict[str, Any] = {**charts.latest.get("health", {}), **charts.latest["state"]}
    row = {key: figures.get(key) for key in (*_OF_STATE, *_OF_HEALTH)}
    row["status"] = "ok" if status.level == "parked" else status.level
    troubles = [each for each in status.reasons if each.level != "parked"]
    row["problem"] = " ".join(f"{each.title}. {each.text}" for each in troubles[:1])
    row["weakest_cell"] = notable_cell(charts)
    if days := site.days(name):
        row |= {"first_date": days[0]["date"], "last_date": days[-1]["date"]}
        row["seen_h"] = round(record.total(days)["seen_h"], 1)
    return row
