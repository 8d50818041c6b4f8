"""The newest reports as Prometheus metrics. What is unknown is left out."""

import math
from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector, CollectorRegistry

from gateway.publish.board import Board

_ENVELOPE = ("schema", "time", "seq")


class _BoardCollector(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {}

        def add(name: str, value: float, counter: bool = False, **labels: str) -> None:
            if name not in families:
                family = CounterMetricFamily if counter else GaugeMetricFamily
                families[name] = family(f"bms_{name}", name.replace("_", " "), labels=list(labels))
            if math.isfinite(value):
                families[name].add_metric(list(labels.values()), value)

        add("broker_connected", self._board.broker_connected)
        for pack, board in self._board.packs.items():
            for kind, prefix in (("state", ""), ("health", "health_"), ("cells", "cell_")):
                for key, value in board.latest.get(kind, {}).items():
                    if key in _ENVELOPE or isinstance(value, str | list | None):
                        continue
                    if isinstance(value, float | int):
                        add(
                            prefix + key,
                            value,
                            key in ("energy_in_kwh", "energy_out_kwh"),
                            pack=pack,
                        )
                    else:
                        for cell, number in enumerate(value.tolist(), 1):
                            add(prefix + key, number, pack=pack, cell=str(cell))
            if state := board.latest.get("state"):
                for quality in ("ok", "degraded", "stale"):
                    add("quality", state["quality"] == quality, pack=pack, quality=quality)
            add("active_events", len(board.active), pack=pack)
            bus = board.latest.get("bus", {})
            for message, totals in bus.get("messages", {}).items():
                add("frames", totals["frames"], True, pack=pack, message=message)
                for cause, count in totals["causes"].items():
                    add("frame_faults", count, True, pack=pack, message=message, cause=cause)
            for where, count in bus.get("dropped", {}).items():
                add("frames_dropped", count, True, pack=pack, where=where)
        yield from families.values()


def exposition(board: Board) -> bytes:
    registry = CollectorRegistry()
    registry.register(_BoardCollector(board))
    return generate_latest(registry)
