"""Hourly means of a pack's entities, as a table that reads like any exported history."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from gateway.inputs.config.topics import UNIT_SUFFIX, Topics
from gateway.inputs.mqtt.message import Message
from gateway.inputs.mqtt.signals import TopicSignal

_TITLES = {
    "current": "current_a",
    "power": "power_w",
    "voltage": "pack_voltage_v",
    "cells": "cell_{}_v",
    "lowest": "min_cell_v",
    "highest": "max_cell_v",
    "temperatures": "temperature_{}_c",
}


def write_means(
    path: Path,
    hours: Mapping[float, Mapping[str, float]],
    table: Topics,
    signals: Sequence[TopicSignal],
    units: Sequence[Message],
) -> None:
    """The current is positive on discharge, and each row is the mean of the hour after it."""
    announced = {each.topic.removesuffix(UNIT_SUFFIX): each.payload.decode() for each in units}
    known = {signal.address: signal for signal in reversed(signals) if signal.key in _TITLES}
    titles = {a: _TITLES[signal.key].format(signal.number + 1) for a, signal in known.items()}
    flows = table.current + table.power
    rows = []
    for start_s, means in hours.items():
        values = {}
        for address in known.keys() & means.keys():
            factor, offset = table.conversion(known[address].key, announced.get(address, ""))
            values[address] = means[address] * factor + offset
        row = {titles[address]: round(value, 4) for address, value in values.items()}
        flow = table.flow(*(values.get(address, math.nan) for address in flows))
        if not math.isnan(flow):
            rows.append(row | {"time_s": start_s, titles[flows[0]]: round(flow, 4)})
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.DictWriter(stream, ["time_s", *sorted(set(titles.values()))])
        writer.writeheader()
        writer.writerows(rows)
