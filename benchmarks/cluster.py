"""`fleet` on this machine's cores and on Dask's workers: python -m benchmarks.cluster [COUNT]

The vehicles are simulated. Each run must give the table of the first.
"""

import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

from distributed import LocalCluster

from benchmarks.commands import PACK, write_history
from benchmarks.processes import measure
from benchmarks.tables import print_table

KILLED_AFTER_S = 10.0


def fleet(*flags: str) -> tuple[float, str]:
    usage = measure("-m", "gateway", "fleet", "fleet", *PACK.split(), *flags, "-o", "summary.csv")
    return usage.wall_s, Path("summary.csv").read_text()


def runs() -> Iterator[tuple[str, float, bool]]:
    wall_s, expected = fleet()
    yield "This machine's cores", wall_s, ",error," not in expected
    for count, is_killed in ((1, False), (2, False), (2, True)):
        with LocalCluster(n_workers=count, threads_per_worker=1, dashboard_address=None) as cluster:
            if is_killed:
                kill = cluster.workers[0].process.process._process.kill
                threading.Timer(KILLED_AFTER_S, kill).start()
            wall_s, table = fleet("--scheduler", cluster.scheduler_address)
        yield f"Dask, {count}" + ", one killed" * is_killed, wall_s, table == expected


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work, chdir(work):
        Path("fleet").mkdir()
        for seed in range(int([*sys.argv, "200"][1])):
            write_history(Path(f"fleet/{seed}.csv"), 0.5, 8, seed)
        print_table("A fleet", ("Workers", "Seconds", "The same table"), runs())
