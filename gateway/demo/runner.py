"""Wires the demo together."""

import asyncio
import threading
import time
from contextlib import AsyncExitStack
from pathlib import Path

import can
from rich.console import Console
from rich.live import Live

from gateway.cell.cell_file import load_cell
from gateway.daemon import Daemon
from gateway.demo.broker import embedded_broker, free_port
from gateway.demo.screen import Screen
from gateway.settings.config import Web, build_settings
from gateway.simulation.bms import Sensors, SimulatedBms
from gateway.simulation.faults import FaultInjector
from gateway.simulation.loads import Drive
from gateway.simulation.pack import Defects, SimulatedPack
from gateway.simulation.sender import send_in_real_time

_CELL, _CAPACITY_AH, _CELLS, _SEED = "panasonic-18650pf", 50.0, 24, 1
_CHANCES = {
    "loss": 0.004,
    "burst": 0.0002,
    "bitflip": 0.002,
    "short": 0.001,
    "duplicate": 0.001,
    "reorder": 0.001,
}
_BMS_ERROR = 0.07


async def run_demo(broker_url: str | None, duration_s: float | None) -> None:
    pack = SimulatedPack(
        load_cell(_CELL, _CAPACITY_AH), _CELLS, 0.72, _SEED, Defects(resistance_share={6: 1.5})
    )
    bms = SimulatedBms(
        pack,
        Drive(_CAPACITY_AH, _SEED),
        _CAPACITY_AH,
        Sensors(current_period_s=0.02, current_offset_a=0.2),
        _SEED,
    )
    bms.counted_soc += _BMS_ERROR
    injector, screen, console = FaultInjector(_CHANCES, _SEED), Screen(), Console(highlight=False)
    async with AsyncExitStack() as stack:
        url = broker_url or await stack.enter_async_context(embedded_broker(free_port()))
        config = {
            "mqtt": {"url": url},
            "web": {"port": free_port(Web().port)},
            "buses": {"demo": {"interface": "virtual"}},
            "packs": {
                "demo": {
                    "profile": "reference",
                    "cell": _CELL,
                    "capacity_ah": _CAPACITY_AH,
                    "cells_interval_s": 1,
                    "estimator": {"first_window_s": 10, "window_s": 30},
                }
            },
        }
        daemon = Daemon(build_settings(config, Path(), "demo"), screen.add)
        running = asyncio.create_task(daemon.run())
        while not (daemon.buses[0].opened.is_set() or running.done()):
            await asyncio.wait([running], timeout=0.02)
        bus = stack.enter_context(can.Bus("demo", "virtual", ignore_config=True))
        stop = threading.Event()
        sender = threading.Thread(
            target=send_in_real_time, args=(injector.apply(bms.frames(float("inf"))), bus, stop)
        )
        sender.start()
        stack.callback(sender.join)
        stack.callback(stop.set)
        console.print(
            f"A simulated pack of {_CELLS} cells. Ctrl-C stops it.\nPage:   {daemon.page_url}\n"
            f"Broker: {url}, topics bms/demo/#\n",
            markup=False,
        )
        end_s = time.monotonic() + (duration_s or float("inf"))
        with Live(console=console, auto_refresh=False) as live:
            while not running.done():
                await asyncio.wait([running], timeout=min(1.0, max(end_s - time.monotonic(), 0.05)))
                if time.monotonic() >= end_s:
                    daemon.stopping.set()
                live.update(screen.panel(bms.true_soc, injector.injected.copy()), refresh=True)
                if (
                    not console.is_terminal
                    and "state" in screen.latest
                    and not daemon.stopping.is_set()
                ):
                    console.print(screen.line(bms.true_soc), soft_wrap=True)
        running.result()
