"""The estimator's own clock. It runs on over a restart, whereas the pipeline's may begin anew."""

import math
from dataclasses import dataclass

from gateway.core.estimation.state import FilterState
from gateway.core.values.estimate import Smoothed, Step
from gateway.core.values.part import Part
from gateway.core.values.snapshot import Snapshot
from gateway.core.values.timing import LONG_SILENCE_S


@dataclass
class OwnClock(Part):
    heard_s: float = -math.inf
    """When the pack last talked, and how long it had been talking by then."""
    awake_s: float = 0.0
    offset_s: float = math.nan
    """This clock less the pipeline's. It is set at the first step."""
    awake_before_s: float = 0.0
    """The part of `awake_s` from before a short restart."""

    def as_own(self, snapshot: Snapshot, filters: FilterState) -> Snapshot:
        """On this clock, with a short restart as no gap, and with the count that was found."""
        if math.isnan(self.offset_s):
            began_s = snapshot.time_s - snapshot.sample.elapsed_s.max()
            self.offset_s = 0.0 if math.isnan(filters.time_s) else filters.time_s - float(began_s)
        if self.offset_s:
            snapshot = snapshot._replace(
                time_s=snapshot.time_s + self.offset_s, read_s=snapshot.read_s + self.offset_s
            )
        if filters.setup.series and snapshot.basis == "pack_voltage":
            snapshot = snapshot.divided_among(filters.setup.series)
        if snapshot.awake_s is None:
            self.awake_before_s = 0.0
            return snapshot
        silent_s = snapshot.time_s - snapshot.awake_s - self.heard_s
        self.heard_s = snapshot.time_s
        awake_s = snapshot.awake_s
        if snapshot.sample.after_gap and silent_s <= LONG_SILENCE_S:
            snapshot = snapshot._replace(sample=snapshot.sample._replace(after_gap=False))
            self.awake_before_s = self.awake_s + silent_s
        self.awake_s = awake_s + self.awake_before_s
        return snapshot._replace(awake_s=self.awake_s) if self.awake_before_s else snapshot

    def as_given(self, step: Step, given: Snapshot) -> Step:
        """On the pipeline's clock again."""
        if not (self.offset_s or self.awake_before_s):
            return step
        snapshot, _, _, _, interval, windows, revised, rewound_to_s = step
        return step._replace(
            snapshot=snapshot._replace(
                time_s=given.time_s, read_s=given.read_s, awake_s=given.awake_s
            ),
            interval=interval and interval._replace(time_s=interval.time_s - self.offset_s),
            windows=tuple(map(self.smoothed_as_given, windows)),
            revised=revised and self.smoothed_as_given(revised),
            rewound_to_s=None if rewound_to_s is None else rewound_to_s - self.offset_s,
        )

    def smoothed_as_given(self, smoothed: Smoothed) -> Smoothed:
        if math.isnan(self.offset_s):
            return smoothed
        return smoothed._replace(time_s=smoothed.time_s - self.offset_s)
