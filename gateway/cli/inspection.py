"""What `check` reports: each mapped signal's value, rate and faults."""

import math
from typing import Any

import numpy as np

from gateway.decoding.mapping import Source
from gateway.monitor.view import extremes
from gateway.pipeline import Pipeline

UNITS = {
    "cell": "V",
    "temperature": "degC",
    "current": "A",
    "pack_voltage": "V",
    "bms_soc": "%",
    "direction": "",
}


def _last_value(pipeline: Pipeline, source: Source) -> float:
    aligner = pipeline.receiver.aligner
    if source.role == "cell":
        return float(aligner.voltages_v(-math.inf)[source.index])
    if source.role == "temperature":
        return float(aligner.temperatures.sensors_c(-math.inf)[source.index])
    current_a = aligner.current.current_a if aligner.current.read_s > -math.inf else math.nan
    values = {
        "current": current_a,
        "pack_voltage": aligner.pack_voltage.now[0],
        "bms_soc": aligner.bms_soc.now[0],
    }
    return values.get(source.role, math.nan)


def inspect(pipeline: Pipeline, listened: bool) -> dict[str, Any]:
    receiver, aligner, mapping = (
        pipeline.receiver,
        pipeline.receiver.aligner,
        pipeline.receiver.mapping,
    )
    seen_v = aligner.voltages_v(-math.inf)
    cell_count = aligner.cells_shown if listened and aligner.fitted.any() else aligner.cell_count
    signals: list[dict[str, Any]] = []
    for decoder in receiver.decoders:
        for source in decoder.mapped.sources:
            value = _last_value(pipeline, source)
            if not (listened and source.optional and math.isnan(value)):
                signals.append(
                    {
                        "role": source.role,
                        "number": source.index + 1,
                        "signal": source.entry.name,
                        "value": round(value, 4) + 0.0,
                        "unit": UNITS[source.role],
                        "rate_hz": round(decoder.sequence.rate_hz(source), 3),
                        "message_faults": decoder.tally.causes,
                    }
                )
    signals.sort(key=lambda row: (list(UNITS).index(str(row["role"])), row["number"]))
    problems = []
    if not mapping.of_role("current"):
        problems.append(
            "No current is mapped, so SoC can only follow the voltage. Set current.signal."
        )
    if not mapping.of_role("temperature"):
        problems.append(
            f"No temperature is mapped; {pipeline.settings.temperatures.assumed_c:g} degC is "
            "assumed."
        )
    unseen = [
        str(row["signal"])
        for row in signals
        if row["role"] != "direction" and math.isnan(row["value"])
    ]
    if listened and not aligner.fitted.any():
        problems.append("No cell voltage was seen. Check the bus, its bit rate and the DBC.")
    if listened and unseen:
        others = f" and {len(unseen) - 1} more" if len(unseen) > 1 else ""
        problems.append(f"No valid value was seen for {unseen[0]}{others}.")
    problems += [
        finding.text
        for (event, _), finding in pipeline.events.active.items()
        if event != "bad_frames"
    ]
    totals = receiver.totals()
    return {
        "cell_count": cell_count,
        "cells_seen": int(np.isfinite(seen_v).sum()) if listened else None,
        "series": receiver.series if listened else mapping.series,
        "basis": mapping.basis,
        "temperature_count": sum(row["role"] == "temperature" for row in signals),
        "capacity_ah": pipeline.estimator.model.capacity_ah,
        "cell_min_v": round(extremes(seen_v)[0], 4),
        "cell_max_v": round(extremes(seen_v)[1], 4),
        "frames": totals.frames,
        "missing": totals.missing.total(),
        "corrupt": totals.corrupt.total(),
        "problems": problems,
        "signals": signals,
    }
