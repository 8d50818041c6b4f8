"""SIGKILL at random moments, on one store: python -m benchmarks.kills [COUNT] [--unaimed]

Each life is the real daemon, with Mosquitto and its fitting process. To make that affordable, it
is forked with its modules loaded, and its clock and bus run as fast as it can take them. Some kills
are aimed at moments too brief for chance to find. Another process reads the store every 20 ms, and
some lives find no broker, so that there is an outbox. A kill is no power cut: the cache stays.
"""

import argparse
import asyncio
import json
import mmap
import os
import random
import select
import signal
import sqlite3
import struct
import subprocess
import sys
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from benchmarks.tables import print_table
from gateway.app import daemon, live_pack
from gateway.app.demo.broker import free_port
from gateway.app.fitting import WorkerProcess
from gateway.app.log import configure as configure_log
from gateway.app.settings import Settings, build_settings
from gateway.inputs.can.frame import Frames
from gateway.store import database
from gateway.store.shelf import Shelf
from tests.support.broker import Broker
from tests.support.packs import bms

STEP_S, BATCH_S, CYCLE_S, PATIENCE_S = 10, 60, 7200, 300
# When to kill: its share of the kills, the function that starts the count, and the longest delay.
MOMENTS = {
    "at any time": (0.78, (daemon.Daemon, "__init__"), 0.7),
    "in a migration": (0.1, (database, "upgrade"), 0.004),
    "in a fit": (0.1, (WorkerProcess, "_run"), 0.5),
    "in saving a model": (0.02, (Shelf, "_put"), 0.006),
}
READER = """
import os, sqlite3, sys, time
while True:
    time.sleep(0.02)
    try:
        store = sqlite3.connect(f"file:{sys.argv[1]}?mode=rw", uri=True, timeout=0.1)
        try:
            answer = store.execute("PRAGMA quick_check(1)").fetchone()[0]
        finally:
            store.close()
    except sqlite3.OperationalError:
        continue  # Busy, or not yet there.
    except sqlite3.DatabaseError as error:
        answer = str(error)
    os.write(1, b"%a\\n" % answer)
"""
LATER_TABLES = "dropped", "set_aside", "taken_in", *database.LEARNED_TABLES
SHARE_WITHOUT_BROKER = 0.25


@contextmanager
def reading(store: Path, answers: Path) -> Iterator[None]:
    """Free to write, as the sqlite3 shell is: it rolls back a journal that seems abandoned."""
    with (
        answers.open("wb") as output,
        subprocess.Popen([sys.executable, "-c", READER, store], stdout=output) as reader,
    ):
        try:
            yield
        finally:
            reader.kill()


def falls(states: list[dict[str, Any]]) -> int:
    """How often an energy total is lower than in the `state` before it."""
    in_order = sorted(states, key=lambda state: state["seq"])
    return sum(
        later[key] < earlier[key]
        for earlier, later in pairwise(in_order)
        for key in ("energy_in_kwh", "energy_out_kwh")
    )


