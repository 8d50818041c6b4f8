"""The checkpoints of stores 1 and 2: NumPy archives, in which each stage had named arrays."""

import json
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.checks.screens.screen import LastingFaults
from gateway.core.checks.screens.senders import Scores
from gateway.core.checks.screens.temperatures import Refusing
from gateway.core.checks.sensors import SensorChecks
from gateway.core.estimation.averaging import Averager, Count, Load
from gateway.core.estimation.bar_delta import BarDelta
from gateway.core.estimation.gaussian_sum import GaussianSum
from gateway.core.estimation.health import SelfDischarge
from gateway.core.estimation.kalman import SOC, Gaussian
from gateway.core.estimation.mean_states import LOG_FADE, LOG_R, OFFSET
from gateway.core.estimation.restart import EarlierStates, KeptEstimator
from gateway.core.estimation.single_cells import KeptCells
from gateway.core.estimation.state import FilterState
from gateway.core.learning.scheduler import Progress
from gateway.core.model.cell import Uncertainty
from gateway.core.monitor.meter import Meter
from gateway.core.monitor.monitor import KeptMonitor
from gateway.core.monitor.voltages import KeptVoltages
from gateway.core.restart import Kept
from gateway.core.values.findings import Verdict
from gateway.core.values.spans import NO_SPANS
from gateway.store import codec
from gateway.store.migrations.files import read_archive
from gateway.store.records import Checkpoint, Stamp

Arrays = Mapping[str, Any]
AsPublished = Callable[[Arrays, Uncertainty], Gaussian]
_CAPACITY = re.compile(r", (\S+) Ah(?=, )")
# The places of these states in each cell's own filter:
_BIAS = 5
_OFFSET = 6
_FADE = 7
_OF_CELLS = ("state", "covariance", "direction", "started", "ffrls_", "thevenin_")


def is_older(blob: bytes) -> bool:
    return blob.startswith(b"PK")


def without_capacity(identity: str) -> str:
    return _CAPACITY.sub("", identity, count=1)


def checkpoint(
    blob: bytes, identity: str, under: Callable[[], BarDelta | None], as_published: AsPublished
) -> Checkpoint:
    """Raises ValueError if the bytes are damaged.

    `under` gives the filter that is to go on from it, unless that is one of the papers' own.
    """
    arrays = read_archive(blob)
    kept = Kept(
        _monitor(arrays),
        progress=_progress(arrays),
        faults=_faults(arrays),
        dead_band_a=float(arrays.get("dead_band_a", 0)),
        found_series=int(arrays.get("series", 0)),
    )
    capacity = _CAPACITY.search(identity)
    rated_ah = float(capacity[1]) if capacity else math.nan
    if "estimator" in arrays:
        estimator = codec.from_bytes(KeptEstimator, arrays["estimator"].tobytes(), _mend)
        kept = kept._replace(estimator=estimator._replace(rated_ah=rated_ah))
    elif bar_delta := under():
        filters = _from_single_cells(arrays, bar_delta, as_published)
        kept = kept._replace(
            estimator=KeptEstimator(filters, model_print=bar_delta.model.fingerprint)
        )
    else:
        own = {name: array for name, array in arrays.items() if name.startswith(_OF_CELLS)}
        checks = None
        if "checks" in arrays:
            checks = codec.from_bytes(SensorChecks, arrays["checks"].tobytes())
        kept = kept._replace(single_cells=KeptCells(own, checks))
    stamp = codec.built(Stamp, arrays["stamp"])
    return Checkpoint(
        kept, arrays["next_seq"], stamp, arrays["clean"], arrays.get("replayed", NO_SPANS)
    )


def earlier_states(blob: bytes) -> EarlierStates | None:
    stored = read_archive(blob).get("earlier")
    return None if stored is None else codec.from_bytes(EarlierStates, stored.tobytes(), _mend)


def _mend(table: dict[str, Any]) -> None:
    """A hypothesis had one number: twice its curve's, plus one if it may be far off."""
    if "model_index" in table:
        table["curve"] = table["model_index"] // 2
        table["is_far_off"] = table["model_index"] % 2 == 1


