"""The pack at one moment: all that reports and alarms are made from."""

import math
from typing import NamedTuple

import numpy as np

from gateway.arrays import Bools, Floats, every, some
from gateway.decoding.receiver import Receiver
from gateway.estimation.estimator import CellEstimator
from gateway.estimation.pack import PackState, pack_state


class View(NamedTuple):
    """Arrays are by cell. NaN is unknown."""

    now_s: float
    known: Bools
    soc: Floats
    soc_sigma: Floats
    capacity_ah: Floats
    capacity_sigma_ah: Floats
    cell_v: Floats
    cell_c: Floats
    sensors_c: Floats
    pack: PackState
    voltage_v: float
    current_a: float
    bms_soc_pct: float
    cells_unread: int
    cell_range_v: tuple[float, float]


def extremes(values: Floats) -> tuple[float, float]:
    """Of those that are known."""
    if not len(values):
        return math.nan, math.nan
    lowest = values.item(values.argmin())
    if math.isnan(lowest):
        return float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    return lowest, values.item(values.argmax())


def mean_of_known(values: Floats) -> float:
    known = values[values == values]
    return float(known.sum()) / len(known) if len(known) else math.nan


def take_view(now_s: float, receiver: Receiver, estimator: CellEstimator, cell_c: Floats) -> View:
    aligner, known = receiver.aligner, estimator.started
    soc, soc_sigma, capacity_ah, capacity_sigma_ah = estimate = estimator.estimate()
    pack = pack_state(*(estimate if every(known) else (values[known] for values in estimate)))
    if some(known) and not every(known):
        pack = pack._replace(emptiest=int(known.nonzero()[0][pack.emptiest]))
    cell_v = aligner.voltages_v(now_s)
    voltage_v = aligner.pack_voltage.get(now_s, receiver.silence_s)
    if not voltage_v > 0:
        voltage_v = mean_of_known(cell_v) * receiver.series
    current = aligner.current
    return View(
        now_s=now_s,
        known=known,
        soc=soc,
        soc_sigma=soc_sigma,
        capacity_ah=capacity_ah,
        capacity_sigma_ah=capacity_sigma_ah,
        cell_v=cell_v,
        cell_c=cell_c if some(np.isfinite(aligner.sensors_c)) else np.full_like(cell_c, np.nan),
        sensors_c=aligner.sensors_c,
        pack=pack,
        voltage_v=voltage_v,
        current_a=current.current_a if current.is_known(now_s) else math.nan,
        bms_soc_pct=aligner.bms_soc.get(now_s, max(30.0, receiver.silence_s)),
        cells_unread=int(np.count_nonzero(aligner.fitted & np.isnan(cell_v))),
        cell_range_v=extremes(cell_v),
    )
