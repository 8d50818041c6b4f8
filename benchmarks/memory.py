"""The daemon's memory, for a car and for a storage container: python -m benchmarks.memory

It runs as `bms-gateway run` does, with storage, Mosquitto, and a client that polls the page and
/metrics. Steps are four times as frequent as by default, and windows and the page's history are
shortened in time but not in points, so that every buffer fills within the run. Each pack
starts with a long journal, so it is fitted at once; the fitting process is not counted.
"""

import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

CASES = ((1, 96), (12, 416))
STEP_S, DURATION_S, POLL_S = 0.25, 100, 10
PACK = f"""
profile = "reference"
dbc = "pack.dbc"
cells_interval_s = {STEP_S}
estimator = {{ step_s = {STEP_S}, first_window_s = {60 * STEP_S}, window_s = {60 * STEP_S} }}
"""


def run_fed(log: str, packs: int, arguments: list[str]) -> None:
    """The daemon, with the log played onto an in-process bus for each pack."""
    from gateway.app.cli import main
    from gateway.inputs.can.mf4 import defer_asammdf

    defer_asammdf()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    import can

    def feed() -> None:
        buses = [can.Bus(f"can{number}", "virtual") for number in range(packs)]
        for message in can.MessageSync(can.LogReader(log)):
            for bus in buses:
                bus.send(message)

    threading.Thread(target=feed, daemon=True).start()
    sys.argv[1:] = arguments
    main()


def write_journals(config: Path, cycles: int = 150) -> None:
    import numpy as np

    from benchmarks.kills import CYCLE_S, one_cycle
    from gateway.app.pipelines import Pipeline
    from gateway.app.settings import load_settings
    from gateway.inputs.can.frame import Frames
    from gateway.store.shelf import Changes, Shelf
    from gateway.store.store import Store
    from tests.support.stores import journalled

    settings = load_settings(config)
    small = Pipeline("p", load_settings(profile="reference").packs["reference"])
    journal = journalled(small)
    small.feed(Frames.of(frame for batch in one_cycle() for frame in batch))
    cycle = journal()
    rows = np.tile(cycle, (cycles, 1))
    rows[:, 0] += np.repeat(np.arange(-cycles, 0) * CYCLE_S, len(cycle))
    rows[:, 0] += time.time()
    store = Store(config.with_name("state"))
    for name in settings.packs:
        Shelf(store, name).write(Changes(0, rows))
    store.close()


def resident_mb(packs: int, cells: int) -> list[float]:
    """At the end of the run, and at its peak."""
    import urllib.request

    from gateway.app.demo.broker import free_port
    from gateway.lab.simulation.reference_bus import dbc_text
    from tests.support.broker import Broker

    with (
        tempfile.TemporaryDirectory() as work,
        Broker(Path(work, "broker"), "allow_anonymous true") as broker,
    ):
        port, config, log = free_port(), Path(work, "gateway.toml"), f"{work}/pack.log"
        Path(work, "pack.dbc").write_text(dbc_text(cells))
        config.write_text(
            f'mqtt.url = "{broker.url}"\nweb.port = {port}\nstorage.state_dir = "state"\n'
            + "".join(
                f'[buses.can{n}]\ninterface = "virtual"\n[packs.rack{n}]\nbuses = "can{n}"{PACK}'
                for n in range(packs)
            )
        )
        write_journals(config)
        simulate = f"simulate --cells {cells} --duration-s {3 * DURATION_S} -o {log}"
        subprocess.run(
            [sys.executable, "-m", "gateway", *simulate.split()], check=True, capture_output=True
        )
        subscriber = broker.subscribe("bms/+/smoothed")
        command = [sys.executable, "-m", __spec__.name, log, str(packs), "run", "--config", config]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as daemon:
            try:
                for _ in range(3 * DURATION_S // POLL_S):
                    time.sleep(POLL_S)
                    if subscriber.messages:
                        for route in ("metrics", "page/pack"):
                            opener.open(f"http://127.0.0.1:{port}/{route}", timeout=60).read()
                    if len(subscriber.messages) >= packs * (DURATION_S // (60 * STEP_S)):
                        status = Path(f"/proc/{daemon.pid}/status").read_text()
                        sizes = (status.partition(key)[2] for key in ("VmRSS:", "VmHWM:"))
                        return [int(size.split()[0]) / 1024 for size in sizes]
                raise RuntimeError("the daemon did not finish its windows")
            finally:
                daemon.kill()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run_fed(sys.argv[1], int(sys.argv[2]), sys.argv[3:])
    else:
        from benchmarks.tables import print_table

        rows = ((*case, *(f"{mb:.0f} MB" for mb in resident_mb(*case))) for case in CASES)
        print_table("Resident memory", ("Packs", "Cells each", "Between fits", "Peak"), rows)
