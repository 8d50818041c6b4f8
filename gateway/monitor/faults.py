"""Checks of the bus and its sensors. Each takes a view and yields verdicts."""

import math
from collections.abc import Iterator

import numpy as np

from gateway.monitor.view import View
from gateway.values.findings import Verdict, about_cells, with_hysteresis

_MISMATCH_STARTS, _MISMATCH_ENDS, _MISMATCH_DELAY_S = 0.03, 0.02, 10.0


def silence(view: View) -> Iterator[Verdict]:
    is_silent = view.snapshot.awake_s is None
    yield Verdict("bus_silent", is_silent, "No frames are arriving from this pack.")


def restarts(view: View) -> Iterator[Verdict]:
    if view.estimate.diverged.any():
        text = "The filter went non-finite and was restarted: cell {}."
        yield about_cells("filter_restarted", text, view.estimate.diverged)._replace(holds="once")
    if view.estimate.contradicted.any():
        text = "The voltage contradicts the SoC held, which was dropped: cell {}."
        yield about_cells("soc_restarted", text, view.estimate.contradicted)._replace(holds="once")


def missing_readings(view: View) -> Iterator[Verdict]:
    """After the bus wakes, each signal is given its timeout to appear."""
    snapshot = view.snapshot
    if not snapshot.awake_s:
        return
    holds = with_hysteresis(snapshot.current_lost, not math.isnan(snapshot.current_a))
    yield Verdict("current_missing", holds, "No usable current: SoC follows the voltage alone.")
    verdict = about_cells("voltage_missing", "No usable voltage for cell {}.", view.unread)
    if not verdict.holds or snapshot.awake_s > view.voltages.timeout_s:
        yield verdict


def cell_sum(view: View) -> Iterator[Verdict]:
    """Each cell is compared with the pack voltage of its own moment, once it was read twice."""
    if view.snapshot.basis != "cells" or not view.snapshot.awake_s:
        return
    fitted, apart = view.snapshot.fitted, math.nan
    cell_v, pack_v = view.cell_v[fitted], view.voltages.paired_pack_v[fitted]
    is_comparable = np.isfinite(view.voltages.interval_s[fitted])
    is_comparable &= pack_v > 0.25 * view.series * cell_v
    if len(cell_v) and is_comparable.all():
        apart = float((cell_v / pack_v).mean()) * view.series - 1
    yield Verdict(
        "cell_sum_mismatch",
        with_hysteresis(abs(apart) > _MISMATCH_STARTS, abs(apart) < _MISMATCH_ENDS),
        f"The sum of the cells is {apart:+.1%} off the pack voltage. Check the cell count and the "
        "scales.",
        {"difference_pct": round(100 * apart, 1)},
        start_after_s=_MISMATCH_DELAY_S,
    )
