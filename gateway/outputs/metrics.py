"""The newest reports as Prometheus metrics. What is unknown is left out."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from prometheus_client import generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector, CollectorRegistry

from gateway.core.monitor.payloads import TOTALS
from gateway.core.values.events import spec_of
from gateway.outputs.web.chart_buffer import ChartBuffer, PackCharts

_STALLED_S = 120.0
_ENVELOPE = ("schema", "time", "seq")
_COUNTERS = (*TOTALS, "frames", "frame_faults", "frames_dropped")


class _Entry(NamedTuple):
    labels: dict[str, str]
    value: Any
    """A number, or an array with one for each cell."""


def present_quality(pack: PackCharts) -> str:
    """A pack that has not reported yet, or has stopped, is `stale` whatever it last said."""
    is_reporting = time.monotonic() - pack.updated_s < _STALLED_S
    return str(pack.latest["state"]["quality"]) if is_reporting else "stale"


def _active_events(pack: PackCharts) -> Iterator[dict[str, str]]:
    """The labels of each event that holds, once for each cell or subject that it names.

    A bank leaves out those of its packs, so that none is alerted twice.
    """
    active = [entry for entry in pack.incidents.listed() if entry.active]
    state = pack.latest.get("state", {})
    relayed = {entry.key for entry in active if entry.is_relayed_from(pack.members)}
    for event in state.get("active_events", ()):
        spec = spec_of(event)
        labels = {"event": event, "severity": spec.severity, "title": spec.title}
        own = [entry for entry in active if entry.event == event]
        named = {(entry.cell, entry.subject) for entry in own if entry.key not in relayed}
        for cell, subject in named if own else [(None, None)]:
            yield labels | {"cell": str(cell or ""), "subject": subject or ""}


def _entries(charts: ChartBuffer) -> dict[str, list[_Entry]]:
    entries: dict[str, list[_Entry]] = defaultdict(list)

    def add(name: str, value: Any, **labels: str) -> None:
        entries[name].append(_Entry(labels, value))

    add("broker_connected", charts.broker_connected)
    for pack, shown in charts.packs.items():
        for prefix, payload in (
            ("", shown.latest.get("state", {})),
            ("health_", shown.latest.get("health", {})),
            ("cell_", shown.latest.get("cells", {})),
        ):
            for key, value in payload.items():
                if key not in _ENVELOPE and not isinstance(value, str | list | dict | None):
                    add(prefix + key, value, pack=pack)
        for quality in ("ok", "degraded", "stale"):
            add("quality", present_quality(shown) == quality, pack=pack, quality=quality)
        if state := shown.latest.get("state"):
            add("is_bank", "packs" in state, pack=pack)
        active = list(_active_events(shown))
        for labels in active:
            add("event_active", 1, pack=pack, **labels)
        add("active_events", len(active), pack=pack)
        bus = shown.latest.get("bus", {})
        for message, totals in bus.get("messages", {}).items():
            add("frames", totals["frames"], pack=pack, message=message)
            for cause, count in totals["causes"].items():
                add("frame_faults", count, pack=pack, message=message, cause=cause)
        for where, count in bus.get("dropped", {}).items():
            add("frames_dropped", count, pack=pack, where=where)
    return entries


class _Family(Collector):
    def __init__(self, name: str, entries: list[_Entry]) -> None:
        self._name = name
        self._entries = entries

    def _samples(self) -> Iterator[tuple[dict[str, str], float]]:
        for labels, value in self._entries:
            if isinstance(value, float | int):
                yield labels, value
            else:
                for cell, number in enumerate(value.tolist(), 1):
                    yield labels | {"cell": str(cell)}, number

    def collect(self) -> Iterator[Metric]:
        is_counter = self._name in _COUNTERS
        kind = CounterMetricFamily if is_counter else GaugeMetricFamily
        family = kind(f"bms_{self._name}", self._name.replace("_", " "))
        for labels, value in self._samples():
            if math.isfinite(value):
                family.add_sample(family.name + "_total" * is_counter, labels, value)
        yield family


def exposition(charts: ChartBuffer) -> bytes:
    """Written a family at a time: a container's samples, all at once, would take tens of MB."""
    texts = []
    for name, entries in _entries(charts).items():
        registry = CollectorRegistry()
        registry.register(_Family(name, entries))
        texts.append(generate_latest(registry))
    return b"".join(texts)
