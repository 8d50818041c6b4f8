"""What `check` reports: each mapped signal's value, rate and faults."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gateway.app.pipelines import Pipeline
from gateway.core.arrays import extremes
from gateway.core.values.readings import Role
from gateway.inputs.can.frame import Frames
from gateway.inputs.can.logs.reader import LogReader
from gateway.inputs.discovery.review import advise_on_senders, review
from gateway.inputs.discovery.survey import MOST_FRAMES

UNITS = {
    Role.CELL: "V",
    Role.TEMPERATURE: "degC",
    Role.CURRENT: "A",
    Role.PACK_VOLTAGE: "V",
    Role.BMS_SOC: "%",
    Role.DIRECTION: "",
    Role.CLUE: "V",
}


def inspect(pipeline: Pipeline, listened: bool, first: Frames) -> dict[str, Any]:
    """`first` are the first of the frames that it was fed."""
    pack = pipeline.description
    mapping = pipeline.mapping
    rates_hz = pipeline.rates_hz()
    view, _, active = pipeline.status()
    bus = pipeline.status().bus
    last = pipeline.last_values()
    if view:
        last[Role.CELL] = view.seen.last_v
    seen_v = last[Role.CELL]
    signals: list[dict[str, Any]] = []
    for role, index, name in sorted(pipeline.inputs.names(), key=lambda s: list(UNITS).index(s[0])):
        value = last[role].item(index) if role in last else math.nan
        sensor = pack.sensors[role][index]
        if not (listened and sensor.optional and math.isnan(value)):
            signals.append(
                {
                    "role": role.name.lower(),
                    "number": index + 1,
                    "signal": name,
                    "value": round(value, 4) + 0.0,
                    "unit": UNITS[role],
                    "rate_hz": round(rates_hz[role, index], 3),
                    "message_faults": bus["messages"][sensor.origin]["causes"],
                }
            )
    problems = []
    basis = view.snapshot.basis if view else pack.basis
    unneeded = {"direction", "clue"} | ({"cell"} if basis != pack.basis else set())
    if Role.CURRENT not in pack.sensors:
        problems.append(
            "No current is mapped, so SoC can only follow the voltage. Set current.signal."
        )
    if Role.TEMPERATURE not in pack.sensors:
        problems.append(f"No temperature is mapped; {pack.assumed_c:g} degC is assumed.")
    fitted = view.cells_shown if view else sum(not c.optional for c in pack.sensors[Role.CELL])
    unseen = [
        str(row["signal"])
        for row in signals
        if row["role"] not in unneeded and math.isnan(row["value"])
    ]
    if listened:
        problems += filter(None, (decoder.advice() for decoder in pipeline.inputs.topics))
    if listened and not fitted:
        problems.append("No cell voltage was seen. Check the bus, its bit rate and the DBC.")
    if mapping and (advice := advise_on_senders(mapping, first, is_heard=bus["frames"] > 0)):
        problems.append(advice)
    if listened and unseen:
        others = f" and {len(unseen) - 1} more" if len(unseen) > 1 else ""
        problems.append(f"No valid value was seen for {unseen[0]}{others}.")
    raised = {verdict.event for verdict in active}
    doubts = review(mapping, first) if mapping else []
    problems += [doubt.text for doubt in doubts if doubt.event not in raised]
    problems += [verdict.text for verdict in active if verdict.event != "bad_frames"]
    return {
        "cell_count": fitted or pack.cell_count,
        "cells_seen": int(np.isfinite(seen_v).sum()) if listened else None,
        "series": view.series if view else pack.series or pack.cell_count,
        "basis": basis,
        "temperature_count": sum(row["role"] == "temperature" for row in signals),
        "cell": pipeline.inputs.cell,
        "capacity_ah": pack.model.capacity_ah,
        "cell_min_v": round(extremes(seen_v)[0], 4),
        "cell_max_v": round(extremes(seen_v)[1], 4),
        "frames": bus["frames"],
        "missing": bus["missing"],
        "corrupt": bus["corrupt"],
        "problems": problems,
        "signals": signals,
    }


class FirstFrames:
    """Keeps as many frames as `init` would look at."""

    def __init__(self) -> None:
        self.batches = [Frames.of([])]
        self._count = 0

    @property
    def is_full(self) -> bool:
        return self._count >= MOST_FRAMES

    def keep(self, batch: Frames) -> Frames:
        if not self.is_full:
            self.batches.append(batch)
            self._count += len(batch)
        return batch

    def take(self) -> list[Frames]:
        """Hands over what it has, and keeps no more."""
        batches = self.batches
        self.batches = []
        self._count = MOST_FRAMES
        return batches


class WatchedLog(LogReader):
    """A log may come down a pipe, so its first frames are kept as they pass."""

    first: FirstFrames

    def __iter__(self) -> Iterator[Frames]:
        self.first = FirstFrames()
        return map(self.first.keep, super().__iter__())
