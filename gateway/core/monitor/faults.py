"""Checks of the bus and its sensors. Each takes a view and yields verdicts."""

import math
from collections.abc import Iterator

import numpy as np

from gateway.core.monitor.view import View
from gateway.core.values.description import PackDescription
from gateway.core.values.findings import Verdict, about_cells, with_hysteresis
from gateway.core.values.part import Part
from gateway.core.values.readings import Role
from gateway.core.values.timing import LONGEST_PERIOD_S

_MISMATCH_STARTS = 0.03
_MISMATCH_ENDS = 0.02
# These events withhold readings themselves, and say why.
_WITHHOLDING = ("two_senders", "contactor_open")


def silence(view: View) -> Iterator[Verdict]:
    is_silent = view.snapshot.awake_s is None
    if is_silent or ("bus_silent", None) in view.watched:
        yield Verdict("bus_silent", is_silent, "No readings are arriving from this pack.")


def missing_readings(view: View) -> Iterator[Verdict]:
    """After the bus wakes, each signal is given its timeout to appear."""
    snapshot = view.snapshot
    watched = {event for event, _ in view.watched}
    if not snapshot.awake_s or not watched.isdisjoint(_WITHHOLDING):
        return
    holds = with_hysteresis(snapshot.current_lost, not math.isnan(snapshot.current_a))
    yield Verdict("current_missing", holds, "No usable current: SoC follows the voltage alone.")
    # A plausible voltage that arrives and is not used has been named by its check.
    least_v, most_v = view.model.plausible_v
    missing = view.seen.unread & ~(
        (view.seen.reported_v >= least_v) & (view.seen.reported_v <= most_v)
    )
    verdict = about_cells("voltage_missing", "No usable voltage for cell {}.", missing)
    if not verdict.holds or snapshot.awake_s > view.seen.timeout_s:
        # A bus that falls silent in this time explains it.
        yield verdict._replace(start_after_s=view.seen.timeout_s)


class MissingTemperatures(Part):
    """A sensor that the profile only allows for is not missed until it has given a reading."""

    def __init__(self, pack: PackDescription) -> None:
        sensors = pack.sensors.get(Role.TEMPERATURE, ())
        self._fitted = np.array([not sensor.optional for sensor in sensors], dtype=bool)

    def check(self, view: View) -> Iterator[Verdict]:
        snapshot = view.snapshot
        self._fitted |= np.isfinite(snapshot.reported_c)
        if (snapshot.awake_s or 0) > LONGEST_PERIOD_S:
            text = "No usable temperature from sensor {}. It is not fitted, or its wire is open."
            lost = self._fitted & np.isnan(snapshot.sensors_c)
            verdict = about_cells("temperature_missing", text, lost)
            yield verdict._replace(evidence={"sensors": int(lost.sum())}, cell=None)


def cell_sum(view: View) -> Iterator[Verdict]:
    """Each cell is compared with the pack voltage of its own moment, once it was read twice."""
    if view.snapshot.basis != "cells" or not view.snapshot.awake_s:
        return
    fitted = view.snapshot.fitted
    apart = math.nan
    cell_v = view.seen.cell_v[fitted]
    pack_v = view.seen.paired_pack_v[fitted]
    is_comparable = np.isfinite(view.seen.interval_s[fitted])
    is_comparable &= pack_v > 0.25 * view.series * cell_v
    if len(cell_v) and is_comparable.all():
        apart = float((cell_v / pack_v).mean()) * view.series - 1
    yield Verdict(
        "cell_sum_mismatch",
        with_hysteresis(abs(apart) > _MISMATCH_STARTS, abs(apart) < _MISMATCH_ENDS),
        f"The sum of the cells is {apart:+.1%} off the pack voltage. Check the cell count and the "
        "scales.",
        {"difference_pct": round(100 * apart, 1)},
    )
