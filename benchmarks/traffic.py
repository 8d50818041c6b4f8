"""Bytes a day that one simulated pack sends to its broker: python -m benchmarks.traffic"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

from benchmarks.tables import print_table
from gateway.core.monitor.payloads import Report, to_json
from gateway.lab.simulation.reference_bus import dbc_text
from gateway.outputs.config import Mqtt
from gateway.outputs.mqtt.metered import Ration
from gateway.outputs.mqtt.shrinking import shrunk

HOUR_S = 3600
# MQTT's header and PUBACK; then IPv4, TCP and TLS 1.3 on a segment, and IPv4 and TCP on its ACK.
_MQTT_BYTES, _SEGMENT_BYTES, _ACK_BYTES, _SEGMENT_ROOM = 11, 52 + 22, 52, 1400
_PING_S = 3 * Mqtt().timeout_s


def simulated_reports(cells: int, duration_s: float) -> list[Report]:
    """What the gateway publishes for a pack that is being driven."""
    with tempfile.TemporaryDirectory() as work:
        Path(work, "pack.dbc").write_text(dbc_text(cells))
        Path(work, "c.toml").write_text('[packs.main]\nprofile = "reference"\ndbc = "pack.dbc"')
        for command in (
            f"simulate --cells {cells} --duration-s {duration_s} --current-period-s 0.5 "
            f"-o {work}/pack.log",
            f"replay {work}/pack.log --config {work}/c.toml -o {work}/out.jsonl",
        ):
            subprocess.run(
                [sys.executable, "-m", "gateway", *command.split()], check=True, capture_output=True
            )
        lines = map(json.loads, Path(work, "out.jsonl").read_text().splitlines())
        return [Report("main", line["topic"].split("/")[-1], line["payload"]) for line in lines]


def megabytes_a_day(reports: Iterable[Report], pings: int) -> tuple[float, float]:
    """As MQTT, and on the wire if no two messages share a segment."""
    mqtt, wire = 4 * pings, (4 + 2 * _SEGMENT_BYTES + _ACK_BYTES) * pings
    for report in reports:
        body = shrunk(to_json(report.payload), 1000 * Mqtt().max_message_kb) or b""
        size = len(body) + len(report.topic("bms")) + _MQTT_BYTES
        mqtt += size
        wire += size + (size // _SEGMENT_ROOM + 2) * _SEGMENT_BYTES + _ACK_BYTES
    return 24 * mqtt / 1e6, 24 * wire / 1e6


if __name__ == "__main__":
    rows = []
    for cells in (4, 16, 96, 416):
        hour = simulated_reports(cells, HOUR_S)
        full = megabytes_a_day(hour, pings=0)
        rationed = filter(None, map(Ration().select, hour))
        metered = megabytes_a_day(rationed, pings=int(HOUR_S / _PING_S))
        rows.append(
            (
                cells,
                "{:.0f} ({:.0f})".format(*full),
                "{:.1f} ({:.1f})".format(*metered),
                f"{full[0] / metered[0]:.0f} ({full[1] / metered[1]:.0f})",
            )
        )
    heads = ("Cells", "By default", "Metered", "Times less")
    print_table("MB a day as MQTT (and with TCP and TLS)", heads, rows)
