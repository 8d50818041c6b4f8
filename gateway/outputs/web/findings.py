"""A report's summary, in sentences: what was measured, over what span, and how surely."""

import math

import numpy as np

from gateway.core import record
from gateway.core.monitor.payloads import DayBody
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.hindsight import best_soc
from gateway.outputs.web.wording import (
    BAND_SIGMAS,
    fade_in_words,
    health_in_words,
    number,
    span,
)

_BASES = {
    "cells": "each cell's voltage",
    "lowest_and_highest": "the lowest and the highest cell's voltage",
    "pack_voltage": "the pack's voltage",
}
_LEAST_GAIN_SHARE = 0.005  # of the usable energy


def findings(charts: PackCharts, days: list[DayBody]) -> list[str]:
    state = charts.latest["state"]
    soc_pct, _ = best_soc(charts)
    is_known = np.isfinite(soc_pct)
    if not is_known.any() or math.isnan(number(state["soc_pct"])):
        return ["No usable cell voltage was seen, so there is no state of charge."]
    soc_pct = soc_pct[is_known]
    first_s = charts.states()["times"][is_known].item(0)
    return [
        f"Over {span(state['time'] - first_s)} the battery went from {soc_pct[0]:.0f} % to "
        f"{state['soc_pct']:.0f} %. It was between {soc_pct.min():.0f} and {soc_pct.max():.0f} %.",
        *(_of_use(record.total(days), _BASES[state["basis"]]) if days else ()),
        *_of_health(charts, days),
        *_of_cells(charts),
        *_of_doubts(charts),
    ]


def _of_use(whole: DayBody, voltages: str) -> list[str]:
    sentence = (
        f"The BMS's current and {voltages} were read for {span(3600 * whole['seen_h'])}. In that "
        f"time {_kwh(whole['energy_in_kwh'])} went in and {_kwh(whole['energy_out_kwh'])} came out."
    )
    if (efficiency := record.efficiency(whole)) > 0:
        sentence += f" A round trip returned {100 * efficiency:.0f} % of the energy."
    return [sentence]


def _of_health(charts: PackCharts, days: list[DayBody]) -> list[str]:
    state = charts.latest["state"]
    health = charts.latest.get("health")
    if not health or math.isnan(number(health["capacity_pct"])):
        return ["Too little use was seen to tell its health."]
    held_ah = float(f"{state['capacity_ah']:.3g}")
    sentence = (
        f"Its health is {health_in_words(health)}: it holds {held_ah:g} ± "
        f"{BAND_SIGMAS * state['capacity_sigma_ah']:.2g} Ah."
    )
    if (usable_kwh := number(health.get("usable_kwh"))) > 0:
        band_kwh = BAND_SIGMAS * health["usable_sigma_kwh"]
        sentence += (
            f" From full it delivers {usable_kwh:.3g} ± {band_kwh:.2g} kWh in its usual use."
        )
    learning = health.get("learning")
    if learning and learning["source"] == "learned":
        sentence += (
            f" That was learned from ordinary use between {learning['seen_min_soc_pct']:.0f} and "
            f"{learning['seen_max_soc_pct']:.0f} %, and is no capacity test."
        )
    return [f"{sentence} {fade_in_words(record.fade(days))}"]


def _of_cells(charts: PackCharts) -> list[str]:
    state = charts.latest["state"]
    health = charts.latest.get("health")
    if not (health and health["limiting_cell"]):
        return []
    gain_kwh = number(health.get("balancing_gain_kwh"))
    is_worthwhile = gain_kwh > _LEAST_GAIN_SHARE * number(health.get("usable_kwh"))
    return [
        f"The cells ended between {state['soc_min_pct']:.1f} and {state['soc_max_pct']:.1f} %. "
        f"Balancing would regain {_kwh(gain_kwh) if is_worthwhile else 'nothing'}."
    ]


def _of_doubts(charts: PackCharts) -> list[str]:
    state = charts.latest["state"]
    sentences = ["Each band holds the truth 19 times in 20, if the BMS's own sensors are right."]
    if not math.isnan(number(state["bms_soc_pct"])):
        band_pct = BAND_SIGMAS * state["soc_sigma_pct"]
        is_inside = abs(state["bms_soc_pct"] - state["soc_pct"]) <= band_pct
        sentences.append(
            f"The BMS ended at {state['bms_soc_pct']:.0f} %, "
            f"{'inside' if is_inside else 'outside'} the band of {band_pct:.1f} points."
        )
    if poor := charts.qualities["degraded"]:
        seen = poor + charts.qualities["ok"]
        sentences.append(f"{poor:,} of {seen:,} estimates lacked a reading, or distrusted one.")
    return [" ".join(sentences)]


def _kwh(energy_kwh: float) -> str:
    return f"{energy_kwh:,.0f} kWh" if energy_kwh >= 100 else f"{energy_kwh:.3g} kWh"