def one_cycle() -> list[list[Any]]:
    """Frames of a discharge and an equal charge, in batches that can follow on for ever."""

    def load_a(time_s: float, soc: float) -> float:
        return (30 if time_s % CYCLE_S < CYCLE_S / 2 else -30) * (time_s % 600 > 60)

    batches: list[list[Any]] = [[] for _ in range(CYCLE_S // BATCH_S)]
    for frame in bms(4, 0.85, load_a, current_period_s=2.5, sweep_s=STEP_S).frames(CYCLE_S):
        batches[int(frame[0] // BATCH_S) % len(batches)].append(frame)
    return batches


def live(
    settings: Settings, cycle: list[list[Any]], played: mmap.mmap, moment: str, to: int
) -> None:
    """In the child. `played` counts batches across lives; `to` is told when the moment comes."""

    def count() -> int:
        return int(struct.unpack("q", played)[0])

    def drain(_: object) -> Frames:
        laps, place = divmod(count(), len(cycle))
        played[:] = struct.pack("q", count() + 1)
        return Frames.of([(t + laps * CYCLE_S, "can0", *rest) for t, _, *rest in cycle[place]])

    owner, name = MOMENTS[moment][1]
    function = getattr(owner, name)

    def announced(*arguments: Any) -> Any:
        os.write(to, b"!")
        return function(*arguments)

    setattr(owner, name, announced)
    daemon.drain = drain
    daemon.time = live_pack.time = SimpleNamespace(
        monotonic=lambda: count() * BATCH_S, time=time.time
    )
    daemon.Daemon._wait_s = lambda *_, **__: 0.002 if moment != "in saving a model" else 0.25
    daemon._CHORES_S = 0.05

    async def run() -> None:
        await daemon.Daemon(settings).run()

    asyncio.run(run())


def let_run(child: int, duration_s: float) -> None:
    """Its waits for a core do not count, or on a busy machine every kill would come at start-up."""

    def own_time_s() -> float:
        waited_ns = int(Path(f"/proc/{child}/schedstat").read_text().split()[1])
        return time.monotonic() - waited_ns / 1e9

    end_s = own_time_s() + duration_s
    while (left_s := end_s - own_time_s()) > 0:
        time.sleep(left_s)


def prepare(state: Path, moment: str) -> None:
    if moment == "in a migration" and (state / "state.sqlite").exists():
        with closing(sqlite3.connect(state / "state.sqlite")) as store:
            store.executescript(
                "".join(f"DROP TABLE IF EXISTS {table}; " for table in LATER_TABLES)
                + "PRAGMA user_version = 1"
            )
    elif moment in ("in a fit", "in saving a model"):
        with closing(sqlite3.connect(state / "state.sqlite")) as store, store:
            store.execute("DELETE FROM records")  # A journal without a model is fitted at once.


def stored_days(state: Path) -> set[bytes]:
    if not (state / "state.sqlite").exists():
        return set()
    with closing(sqlite3.connect(state / "state.sqlite")) as store:
        has_days = store.execute("SELECT 1 FROM sqlite_master WHERE name = 'days'").fetchone()
        return {span for (span,) in store.execute("SELECT span FROM days")} if has_days else set()


def main(kills: int, is_aimed: bool) -> bool:
    cycle, played, draw = one_cycle(), mmap.mmap(-1, 8), random.Random(1)
    done: Counter[str] = Counter()
    lost_days = 0
    with (
        tempfile.TemporaryDirectory() as work,
        Broker(Path(work, "broker"), "allow_anonymous true") as broker,
        Path(work, "log").open("ab") as log,
        reading(Path(work, "state/state.sqlite"), Path(work, "answers")),
    ):
        state, subscriber = Path(work, "state"), broker.subscribe("bms/#")
        estimator = {"step_s": STEP_S, "journal_mb": 0.5}
        config = {
            "mqtt": {"url": broker.url, "backlog_rate_hz": 1e6},
            "web": {"enabled": False},
            "storage": {"state_dir": state, "outbox_flush_s": 0.1},
            "buses": {"can0": {"interface": "virtual"}},
            "packs": {"p": {"profile": "reference", "capacity_ah": 50, "estimator": estimator}},
        }
        settings = build_settings(config, Path(), "benchmark")
        daemon.Pipeline("p", settings.packs["p"])  # Loads what is imported on first use.
        moments = [
            name for name, (share, *_) in MOMENTS.items() for _ in range(round(share * kills))
        ]
        for moment in draw.sample(moments, len(moments)) if is_aimed else ["at any time"] * kills:
            prepare(state, moment)
            days_before = stored_days(state)
            is_away = draw.random() < SHARE_WITHOUT_BROKER
            settings.mqtt.url = f"mqtt://127.0.0.1:{free_port()}" if is_away else broker.url
            heard, tell = os.pipe()
            if not (child := os.fork()):
                try:
                    os.setpgid(0, 0)
                    os.dup2(log.fileno(), 2)
                    configure_log()
                    live(settings, cycle, played, moment, tell)
                except BaseException:
                    traceback.print_exc()
                os._exit(1)
            os.close(tell)
            came = select.select([heard], [], [], PATIENCE_S)[0] and os.read(heard, 1)
            let_run(child, draw.uniform(0, MOMENTS[moment][2]))
            os.killpg(child, signal.SIGKILL)  # With its fitting process, as systemd would.
            was_alive = os.WIFSIGNALED(os.waitpid(child, 0)[1])
            os.close(heard)
            if not was_alive:
                print(f"It crashed {moment}:", Path(work, "log").read_text()[-3000:], sep="\n")
                return False
            done[f"Kills {moment}" if came else "Kills that missed"] += 1
            done["Kills inside a transaction"] += (state / "state.sqlite-journal").exists()
            days = stored_days(state)
            done["Daily rows stored"] += len(days - days_before)
            lost_days += len(days_before - days)
        logged, answers = (
            Path(work, "log").read_text(),
            Path(work, "answers").read_text().splitlines(),
        )
        with closing(sqlite3.connect(state / "state.sqlite")) as store:
            is_sound = store.execute("PRAGMA integrity_check").fetchone() == ("ok",)
    sent: dict[tuple[str, int], object] = {}
    reused = 0
    for message in subscriber.messages:
        if message.payload.startswith(b"{"):
            payload = json.loads(message.payload) | {"late": None}
            reused += sent.setdefault((message.topic, payload["seq"]), payload) != payload
    states = subscriber.payloads("p/state")
    faults = {
        "Reads that found damage": len(answers) - answers.count("'ok'"),
        "Falling energy totals": falls(states),
        "Damaged files": logged.count("damaged") + (not is_sound),
        "Daily rows lost": lost_days,
        "Crashes": logged.count("Traceback"),
        "Reused `seq`": reused,
    }
    totals = {
        "Checkpoints restored": logged.count("checkpoint_restored"),
        "Messages": len(sent),
        "Reads": len(answers),
        "kWh out": max((state["energy_out_kwh"] for state in states), default=0),
    }
    print_table("Kills", ("Figure", "Count"), [*sorted(done.items()), *(totals | faults).items()])
    return all(totals.values()) and not any(faults.values()) and not done["Kills that missed"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("count", type=int, nargs="?", default=1000)
    parser.add_argument("--unaimed", action="store_true", help="wait for no migration and no fit")
    arguments = parser.parse_args()
    sys.exit(not main(arguments.count, not arguments.unaimed))
