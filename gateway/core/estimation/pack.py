"""The estimate stage: a snapshot in, a step out. It checks, rewinds, filters and reviews."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gateway.core.checks.sensors import SensorChecks, restart_findings
from gateway.core.estimation import hindsight, rewind
from gateway.core.estimation.bar_delta import BarDelta, Outcome
from gateway.core.estimation.clock import OwnClock
from gateway.core.estimation.ffrls import DifferenceFfrls, Identifier
from gateway.core.estimation.mean_filter import MeanState
from gateway.core.estimation.models import Change, Models
from gateway.core.estimation.rewind import Earlier, KeptBlock
from gateway.core.estimation.state import FilterState
from gateway.core.estimation.tuning import Tuning
from gateway.core.model.prior import Setup
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import Estimate, Smoothed, Step
from gateway.core.values.findings import Finding, Onset, Verdict
from gateway.core.values.interval import Interval
from gateway.core.values.part import Part
from gateway.core.values.sample import Sample
from gateway.core.values.snapshot import Snapshot


@dataclass
class PackEstimator(Part):
    """Times are on its own clock, which runs on over restarts."""

    models: Models
    under: BarDelta
    """The filter for the model in use."""
    filters: FilterState
    estimate: Estimate
    """As composed at the last block's end."""
    checks: SensorChecks = field(default_factory=SensorChecks)
    """A rewind leaves these be: they are what found the fault."""
    clock: OwnClock = field(default_factory=OwnClock)
    earlier: tuple[Earlier, ...] = ()
    blocks: tuple[KeptBlock, ...] = ()
    findings: list[Finding] = field(default_factory=list)
    """Those that the next step hands on; likewise the next."""
    rewound_to_s: float | None = None

    @classmethod
    def first(
        cls,
        pack: PackDescription,
        tuning: Tuning | None = None,
        identifier: type[Identifier] | None = None,
    ) -> "PackEstimator":
        usual = Identifier if pack.estimator.ffrls == "off" else DifferenceFfrls
        models = Models(pack, tuning or Tuning(), identifier or usual)
        under = models.filter_for(Setup())
        filters = under.first(math.nan)
        return cls(models, under, filters, under.estimate(filters))

    def take(self, snapshot: Snapshot) -> Step:
        """Check the sensors, rewind if one has lied, and step the filters."""
        own = self.clock.as_own(snapshot, self.filters)
        own, sample, findings, onset = self.checks.run(self.models.pack, own, self.estimate)
        if onset is not None:
            self._rewind(onset)
        age_s = 0.0
        if not math.isnan(own.reported_v.item(0)):
            age_s = min(own.time_s - own.read_s.item(0), own.sample.elapsed_s.item(0))
        outcome = self.step(own.time_s, sample, age_s)
        unread_as = age_s * self.filters.averager.current_a
        step = Step(
            own,
            self.estimate,
            findings + self.findings,
            self.under.composer.drift(self.filters, self.estimate, unread_as),
            outcome.mean and outcome.mean.interval,
            outcome.windows,
            outcome.revised,
            self.rewound_to_s,
        )
        self.findings = []
        self.rewound_to_s = None
        return self.clock.as_given(step, snapshot)

    def step(self, time_s: float, sample: Sample, age_s: float = 0.0) -> Outcome:
        """The filters alone. A step that fails numerically is taken back, and its block lost."""
        if math.isnan(self.filters.time_s):
            self.filters = self.filters._replace(time_s=time_s - sample.elapsed_s.max())
        before = self.filters
        if not self.earlier:
            self.keep()
        try:
            return self._stepped(time_s, sample, age_s)
        except (ArithmeticError, IndexError, ValueError):  # A NaN may be made into an index.
            logging.getLogger(__name__).exception("a step of %s failed", self.models.pack.name)
        self.findings += restart_findings(np.zeros(1, bool), np.ones_like(before.cells.known))
        self.filters = before._replace(time_s=time_s)
        self.blocks = tuple(block._replace(readings=None) for block in self.blocks)
        began_s = self.blocks[-1].time_s if self.blocks else -math.inf
        self._rewind(Onset(math.nextafter(began_s, math.inf), of_voltages=True, of_current=True))
        return Outcome()

    @property
    def present(self) -> Estimate:
        return self.estimate.after(self.under.composer.drift(self.filters, self.estimate, 0.0))

    def finished(self, last: Step) -> Step:
        """The last step, with its block ended, the window that was still open and a long pass."""
        state = self.under.with_block_ended(self.filters)
        self.filters, windows = hindsight.finished(state, self.under.composer)
        before = last.present.mean
        self.estimate = self.under.estimate(self.filters)
        drift = self.under.composer.drift(self.filters, self.estimate, 0.0)
        if before and self.estimate.mean and not math.isnan(before.soc):
            unread_soc = before.soc - self.estimate.mean.soc
            drift = drift._replace(gained_ah=unread_soc * before.capacity_ah)
        return last._replace(
            estimate=self.estimate,
            drift=drift,
            windows=last.windows + tuple(map(self.clock.smoothed_as_given, windows)),
            revised=self.revised(),
        )

    def revised(self) -> Smoothed | None:
        found = hindsight.revised(self.filters, self.under.composer)
        return found and self.clock.smoothed_as_given(found)

    def adopt(
        self, model: UncertainModel, mean: MeanState, since: Sequence[Interval[float]]
    ) -> None:
        """Goes on with a learned model. `mean` is its state before the intervals `since`."""
        self._change(self.models.adopted(self.under, self.filters, model, mean, since))

    def note_failed_fit(self) -> None:
        self.filters = self.filters._replace(fit=self.filters.fit.after_failed_fit())

    def add_time_away(self, away_s: float) -> None:
        """The gateway turns out to have been off for so much longer, which widens the band."""
        averager = self.filters.averager
        longer = averager.passed(
            Sample.asleep(1, away_s), self.under.model.cell.capacity_ah, self.models.tuning
        )
        # The load has gone on since, so only the count's totals take the time.
        averager = averager._replace(total=longer.total, asleep_s=longer.asleep_s)
        self.filters = self.filters._replace(averager=averager)

    def keep(self) -> None:
        """The state as it is now becomes one that a rewind can go back to."""
        newest = Earlier(self.filters.slimmed(), self.under)
        self.earlier = rewind.with_newest(self.earlier, newest, rewind.MOST_STATES)

    def _stepped(self, time_s: float, sample: Sample, age_s: float) -> Outcome:
        was_full = self.filters.is_full
        with np.errstate(all="ignore"):
            self.filters, outcome = self.under.step(self.filters, time_s, sample, age_s)
            if not outcome.ends_block:
                return outcome
            self._change(self.models.reviewed(self.under, self.filters, outcome.mean))
        estimate = self.estimate
        if not math.isfinite(estimate.soc_sigma[estimate.known].sum()):
            raise FloatingPointError("the SoC is not finite")
        if self.filters.is_full and not was_full:
            self.findings.append(Verdict("full_charge", "once", "The pack is fully charged."))
        ended = KeptBlock.of(self.filters, sample)
        self.blocks = rewind.with_newest(self.blocks, ended, rewind.MOST_BLOCKS)
        if not self.earlier or time_s - self.earlier[-1].time_s >= rewind.SPACING_S:
            self.keep()
        return outcome

    def _change(self, change: Change) -> None:
        self.under = change.under
        self.filters = change.filters
        self.estimate = change.under.estimate(change.filters)
        self.findings += change.findings
        if change.is_another_pack:
            self.rewound_to_s = -math.inf
            self.earlier = ()

    def _rewind(self, onset: Onset) -> None:
        """To the last state before the onset, and from there to now without the false signal.

        That state is used up, so a fault that it already held is left behind the next time.
        """
        now = self.filters
        place = max(
            (n for n, each in enumerate(self.earlier) if each.time_s <= onset.time_s), default=0
        )
        then = Earlier(self.under.first(now.time_s), self.under)
        if self.earlier:
            then = self.earlier[place]
        blocks = (*self.blocks, KeptBlock(now.time_s, now.averager))
        self.earlier = self.earlier[:place]
        self.blocks = tuple(block for block in self.blocks if block.time_s <= then.time_s)
        self.under = then.under
        self.filters = self.under.started(then.filters)
        rated_ah = self.models.pack.model.capacity_ah
        with np.errstate(all="ignore"):
            for time_s, sample in rewind.replayed(then.filters, blocks, onset, rated_ah):
                self.filters = self.under.replayed(self.filters, time_s, sample)
                self.blocks += (KeptBlock.of(self.filters, sample),)
        self.estimate = self.under.estimate(self.filters)
        sound_s = (block.time_s for block in blocks if block.time_s < onset.time_s)
        self.rewound_to_s = max(then.time_s, *sound_s, -math.inf)
