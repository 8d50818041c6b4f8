"""Bytes handed to the disk in a simulated day: python -m benchmarks.disk_writes"""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from benchmarks.processes import proc_figure
from benchmarks.simulated import DAY_S, Run
from benchmarks.tables import print_table
from gateway.app.checkpointer import Checkpointer
from gateway.app.settings import Storage
from gateway.core.monitor.payloads import to_json
from gateway.core.values.outbox import Message
from gateway.lab.simulation.bms import Sensors
from gateway.store.energy import EnergyTotals
from gateway.store.outbox import Outbox
from gateway.store.records import Stamp
from gateway.store.store import Store


def megabytes_a_day(cells: int, load: str, duration_s: float, offline: bool) -> float:
    """Checkpoints and energy totals, or with the broker away, the outbox alone."""
    run, defaults = (
        Run("generic-nmc", "generic-nmc", cells, load, Sensors(*[1, 1] if offline else [10, 10])),
        Storage(),
    )
    with tempfile.TemporaryDirectory() as folder, closing(Store(Path(folder))) as store:
        checkpointer = Checkpointer(run.pipeline, store, defaults.checkpoint_s)
        outbox, flushed_s = Outbox("pack", store, int(defaults.outbox_mb * 2**20)), 0.0
        disk = ThreadPoolExecutor(1)
        energy = EnergyTotals(Path(folder), "pack", disk)
        before = proc_figure("io", "wchar")
        for _, kind, payload in run.reports(duration_s):
            now_s = payload["time"]
            if offline:
                outbox.put([Message(kind, payload["seq"], to_json(payload))])
                if now_s - flushed_s >= defaults.outbox_flush_s:
                    flushed_s = now_s
                    outbox.flush()
            elif kind == "state":
                energy.published(payload, now_s)
                disk.submit(int).result()
            if not offline and (news := checkpointer.journal_due(now_s)):
                checkpointer.write(news)
            if not offline and checkpointer.is_due(now_s):
                checkpointer.write(checkpointer.capture(now_s, Stamp(now_s, True)))
        return (proc_figure("io", "wchar") - before) / 2**20 * DAY_S / duration_s


if __name__ == "__main__":
    rows = (
        (
            cells,
            *(
                f"{megabytes_a_day(cells, *case):.0f}"
                for case in (
                    ("solar", DAY_S, False),
                    ("drive", DAY_S / 4, False),
                    ("solar", 1800, True),
                )
            ),
        )
        for cells in (16, 96)
    )
    print_table(
        "MB a day, journal included",
        ("Cells", "Home bank", "Driven or charged all day", "More while the broker is away"),
        rows,
    )
