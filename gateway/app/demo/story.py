"""The demo's simulated home battery, its troubles, and the little that the gateway is told."""

import math
import random
from datetime import datetime, time
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from gateway.app.pipelines import Pipeline
from gateway.app.settings import Settings, build_settings
from gateway.core.learning.inline import fit_at_once
from gateway.core.monitor.payloads import Report
from gateway.inputs.can.frame import Frames
from gateway.inputs.cell_file import load_cell
from gateway.lab.simulation.bms import Sensors, SimulatedBms
from gateway.lab.simulation.faults import FaultInjector
from gateway.lab.simulation.pack import Defects, SimulatedPack

HOUR_S = 3600.0
DAY_S = 86_400.0
FIRST_HOUR = 6
NAME = "demo"
CELL_COUNT = 14
RATED_AH = 100.0
TRUE_AH = 91.0
WEAK_CELL = 11
LEAK_PER_DAY = 0.025
FROZEN_CELL = 4
FROZEN_FROM_S = 1.15 * DAY_S
"""Cells are counted from 1."""
LENGTH_S = 4 * DAY_S
"""By then all has happened, though the days go on."""

_CELL = "panasonic-18650pf"
_FIRST_SOC = 0.6
_SEED = 1
_STEP_S = 60.0
_BATCH_S = 1200.0
_SENSORS = Sensors(
    sweep_s=_STEP_S,
    current_period_s=15,
    current_offset_a=0.25,
    stuck_cell=FROZEN_CELL - 1,
    stuck_from_s=FROZEN_FROM_S,
)
_FRAME_FAULT_CHANCES = {"loss": 0.002, "bitflip": 0.001, "short": 0.0005, "duplicate": 0.0005}
_LOWEST_SOC = 0.08
_TAPER_C_PER_SOC = 4.0


def settings(broker_url: str, port: int) -> Settings:
    """The bus, the nameplate and the voltage limits. Nothing is said of the cells."""
    pack = {
        "profile": "reference",
        "cell": "auto",
        "capacity_ah": RATED_AH,
        "limits": {"cell_min_v": 2.5, "cell_max_v": 4.2},
        "estimator": {"step_s": _STEP_S, "window_s": HOUR_S},
    }
    config = {"mqtt": {"url": broker_url}, "web": {"port": port}, "packs": {NAME: pack}}
    return build_settings(config, Path(), NAME)


def _household_a(time_s: float, soc: float) -> float:
    """Sun under cloud, appliances, and a busy evening."""
    hour = (FIRST_HOUR + time_s / HOUR_S) % 24
    chance = random.Random(int(time_s // 600))
    sun_c = 0.35 * max(math.sin((hour - 7) / 10 * math.pi), 0) * chance.uniform(0.4, 1)
    use_c = 0.03 + 0.05 * (hour > 17) + 0.25 * (hour > 6 and chance.random() < 0.08)
    current_c = max(use_c - sun_c * (7 < hour < 17), -_TAPER_C_PER_SOC * max(1 - soc, 0))
    return RATED_AH * (min(current_c, 0) if soc < _LOWEST_SOC else current_c)


def first_morning_s(now_s: float) -> float:
    """The latest start, in Unix time, from which the story is over by now."""
    latest = datetime.fromtimestamp(now_s - LENGTH_S - FIRST_HOUR * HOUR_S)
    return datetime.combine(latest.date(), time(FIRST_HOUR)).timestamp()


class Truth(NamedTuple):
    """Only ever shown beside the estimate."""

    time_s: float
    """Since the start."""
    soc: float
    usable_ah: float
    """What the string delivers from full to empty, with its cells balanced as they are."""
    smallest_ah: float


class Story:
    """A pack's frames, damaged on their way, go through the pipeline. It gets nothing else."""

    def __init__(self, told: Settings, start_s: float) -> None:
        defects = Defects(leak_per_day={WEAK_CELL - 1: LEAK_PER_DAY})
        pack = SimulatedPack(load_cell(_CELL, TRUE_AH), CELL_COUNT, _FIRST_SOC, _SEED, defects)
        self._pack = pack
        self._bms = SimulatedBms(pack, _household_a, RATED_AH, _SENSORS, _SEED)
        frames = FaultInjector(_FRAME_FAULT_CHANCES, _SEED).apply(self._bms.frames(math.inf))
        self._batches = groupby(frames, lambda frame: frame[0] // _BATCH_S)
        self._pipeline = Pipeline(NAME, told.packs[NAME])
        self._pipeline.learn_with(fit_at_once)
        self._pipeline.wall_offset_s = start_s

    def advance(self) -> list[Report]:
        """The reports of the next twenty minutes. There is no end."""
        _, frames = next(self._batches)
        return self._pipeline.feed(Frames.of(frames))

    def truth(self) -> Truth:
        capacity_ah = self._pack.capacity_ah
        held_ah = self._pack.soc * self._pack.capacity_ah
        usable_ah = float(held_ah.min() + (capacity_ah - held_ah).min())
        return Truth(self._bms.time_s, self._bms.true_soc, usable_ah, float(capacity_ah.min()))
