"""A pack's charts in; the answers to an owner's questions out, in words."""

import math
from typing import Any

import numpy as np

from gateway.core.values.events import spec_of
from gateway.outputs.web import weakest
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.incidents import Incident
from gateway.outputs.web.wording import BAND_SIGMAS, Answer, health_in_words, number, span

_FLAT_V_PER_PCT = 0.002
_SLOPE_OVER_PCT = 5.0
_NEARLY_EMPTY_PCT = 5.0
_NEARLY_FULL_PCT = 97.0
_MOST_SENSORS_TOLD = 3
_CHEMISTRIES = {
    "lco": "LCO",
    "lfp": "LFP",
    "nca": "NCA",
    "nmc": "NMC",
    "silicon": "a silicon blend",
    "spinel": "manganese spinel",
}
_BASES = {
    "lowest_and_highest": "Only the lowest and the highest cell are reported.",
    "pack_voltage": "Only the pack's voltage is reported, so a weak cell would go unseen.",
}


def answers(charts: PackCharts) -> list[Answer]:
    """A bank has only the first: its packs have the others."""
    if "packs" in charts.latest.get("state", {}):
        return [_how_full(charts)]
    return [_how_full(charts), _learned(charts), weakest.answer(charts), _sensors(charts)]


def _learning(charts: PackCharts) -> Any:
    return charts.latest.get("health", {}).get("learning")


def _how_full(charts: PackCharts) -> Answer:
    question = "How full is it?"
    state = charts.latest.get("state", {})
    if math.isnan(soc_pct := number(state.get("soc_pct"))):
        return Answer(question, "note", "Not known", ["No usable cell voltage has been seen."])
    band_pct = BAND_SIGMAS * state["soc_sigma_pct"]
    low_pct = max(soc_pct - band_pct, 0)
    high_pct = min(soc_pct + band_pct, 100)
    details = [
        f"Give or take {band_pct:.1f} points: 19 times in 20, the truth lies between "
        f"{low_pct:.0f} and {high_pct:.0f} %.",
        _why_no_surer(state, _learning(charts)),
        _BASES.get(state["basis"], ""),
    ]
    told = [sentence for sentence in details if sentence]
    return Answer(
        question, "good" if state["quality"] == "ok" else "note", f"{soc_pct:.1f} %", told
    )


def _why_no_surer(state: Any, learning: Any) -> str:
    """The largest cause that the payloads show."""
    if state["quality"] == "stale":
        return "It is no surer because the pack is silent: this figure is carried forward."
    if math.isnan(number(state["current_a"])):
        return "It is no surer because there is no usable current, only the voltage."
    of_sensors = [event for event in state["active_events"] if spec_of(event).concern == "sensor"]
    if any(event.startswith("current_") for event in of_sensors):
        return "It is no surer because the current sensor is in doubt."
    if "packs" in state:
        return "It is the mean of the connected packs, by capacity. Their errors do not cancel."
    if not learning:
        return ""
    if learning["source"] == "library":
        return "It is no surer because these cells' voltage curve has not been learned yet."
    soc = state["soc_pct"] / 100
    empty_pct = learning["empty_sigma_pct"] * (1 - soc)
    full_pct = learning["full_sigma_pct"] * soc
    if empty_pct**2 + full_pct**2 > state["soc_sigma_pct"] ** 2 / 2:
        return f"It is no surer because {_unseen_end(learning, empty_pct > full_pct)}."
    if _is_flat(learning.get("curve"), state["soc_pct"]):
        return (
            "It is no surer because the voltage hardly changes at this level, so it must count "
            "the current. A full charge resets the count."
        )
    return "It is no surer because the cell model does not explain the voltage exactly."


def _unseen_end(learning: Any, is_empty: bool) -> str:
    low_pct = number(learning["seen_min_soc_pct"])
    high_pct = number(learning["seen_max_soc_pct"])
    if math.isnan(low_pct):
        return "these cells may differ a little from the one in the cell file"
    if is_empty and low_pct > _NEARLY_EMPTY_PCT:
        return f"it has learned nothing below {low_pct:.0f} %, and must infer where empty lies"
    if not is_empty and high_pct < _NEARLY_FULL_PCT:
        return f"it has learned nothing above {high_pct:.0f} %, and must infer where full lies"
    return f"use alone does not show exactly where {'empty' if is_empty else 'full'} lies"


def _is_flat(curve: Any, soc_pct: float) -> bool:
    if not curve:
        return False
    around_pct = soc_pct - _SLOPE_OVER_PCT / 2, soc_pct + _SLOPE_OVER_PCT / 2
    low_v, high_v = np.interp(around_pct, curve["soc_pct"], curve["ocv_v"])
    return bool(high_v - low_v < _FLAT_V_PER_PCT * _SLOPE_OVER_PCT)


