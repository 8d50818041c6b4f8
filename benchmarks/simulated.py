"""Long runs of simulated packs through the whole pipeline.

python -m benchmarks.simulated [bank offset weak_cells month]
"""

import gc
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.tables import print_table
from gateway.app.pipelines import Pipeline
from gateway.app.settings import build_settings
from gateway.core.learning.inline import fit_at_once
from gateway.core.monitor.payloads import Report
from gateway.inputs.can.frame import Frames
from gateway.inputs.cell_file import load_cell
from gateway.lab.simulation.bms import Sensors, SimulatedBms
from gateway.lab.simulation.faults import FaultInjector
from gateway.lab.simulation.loads import LOADS
from gateway.lab.simulation.pack import Defects, SimulatedPack

DAY_S = 86_400
CELL_ALARMS = ("capacity_low", "resistance_high", "self_discharge_high")
_SLOW_SWEEP = Sensors(20, 2)
FAULTS = {
    "loss": 0.01,
    "burst": 0.0005,
    "bitflip": 0.005,
    "short": 0.002,
    "duplicate": 0.002,
    "reorder": 0.002,
}


@dataclass
class Run:
    true_cell: str
    cell: str
    cell_count: int
    load: str
    sensors: Sensors
    soc: float = 0.6
    capacity_ah: float = 100.0
    defects: Defects = field(default_factory=Defects)
    faults: Mapping[str, float] = field(default_factory=dict)
    seed: int = 1
    learns: bool = True

    def __post_init__(self) -> None:
        truth = SimulatedPack(
            load_cell(self.true_cell, self.capacity_ah),
            self.cell_count,
            self.soc,
            self.seed,
            self.defects,
        )
        self.bms = SimulatedBms(
            truth,
            LOADS[self.load](self.capacity_ah, self.seed),
            self.capacity_ah,
            self.sensors,
            self.seed,
        )
        step_s = self.sensors.sweep_s
        pack = {
            "profile": "reference",
            "cell": self.cell,
            "capacity_ah": self.capacity_ah,
            "estimator": {"step_s": step_s, "window_s": 360 * step_s},
        }
        self.pipeline = Pipeline(
            "pack", build_settings({"packs": {"pack": pack}}, Path(), "run").packs["pack"]
        )
        if self.learns:
            self.pipeline.learn_with(fit_at_once)

    def reports(self, duration_s: float, batch_frames: int = 20) -> Iterator[Report]:
        """The truth is ahead of the reports by up to a batch."""
        frames = FaultInjector(self.faults, self.seed).apply(self.bms.frames(duration_s))
        while batch := list(islice(frames, batch_frames)):
            yield from self.pipeline.feed(Frames.of(batch))


def bank_errors(cell: str, offset_c: float, days: float, learns: bool = True) -> np.ndarray:
    """Rows of day, our error, our sigma and counting's error, in points."""
    sensors = Sensors(60, 10, current_offset_a=100 * offset_c, dead_band_a=1.0)
    run = Run("a123-apr18650", cell, 16, "solar", sensors, learns=learns)
    return np.array(
        [
            (
                p["time"] / DAY_S,
                p["soc_pct"] - 100 * run.bms.true_soc,
                p["soc_sigma_pct"],
                p["bms_soc_pct"] - 100 * run.bms.true_soc,
            )
            for _, kind, p in run.reports(days * DAY_S)
            if kind == "state"
        ]
    )


def bank() -> None:
    def row(cell: str, offset_c: float) -> tuple[object, ...]:
        errors = bank_errors(cell, offset_c, 30)
        _, error, sigma, counted = np.abs(errors[errors[:, 0] > 3].T)
        rmse = float(np.sqrt(np.mean(error**2)))
        return (
            cell,
            f"{offset_c:+.1%}",
            rmse,
            error.max(),
            f"{np.mean(error <= 1.96 * sigma):.0%}",
            f"{counted.max():.0f}",
        )

    cases = (("a123-apr18650", 0.005), ("a123-apr18650", -0.005), ("generic-lfp", 0.005))
    heads = ("Model", "Offset of C", "RMSE", "Largest error", "In band", "Counting's largest")
    print_table("Simulated 16-cell LFP bank, days 4 to 30", heads, (row(*case) for case in cases))


