"""A fleet's traffic through bridged Mosquittos to one subscriber: python -m benchmarks.fleet [N]

Each gateway is the real publisher, playing a simulated pack's reports in real time to a broker
of its own with the shipped bridge recipe. The central broker is restarted half way.
"""

import asyncio
import json
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.tables import print_table
from benchmarks.traffic import simulated_reports
from gateway.app.log import configure as configure_log
from gateway.core.monitor.payloads import Report
from gateway.core.values.outbox import MEMORY_BYTES
from gateway.outputs.config import Mqtt
from gateway.outputs.mqtt.connection import Connection
from gateway.outputs.mqtt.publisher import Publisher
from gateway.store.outbox import Outbox
from tests.support.broker import Broker, bridge_config
from tests.support.needs import wait_for

CELLS, DURATION_S, OUTAGE_S, PATIENCE_S = 96, 120, 10, 120


async def gateway(
    url: str, reports: list[Report], start_s: float, disk: ThreadPoolExecutor
) -> None:
    publisher = Publisher(
        "main", Connection(Mqtt(url=url)), Outbox("main", None, MEMORY_BYTES), disk
    )
    task = asyncio.create_task(publisher.run())
    for report in reports:
        due_s = start_s + report.payload["time"] - reports[0].payload["time"]
        await asyncio.sleep(due_s - time.time())
        publisher.send(report._replace(payload=report.payload | {"time": due_s}))
    await asyncio.wait_for(publisher.idle.wait(), PATIENCE_S)
    await publisher.close(task)


def restart(centre: Broker) -> None:
    time.sleep(DURATION_S / 2)
    centre.process.terminate()
    centre.process.wait()
    time.sleep(OUTAGE_S)
    centre.start()


async def play(edges: list[Broker], centre: Broker, reports: list[Report], start_s: float) -> None:
    with ThreadPoolExecutor(1) as disk:
        await asyncio.gather(
            asyncio.to_thread(restart, centre),
            *(
                gateway(edge.url, reports, start_s + number / len(edges), disk)
                for number, edge in enumerate(edges)
            ),
        )


def main(count: int) -> bool:
    configure_log("error")
    reports = simulated_reports(CELLS, DURATION_S)
    received: dict[str, list[int]] = defaultdict(list)
    delays_s: list[float] = []

    def receive(_: object, __: object, message: object) -> None:
        topic, body = message.topic, message.payload  # type: ignore[attr-defined]
        if body.startswith(b"{"):
            payload = json.loads(body)
            received[topic].append(payload["seq"])
            if time.time() < start_s + DURATION_S / 2 - 5:
                delays_s.append(time.time() - payload["time"])

    def missing() -> int:
        return count * len(reports) - sum(len(set(seqs)) for seqs in list(received.values()))

    with ExitStack() as running:
        work = Path(running.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
        durable = f"allow_anonymous true\npersistence true\npersistence_location {work}/centre/"
        centre = running.enter_context(Broker(work / "centre", durable))
        subscriber = centre.subscribe("fleet/#", persistent=True)
        edges = [
            running.enter_context(
                Broker(work / name, bridge_config(work / name, centre.port, name))
            )
            for name in (f"van-{number}" for number in range(count))
        ]
        wait_for(lambda: subscriber.texts("/bridge").count("1") >= count)
        start_s = time.time() + 3
        subscriber.client.on_message = receive
        asyncio.run(play(edges, centre, reports, start_s))
        deadline_s = time.monotonic() + PATIENCE_S
        while missing() and time.monotonic() < deadline_s:
            time.sleep(1)
    total = count * len(reports)
    rows = [
        ("Messages sent", f"{total}, {total / DURATION_S:.0f} a second"),
        ("Missing from `seq`", missing()),
        ("Received twice", sum(len(seqs) - len(set(seqs)) for seqs in received.values())),
        ("p99 delay before the restart", f"{np.percentile(delays_s, 99):.2f} s"),
    ]
    print_table(f"{count} gateways of {CELLS} cells", ("Figure", "Measured"), rows)
    return not missing()


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if len(sys.argv) > 1 else 200))
