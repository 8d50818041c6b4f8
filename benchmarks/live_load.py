"""The live daemon, with its page and Mosquitto, under load: python -m benchmarks.live_load

Each case is a process of its own. The bus is python-can's in-process one, and the CPU of the
thread that feeds it is left out.
"""

import asyncio
import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import can

from benchmarks.memory import write_journals
from benchmarks.tables import print_table

SETTLE_S, MEASURED_S = 5, 25
ROUNDS = 5


class Feeder(threading.Thread):
    def __init__(self, log: str) -> None:
        super().__init__(daemon=True)
        self._log, self.cpu_s, self.sent = log, 0.0, 0

    def run(self) -> None:
        with can.Bus("can0", "virtual") as bus, can.LogReader(self._log) as reader:
            frames, offset_s = iter(reader), None
            while batch := list(islice(frames, 8)):
                offset_s = offset_s or time.monotonic() - batch[0].timestamp
                time.sleep(max(0.0, batch[-1].timestamp + offset_s - time.monotonic()))
                for frame in batch:
                    bus.send(frame)
                self.sent += len(batch)
                self.cpu_s = time.thread_time()


def cpu_share(feeder: Feeder, wait: Callable[[float], object]) -> float:
    wait(SETTLE_S)
    before_s = time.process_time() - feeder.cpu_s
    wait(MEASURED_S)
    return (time.process_time() - feeder.cpu_s - before_s) / MEASURED_S


def bare(log: str, url: str) -> dict[str, float]:
    import cantools

    from gateway.core.bundled_files import DBCS

    messages = {m.frame_id: m for m in cantools.database.load_file(DBCS / "reference.dbc").messages}
    with can.Bus("can0", "virtual") as bus:

        def receive(duration_s: float) -> None:
            end_s = time.monotonic() + duration_s
            while time.monotonic() < end_s:
                if frame := bus.recv(0.5):
                    messages[frame.arbitration_id].decode(frame.data)

        (feeder := Feeder(log)).start()
        return {"cpu": cpu_share(feeder, receive)}


def daemon(log: str, url: str, fits: bool = False) -> dict[str, float]:
    from gateway.app.daemon import Daemon
    from gateway.app.settings import load_settings

    async def main(config: Path) -> dict[str, float]:
        gateway, feeder = Daemon(load_settings(config)), Feeder(log)
        running = asyncio.create_task(gateway.run())
        await asyncio.to_thread(gateway.buses[0].opened.wait)
        if log:
            feeder.start()
        cpu = await asyncio.to_thread(cpu_share, feeder, time.sleep)
        gateway.stopping.set()
        await running
        totals = gateway.charts.packs["p"].latest["bus"]
        return {
            "cpu": cpu,
            "fit_s": resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime,
            "frames": totals["frames"],
            "missing": totals["missing"],
            "dropped": sum(totals["dropped"].values()),
        }

    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "gateway.toml")
        config.write_text(
            f'mqtt.url = "{url}"\nweb.port = 0\nstorage.state_dir = "state"\n'
            'buses.can0.interface = "virtual"\npacks.p.profile = "reference"\n'
        )
        if fits:
            write_journals(config)
        return asyncio.run(main(config))


def compare() -> None:
    import numpy as np

    from tests.support.broker import Broker

    def child(*arguments: object) -> dict[str, float]:
        command = [sys.executable, "-m", "benchmarks.live_load", *map(str, arguments), broker.url]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return json.loads(
            subprocess.run(
                command, capture_output=True, check=True, env=environment
            ).stdout.splitlines()[-1]
        )

    with (
        tempfile.TemporaryDirectory() as work,
        Broker(Path(work, "broker"), "allow_anonymous true") as broker,
    ):
        for name, period_s in (("saturated", 1 / 7960), ("usual", 0.01)):
            options = (
                f"simulate --cells 96 --duration-s 50 --current-period-s {period_s} -o "
                f"{work}/{name}.log"
            )
            subprocess.run(
                [sys.executable, "-m", "gateway", *options.split()], capture_output=True, check=True
            )
        subscriber, delays_s = broker.subscribe("bms/p/state"), []
        subscriber.client.on_message = lambda _, __, m: delays_s.append(
            time.time() - json.loads(m.payload)["time"]
        )
        full = child("daemon", f"{work}/saturated.log")
        # A frame waits up to one step for its estimate, and that estimate then takes this long.
        p99_s = np.percentile(np.add.outer(delays_s[1:-1], np.linspace(0, 1, 101)), 99)
        step_p99_s = np.percentile(delays_s[1:-1], 99)
        # Taking turns, the two meet the same load from the machine's neighbours.
        baselines, runs = [child("bare", f"{work}/saturated.log")], [full]
        for _ in range(ROUNDS - 1):
            runs.append(child("daemon", f"{work}/saturated.log"))
            baselines.append(child("bare", f"{work}/saturated.log"))
        usual, idle = child("daemon", f"{work}/usual.log"), child("daemon", "")
        fit = child("fitting", f"{work}/saturated.log")
    ours_cpu, bare_cpu = (np.array([run["cpu"] for run in side]) for side in (runs, baselines))
    frames, dropped, missing = (
        sum(r[key] for r in runs) for key in ("frames", "dropped", "missing")
    )
    rows = [
        (
            "CPU at 8,000 frames a second",
            f"{ours_cpu.mean():.1%}; bare loop {bare_cpu.mean():.1%}; ratio "
            f"{ours_cpu.mean() / bare_cpu.mean():.2f}, and {min(ours_cpu / bare_cpu):.2f} to "
            f"{max(ours_cpu / bare_cpu):.2f} by round",
        ),
        ("Frames", f"{frames} received, {dropped} dropped, {missing} missing"),
        (
            "During a fit",
            f"{fit['frames']} received, {fit['dropped']} dropped, {fit['missing']} missing; "
            f"the fit took {fit['fit_s']:.1f} s of CPU",
        ),
        (
            "p99 from frame to subscriber",
            f"{p99_s:.2f} s, of which {1000 * step_p99_s:.0f} ms after the step's time",
        ),
        ("CPU at 140 frames a second", f"{usual['cpu']:.1%}"),
        ("CPU on an idle bus", f"{idle['cpu']:.2%}"),
    ]
    print_table("96 cells", ("Figure", "Measured"), rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        cases = {"bare": bare, "daemon": daemon, "fitting": partial(daemon, fits=True)}
        print(json.dumps(cases[sys.argv[1]](*sys.argv[2:])))
    else:
        compare()
