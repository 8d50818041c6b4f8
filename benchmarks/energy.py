"""Energy left and capacity, beside "as much as last time": python -m benchmarks.energy DATA

Each life of DATA/field/health.json goes through `gateway.analyse`. The rule expects of each
discharge what the last one to reach the lower limit gave. Energy is scored on the discharges that
reached it, in percent of the largest, and capacity in percent of the nameplate.
"""

import json
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gateway
from benchmarks.lives import GAP_S, PARKED_S, SENSOR_OFFSET_C, Life
from benchmarks.tables import print_table
from gateway.core.arrays import Floats

AT_LIMIT_V = 0.02
SETTLING_S = 300.0
LEAST_DEPTH = 0.25
BAND_SIGMAS = 1.96


class Discharge(NamedTuple):
    time_s: Floats
    given_kwh: Floats
    given_ah: float


def read_life(data: Path, life: Life) -> pd.DataFrame:
    parts: list[pd.DataFrame] = []
    for path in life["files"]:
        part = pd.read_csv(data / path).filter(regex=r"^(time_s|current_a|temperature_c|.*_v)$")
        part = part[part["time_s"].between(life.get("from_s", 0), life.get("until_s", np.inf))]
        start_s = parts[-1]["time_s"].iloc[-1] + PARKED_S if parts else 0.0
        parts.append(part.dropna().assign(time_s=part["time_s"] + start_s))
    return pd.concat(parts, ignore_index=True)


def discharges(rows: pd.DataFrame, life: Life) -> Iterator[Discharge]:
    """Each from the fullest moment since the last one, or since a gap, to the lower limit."""
    time_s, current_a = rows["time_s"].to_numpy(), rows["current_a"].to_numpy()
    cells_v = rows.filter(regex="_v$").to_numpy()
    step_s = np.diff(time_s, prepend=time_s[0])
    moved_ah = np.where(step_s > GAP_S, 0, current_a * step_s / 3600)
    out_ah = moved_ah.cumsum()
    out_kwh = (moved_ah * cells_v.sum(axis=1) / 1000).cumsum()
    is_empty = (cells_v.min(axis=1) < life["window_v"][0] + AT_LIMIT_V) & (current_a > 0)
    first = 0
    for last in np.flatnonzero(is_empty | (step_s > GAP_S)):
        depth_ah = out_ah[first : last + 1] - out_ah[first : last + 1].min()
        if is_empty[last] and depth_ah[-1] > LEAST_DEPTH * life["rated_ah"]:
            top = first + np.flatnonzero(depth_ah <= 0.002 * depth_ah[-1])[-1]
            given_kwh = out_kwh[top : last + 1] - out_kwh[top]
            yield Discharge(time_s[top : last + 1], given_kwh, depth_ah[-1])
        first = last


def figures(error: Floats, band: Floats, of_rule: Floats) -> list[Any]:
    rule = float(np.sqrt(np.nanmean(of_rule**2))) if np.isfinite(of_rule).any() else "none"
    return [float(np.sqrt(np.mean(error**2))), f"{np.mean(np.abs(error) <= band):.0%}", rule]


def energy(health: pd.DataFrame, found: list[Discharge]) -> list[Any]:
    scale = 100 / max(each.given_kwh[-1] for each in found)
    table = []
    for before, each in zip([None, *found], found, strict=False):
        told = health[health["time"].between(each.time_s[0] + SETTLING_S, each.time_s[-1])]
        given_kwh = np.interp(told["time"], each.time_s, each.given_kwh)
        left_kwh = each.given_kwh[-1] - given_kwh
        by_rule = np.maximum((before.given_kwh[-1] if before else np.nan) - given_kwh, 0)
        band_kwh = BAND_SIGMAS * told["energy_sigma_kwh"]
        table.append(np.c_[told["energy_kwh"] - left_kwh, band_kwh, by_rule - left_kwh])
    return figures(*scale * np.vstack(table).T)


def capacity(state: pd.DataFrame, found: list[Discharge], data: Path, life: Life) -> list[Any]:
    true_ah = life.get("measured_ah")
    if true_ah is None:
        tests = pd.read_csv(data / life["capacities"])
        true_ah = np.interp(state["time"], tests["time_s"], tests["capacity_ah"])
    last_ah = np.array([np.nan, *(each.given_ah for each in found)])
    by_rule = last_ah[np.searchsorted([each.time_s[-1] for each in found], state["time"])]
    scale = 100 / life["rated_ah"]
    band = scale * BAND_SIGMAS * state["capacity_sigma_ah"].to_numpy() + life["reference_band"]
    return figures(
        scale * (state["capacity_ah"].to_numpy() - true_ah), band, scale * (by_rule - true_ah)
    )


def score(data: Path, name: str, life: Life) -> list[Any]:
    rows = read_life(data, life)
    is_lab_cell = "voltage_v" in rows
    offset_a = is_lab_cell * SENSOR_OFFSET_C * life["rated_ah"]
    result = gateway.analyse(
        rows.assign(current_a=rows["current_a"] + offset_a),
        life["rated_ah"],
        *life["window_v"],
        cell=life["cell"],
        series=1 if is_lab_cell else None,
        current_positive="discharge",
    )
    from_s = 3600 * life["scored_from_h"]
    found = list(discharges(rows, life))
    health = result.health[result.health["time"] >= from_s]
    state = result.state[result.state["time"] >= from_s]
    return [
        f"`{name}`",
        *(energy(health, found) if "energy_target" in life else [""] * 3),
        *(capacity(state, found, data, life) if "capacity_target" in life else [""] * 3),
    ]


def main(data: Path) -> None:
    lives = json.loads((data / "field/health.json").read_text())
    titles = "Life | Energy left | In band | Last time | Capacity | In band | Last time"
    with ProcessPoolExecutor() as pool:
        print_table(
            "RMS errors in points",
            titles.split(" | "),
            pool.map(partial(score, data), lives, lives.values()),
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
