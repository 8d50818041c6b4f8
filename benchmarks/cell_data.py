"""The measured cells, their split into fit and test runs, and the scenarios."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.model.cell import CellModel
from gateway.core.values.recording import Recording
from gateway.lab.fitting.fit import Tests, fit_cell
from gateway.lab.papers.dynamics import Options
from gateway.lab.papers.estimator import CellEstimator
from gateway.lab.papers.offline import Result, run

SETTLE_S = 600
SCENARIOS = ("wrong_start", "mid_start", "offset", "slow", "corrupt", "aged")


class CellData:
    def __init__(self, folder: Path, name: str, split: dict | None = None) -> None:
        self._folder = folder / name
        self.split = split or json.loads((folder / "splits.json").read_text())[name]
        self.capacity_ah = self.split["capacity_ah"]

    def load(self, test: str) -> Recording:
        table = np.loadtxt(self._folder / f"{test}.csv.gz", delimiter=",", skiprows=1)
        return Recording(test, *table.T[:5].copy())

    def tests(self, part: str = "test") -> list[Recording]:
        return [self.load(test) for test in self.split[part]]

    def fit(self) -> CellModel:
        dynamic = [replace(test, reference_soc=None) for test in self.tests("fit")]
        return fit_cell(Tests(self.tests("ocv"), dynamic, capacity_ah=self.capacity_ah)).model


def rows_of(test: Recording, rows: object) -> Recording:
    columns = test.time_s, test.current_a, test.voltage_v, test.temperature_c, test.reference_soc
    return Recording(test.name, *(column[rows].copy() for column in columns))


def every(test: Recording, interval_s: float) -> Recording:
    return rows_of(test, np.unique(test.time_s // interval_s, return_index=True)[1])


def under(scenario: str, test: Recording, capacity_ah: float) -> Recording:
    """docs/developers/accuracy.md describes each."""
    if scenario == "mid_start":
        return rows_of(test, slice(np.argmax(test.reference_soc < 0.7), None))
    if scenario == "offset":
        return replace(test, current_a=test.current_a + 0.02 * capacity_ah)
    if scenario == "slow":
        return every(test, 10)
    if scenario == "aged":
        step_a, step_v = np.diff(test.current_a), np.diff(test.voltage_v)
        large = np.abs(step_a) > 0.2 * np.abs(step_a).max()
        added_ohm = 0.3 * np.median(-step_v[large] / step_a[large])
        return replace(
            test,
            voltage_v=test.voltage_v - added_ohm * test.current_a,
            current_a=0.9 * test.current_a,
        )
    if scenario == "corrupt":
        count = len(test.time_s)
        random, keep = np.random.default_rng(count), np.ones(count, bool)
        for start in random.integers(1, count, count // 25):
            keep[start : start + random.integers(1, 11)] = False
        test = rows_of(test, keep)
        spikes = (
            (test.voltage_v, 0.01, 0.1, 1.0),
            (test.current_a, 0.001, 20 * capacity_ah, 60 * capacity_ah),
        )
        for column, share, low, high in spikes:
            hit = np.flatnonzero(random.random(len(column)) < share)
            column[hit] += random.choice([-1, 1], len(hit)) * random.uniform(low, high, len(hit))
    return test


def estimate(
    model: CellModel,
    tests: list[Recording],
    initial_soc: float | None,
    window_rows: float = np.inf,
    **options: str,
) -> list[Result]:
    estimator = CellEstimator(model, len(tests), Options(initial_soc=initial_soc, **options))
    return run(
        estimator, [replace(test, reference_soc=None) for test in tests], (window_rows, window_rows)
    )


class Score(NamedTuple):
    """In SoC points, without the first ten minutes."""

    rmse: float
    smoothed_rmse: float
    in_band: float
    band: float
    mean_error: float
    largest_error: float
    smoothed_in_band: float


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def score(test: Recording, result: Result) -> Score:
    settled = test.time_s > test.time_s[0] + SETTLE_S
    truth = test.reference_soc[settled].clip(0, 1)
    error, band = 100 * np.abs(result.soc[settled] - truth), 196 * result.soc_sigma[settled]
    smoothed = 100 * np.abs(result.smoothed[settled] - truth)
    smoothed_in_band = np.mean(smoothed <= 196 * result.smoothed_sigma[settled])
    return Score(
        rms(error),
        rms(smoothed),
        np.mean(error <= band),
        band.mean(),
        error.mean(),
        error.max(),
        smoothed_in_band,
    )


def mean_score(tests: list[Recording], results: list[Result]) -> Score:
    return Score(*np.mean([score(*pair) for pair in zip(tests, results, strict=True)], axis=0))