def _monitor(arrays: Arrays) -> KeptMonitor:
    in_kwh, out_kwh, load_a = arrays["meter"][:3].tolist()
    in_ah, out_ah, cycles = arrays.get("meter_charge", np.zeros(3)).tolist()
    full_s, *below_s = arrays.get("meter_since_s", np.full(3, np.nan)).tolist()
    meter = Meter(in_kwh, out_kwh, in_ah, out_ah, cycles, load_a, full_s, tuple(below_s))
    events = json.loads(arrays["active_events"].tobytes()) if "active_events" in arrays else []
    kept = KeptMonitor(
        meter,
        [Verdict(event, True, *details) for event, *details in events],
        float(arrays.get("since_whole_day_s", math.inf)),
        # They have since gained a place for the extreme that the BMS states.
        {
            name.removeprefix("offenders_"): np.append(flags, 0.0)
            for name, flags in arrays.items()
            if name.startswith("offenders_")
        },
    )
    if "leak_days" in arrays:
        leaks = SelfDischarge(
            arrays["leak_days"].item(), arrays["leak_normal"], arrays["leak_right"]
        )
        kept = kept._replace(self_discharge=leaks)
    if "cell_voltages" in arrays:
        table = arrays["cell_voltages"].astype(float)
        kept = kept._replace(voltages=KeptVoltages(table, float(arrays["cell_timeout_s"])))
    return kept


def _progress(arrays: Arrays) -> Progress | None:
    stored = arrays.get("fits", arrays.get("tutor"))
    teaching = float(arrays.get("intervals_that_teach", math.inf))
    return None if stored is None else Progress(teaching, *stored.tolist())


def _faults(arrays: Arrays) -> LastingFaults:
    are_two, *scores = arrays.get("senders", np.zeros(4)).tolist()
    pairs = enumerate(arrays.get("thermometers", np.empty(0)).tolist())
    refusing = [Refusing(index, *pair) for index, pair in pairs if not math.isnan(pair[0])]
    return LastingFaults(Scores(bool(are_two), *scores), refusing)


def _from_single_cells(arrays: Arrays, under: BarDelta, as_published: AsPublished) -> FilterState:
    """Store 1 had one whole EKF for each cell, and later also the mean filter, as `tracker_...`."""
    first = under.first(0.0)
    known = arrays["started"].astype(bool)
    if len(known) != len(first.cells.known) or not known.any():
        return first
    difference = first.cells.difference
    has_tracker = "tracker_rows" in arrays
    if has_tracker:
        state = arrays["state"]
        covariance = arrays["covariance"]
        own = [SOC, _FADE, _BIAS]
        difference = difference._replace(covariance=covariance[np.ix_(own, own)])
    else:
        state, covariance = as_published(arrays, under.model.cell.uncertainty)
    rows = np.array([state[SOC], np.log1p(state[_FADE]), state[_OFFSET]])
    median = np.median(rows[:, known], axis=1)
    cells = first.cells._replace(
        known=known,
        difference=difference._replace(mean=(rows - median[:, None]) * known * [[1], [1], [0]]),
        ffrls={name: a for name, a in arrays.items() if name.startswith(("ffrls_", "thevenin_"))},
        mean_soc=median.item(SOC),
    )
    sigma = np.median(covariance[SOC, SOC, known]) ** 0.5
    mean = under.mean_filter.starting_at(median.item(SOC), sigma)
    hypotheses = mean.hypotheses
    averager = first.averager
    if not has_tracker:
        hypotheses.mean[LOG_FADE : OFFSET + 1, ~hypotheses.is_far_off] = median[1:, None]
    elif arrays.get("tracker_model") == under.model.fingerprint:
        hypotheses = _tracked_hypotheses(arrays)
        averager = _tracked_count(arrays["tracker_rows"])
    is_full = bool(arrays.get("tracker_full", np.zeros(1))[0])
    return first._replace(
        averager=averager, mean=mean.believing(hypotheses), cells=cells, is_full=is_full
    )


def _tracked_hypotheses(arrays: Arrays) -> GaussianSum:
    kind = arrays["tracker_kind"].astype(np.intp)
    mean = arrays["tracker_state"].T.copy()
    mean[LOG_R] = np.log1p(mean[LOG_R])
    covariance = arrays["tracker_covariance"].transpose(1, 2, 0)
    log_weight = arrays["tracker_log_weight"]
    return GaussianSum(kind // 2, kind % 2 == 1, log_weight, mean, covariance).normalised()


def _tracked_count(rows: Floats) -> Averager:
    *count, unread_s, fast_a, middle_a, slow_a, usual_a, net_a, sigma_a = rows.tolist()
    load = Load((fast_a, middle_a, slow_a), sigma_a, usual_a, net_a)
    return Averager(load, total=Count(*count), unread_s=unread_s)