def _learned(charts: PackCharts) -> Answer:
    question = "What has it learned?"
    learning = _learning(charts)
    capacity = _capacity(charts.latest.get("state", {}), charts.latest.get("health", {}))
    if not learning:
        headline = "The cell model is as configured" if capacity else "Nothing yet"
        return Answer(question, "note", headline, capacity)
    like = _CHEMISTRIES.get(learning["chemistry"])
    if learning["source"] == "learned":
        low_pct = learning["seen_min_soc_pct"]
        high_pct = learning["seen_max_soc_pct"]
        headline = f"The curve from {low_pct:.0f} to {high_pct:.0f} %"
        error_mv = 1000 * number(learning["voltage_error_v"])
        facts = [f"behave most like {like}"] * bool(like)
        facts += [f"follow the model to {error_mv:.0f} mV"] * (error_mv >= 0.5)
        details = [f"The cells {', and '.join(facts)}."] * bool(facts)
    else:
        headline = "Nothing yet" if learning["advice"] else "Learning is switched off"
        typical = f"a typical curve of {like}" if like else "a broad guess at the curve"
        details = [f"It works from {'the cell file' if learning['source'] == 'file' else typical}."]
    advice = [f"What would teach it most: {learning['advice']}."] * bool(learning["advice"])
    is_learned = learning["source"] == "learned"
    return Answer(
        question, "good" if is_learned else "note", headline, [*details, *capacity, *advice]
    )


def _capacity(state: Any, health: Any) -> list[str]:
    capacity_ah = number(state.get("capacity_ah"))
    band_ah = BAND_SIGMAS * number(state.get("capacity_sigma_ah"))
    if math.isnan(capacity_ah + band_ah):
        return []
    decimals = 0 if capacity_ah >= 100 else 1 if capacity_ah >= 10 else 2
    figure = f"{capacity_ah:.{decimals}f} ± {band_ah:.{decimals}f} Ah"
    if math.isnan(number(health.get("capacity_pct"))):
        return [f"The capacity is not learned yet: it is taken to be {figure}."]
    details = [f"It holds {figure}, which is {health_in_words(health)} of its rated capacity."]
    if (resistance_pct := number(health.get("resistance_pct"))) > 0:
        band_pct = BAND_SIGMAS * health["resistance_sigma_pct"]
        details.append(
            f"Its resistance is {resistance_pct:.0f} ± {band_pct:.0f} % of that in its first weeks."
        )
    return details


def _sensors(charts: PackCharts) -> Answer:
    question = "Is a sensor or a setting in doubt?"
    state = charts.latest.get("state", {})
    incidents = [entry for entry in charts.incidents.listed() if entry.kind == "sensor"]
    if doubts := [entry for entry in incidents if entry.active]:
        details = [_with_remedy(entry) for entry in doubts[:_MOST_SENSORS_TOLD]]
        if (more := len(doubts) - _MOST_SENSORS_TOLD) > 0:
            details.append(f"The events list {more} more.")
        names = list(dict.fromkeys(map(_sensor_name, doubts)))
        headline = names[0] + f", and {len(names) - 1} more" * (len(names) > 1)
        return Answer(question, "act", headline, details)
    if not state or (state["quality"] == "stale" and math.isnan(number(state["soc_pct"]))):
        return Answer(question, "note", "Not known yet", ["Nothing has been read so far."])
    details = []
    if incidents:
        last = incidents[0]
        ago = span(max(state["time"] - last.last_s, 0))
        details.append(f"The last doubt arose {ago} earlier, and has passed: {last.text}")
    if abs(offset_a := number(state["current_offset_a"])) >= 0.005:
        details.append(f"The current sensor's offset of {offset_a:.2f} A is allowed for.")
    return Answer(question, "good", "Nothing is in doubt", details)


def _sensor_name(incident: Incident) -> str:
    if spec_of(incident.event).concern == "setting":
        return spec_of(incident.event).title
    if incident.event.startswith("current_"):
        return "The current sensor"
    if incident.cell:
        return f"The voltage sensor of cell {incident.cell}"
    if incident.event.startswith("temperature_"):
        return "A temperature sensor"
    return (
        "Several voltage sensors"
        if incident.event.startswith("voltage_")
        else "The pack's readings"
    )


def _with_remedy(incident: Incident) -> str:
    return f"{incident.text} {spec_of(incident.event).remedy}".strip()