def offset() -> None:
    def row(offset_c: float, seed: int) -> tuple[object, ...]:
        cell, sensors = "samsung-inr18650-20r", Sensors(1, 0.2, current_offset_a=100 * offset_c)
        run = Run(cell, cell, 96, "drive", sensors, soc=0.8, seed=seed)
        error, sigma = np.array(
            [
                (abs(p["soc_pct"] - 100 * run.bms.true_soc), p["soc_sigma_pct"])
                for _, kind, p in run.reports(2 * 3600)
                if kind == "state" and p["time"] > 600
            ]
        ).T
        rmse, in_band = float(np.sqrt(np.mean(error**2))), np.mean(error <= 1.96 * sigma)
        return f"{offset_c:+.0%}", seed, rmse, error.max(), f"{in_band:.0%}"

    print_table(
        "Simulated 96 cells, two hours of driving with a sensor offset",
        ("Offset of C", "Seed", "RMSE", "Largest error", "In band"),
        (row(offset_c, seed) for offset_c in (0.02, -0.02) for seed in (1, 2)),
    )


def named_cells(
    cell: str, days: float, seed: int = 1, cell_count: int = 96, sensors: Sensors = _SLOW_SWEEP
) -> dict[tuple[str, int], float]:
    """The hour at which each alarm first named a cell. Cells 5, 10 and 15 are the faulty ones."""
    defects = Defects({4: 0.85}, {9: 1.5}, {14: 0.01})
    run = Run(
        "samsung-inr18650-20r",
        cell,
        cell_count,
        "drive",
        sensors,
        defects=defects,
        seed=seed,
    )
    named: dict[tuple[str, int], float] = {}
    for _, kind, payload in run.reports(days * DAY_S, 2000):
        if kind == "events" and payload["event"] in CELL_ALARMS:
            named.setdefault((payload["event"], payload["cell"]), payload["time"] / 3600)
    return named


def weak_cells() -> None:
    cases = (("samsung-inr18650-20r", 1), ("samsung-inr18650-20r", 2), ("generic-nmc", 3))
    rows = (
        (
            cell,
            seed,
            "; ".join(
                f"{event} {n} after {h:.1f} h"
                for (event, n), h in named_cells(cell, 4, seed).items()
            ),
        )
        for cell, seed in cases
    )
    print_table(
        "Simulated 96 cells, 4 days: 5 is small, 10 resistive, 15 leaky",
        ("Model", "Seed", "Named"),
        rows,
    )


def soak(days: float) -> tuple[float, list[int]]:
    """The least eigenvalue of any correlation matrix, and the live objects at each day's end."""
    run = Run(
        "a123-apr18650",
        "generic-lfp",
        16,
        "solar",
        Sensors(60, 10, current_offset_a=0.3),
        faults=FAULTS,
        learns=False,
    )
    least, objects = np.inf, []
    for _, kind, payload in run.reports(days * DAY_S + 3600, 200):
        if kind == "state" and payload["seq"] % 50 == 0:
            filters = run.pipeline.state.estimator.filters
            for belief in (filters.mean.hypotheses, filters.cells.difference):
                covariance = belief.covariance.transpose(2, 0, 1)
                sigma = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
                correlation = covariance / sigma[:, None] / sigma[..., None]
                least = min(least, np.linalg.eigvalsh(correlation).min())
            if payload["time"] >= (len(objects) + 1) * DAY_S:
                gc.collect()
                objects.append(sys.getallocatedblocks())
    return float(least), objects


def month() -> None:
    least, objects = soak(30)
    print(
        f"\nA month with faults: least eigenvalue {least:.2g}; live blocks on days 2, 15, 30: "
        f"{objects[1]}, {objects[14]}, {objects[29]}"
    )


if __name__ == "__main__":
    for experiment in (bank, offset, weak_cells, month):
        if experiment.__name__ in (sys.argv[1:] or [experiment.__name__]):
            experiment()
