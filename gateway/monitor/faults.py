"""Events about the bus and its sensors."""

import math
from functools import partial

import numpy as np

from gateway.arrays import some
from gateway.decoding.receiver import Receiver
from gateway.estimation.estimator import CellEstimator
from gateway.integrity.tally import Tally
from gateway.monitor.events import Events, Finding
from gateway.monitor.view import View

_BUS_OFF_S, _CLEAN_FOR_S = 60.0, 600.0
_MISMATCH_STARTS, _MISMATCH_ENDS = 0.03, 0.02


def _numbers(cells: list[int]) -> str:
    return ", ".join(str(cell + 1) for cell in cells[:8]) + (" and more" if len(cells) > 8 else "")


class FaultWatch:
    def __init__(self, receiver: Receiver, estimator: CellEstimator, events: Events) -> None:
        self._receiver, self._estimator, self._events = receiver, estimator, events
        self._faults_seen: dict[str, int] = {}

    def after_step(self, view: View, silent: bool) -> None:
        events, estimator = self._events, self._estimator
        events.watch(
            view.now_s,
            ("bus_silent", None),
            silent,
            not silent,
            lambda: Finding("No frames are arriving from this pack."),
        )
        for event, cells, text in (
            (
                "filter_restarted",
                estimator.diverged,
                "The filter went non-finite and was restarted",
            ),
            (
                "soc_restarted",
                estimator.contradicted,
                "The voltage contradicts the SoC held, which was dropped",
            ),
        ):
            if some(cells):
                found = np.flatnonzero(cells).tolist()
                events.once(
                    event,
                    Finding(f"{text}: cell {_numbers(found)}.", {"cells": len(found)}, found[0]),
                )

    def review(self, view: View, awake_s: float, heard_s: float) -> None:
        """The slower checks. `awake_s` is how long the bus has been talking.

        What has stopped is judged at `heard_s`, the newest frame: the whole bus may be going quiet.
        """
        receiver, aligner = self._receiver, self._receiver.aligner
        watch = partial(self._events.watch, view.now_s)
        receiver.review()
        off = view.now_s - receiver.bus_off_s < _BUS_OFF_S
        watch(
            ("bus_off", None),
            off,
            not off,
            lambda: Finding("The CAN controller went bus-off. Check bit rate and termination."),
        )
        for name, tally in receiver.tallies().items():
            if not (tally.missing or tally.corrupt):
                continue
            faults = tally.missing.total() + tally.corrupt.total()
            more = faults > self._faults_seen.get(name, 0)
            self._faults_seen[name] = faults
            describe = partial(_bad_frames, name, tally)
            watch(("bad_frames", name), more, not more, describe, 0, _CLEAN_FOR_S)
        if not awake_s:
            return
        for decoder in receiver.decoders:
            gone = decoder.sequence.overdue(heard_s)
            text = f"{decoder.name}, or a part of its sweep, has stopped arriving."
            watch(("message_missing", decoder.name), gone, not gone, partial(Finding, text))
        lost = not aligner.current.is_known(heard_s)
        watch(
            ("current_missing", None),
            lost and awake_s > aligner.current.timeout_s,
            not math.isnan(view.current_a),
            lambda: Finding("No usable current: SoC follows the voltage alone."),
        )
        unread = np.flatnonzero(aligner.fitted & np.isnan(view.cell_v)).tolist()
        watch(
            ("voltage_missing", None),
            bool(unread) and awake_s > aligner.timeout_s,
            not unread,
            lambda: Finding(
                f"No usable voltage for cell {_numbers(unread)}.", {"cells": len(unread)}, unread[0]
            ),
        )
        frozen = np.flatnonzero(aligner.frozen_cells.frozen).tolist()
        watch(
            ("voltage_frozen", None),
            bool(frozen),
            not frozen,
            lambda: Finding(
                f"The voltage of cell {_numbers(frozen)} ignores the load.",
                {"cells": len(frozen)},
                frozen[0],
            ),
        )
        if receiver.mapping.basis == "cells":
            apart = aligner.sum_mismatch(view.now_s, receiver.series)
            watch(
                ("cell_sum_mismatch", None),
                abs(apart) > _MISMATCH_STARTS,
                abs(apart) < _MISMATCH_ENDS,
                lambda: Finding(
                    f"The sum of the cells is {apart:+.1%} off the pack voltage. Check the cell "
                    "count and the scales.",
                    {"difference_pct": round(100 * apart, 1)},
                ),
                10.0,
            )


def _bad_frames(name: str, tally: Tally) -> Finding:
    causes = tally.causes
    listed = ", ".join(f"{cause} {count}" for cause, count in causes.items())
    return Finding(f"Missing or corrupt frames of {name} ({listed}).", dict(causes))
