"""Which model the filters run under: the configured one, a learned one, or a better explanation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gateway.core.checks import remedies
from gateway.core.checks.sensors import restart_findings
from gateway.core.estimation.bar_delta import BarDelta
from gateway.core.estimation.ffrls import Identifier
from gateway.core.estimation.mean_filter import MeanState, MeanStep
from gateway.core.estimation.mean_states import LOG_FADE
from gateway.core.estimation.state import FilterState
from gateway.core.estimation.tuning import Tuning
from gateway.core.model.prior import Setup
from gateway.core.model.size import is_another_size
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.description import PackDescription
from gateway.core.values.estimate import NO_DRIFT, Estimate
from gateway.core.values.findings import Finding, Verdict
from gateway.core.values.interval import Interval

_LIBRARY_SIZE_SIGMA = 0.25
_UNSEEN_SHARE = 0.2


class Change(NamedTuple):
    under: BarDelta
    filters: FilterState
    findings: Sequence[Finding] = ()
    is_another_pack: bool = False
    """What was seen before says nothing of the pack as it now is."""


class Models(NamedTuple):
    pack: PackDescription
    tuning: Tuning
    identifier: type[Identifier]

    def filter_for(self, setup: Setup, learned: UncertainModel | None = None) -> BarDelta:
        prior = self.pack.prior(setup)
        return BarDelta(self.pack, prior, learned or prior.model, self.tuning, self.identifier)

    def adopted(
        self,
        old: BarDelta,
        state: FilterState,
        model: UncertainModel,
        mean: MeanState,
        since: Sequence[Interval[float]],
    ) -> Change:
        setup = state.setup
        size = model.cell.capacity_ah / self.pack.model.capacity_ah
        if setup.size != 1 or is_another_size(size):
            setup = setup._replace(size=size)
            # With no nameplate, only the library says what lies below the range that was seen.
            empty, full = model.axis_sigma
            empty = math.hypot(empty, _UNSEEN_SHARE * model.seen_soc[0])
            model = replace(model, axis_sigma=(empty, full))
        new = self.filter_for(setup, model)
        for interval in since:
            mean, _ = new.mean_filter.step(mean, interval)
        state = new.carried_over(state, old.model.cell.capacity_ah, mean)
        return Change(new, state, [_model_updated(model, new.estimate(state))])

    def reviewed(self, under: BarDelta, state: FilterState, step: MeanStep | None) -> Change:
        """After each interval: a better explanation, if there is one, and the verdicts."""
        if step is None or state.mean.summary is None:
            return Change(under, state)
        share = math.exp(-state.mean.summary.mean.item(LOG_FADE))
        change = Change(under, state)
        if setup := self._other_setup(under, state, step.interval):
            new = self.filter_for(setup)
            change = Change(new, new.first(state.time_s), is_another_pack=True)
        elif _has_resized(under, state, share):
            change = self._resized(under, state, share)
        capacity_ah = share * under.model.cell.capacity_ah
        findings = [*change.findings]
        if step.contradicted:
            findings += restart_findings(state.cells.known, state.cells.known & False)
        findings += state.fit.verdict(), change.filters.separation.verdict()
        findings.append(remedies.of_charge_gain(change.under.model))
        findings += remedies.of_settings(self.pack, change.filters.setup, capacity_ah)
        return change._replace(findings=findings)

    def _other_setup(
        self, under: BarDelta, state: FilterState, interval: Interval[float]
    ) -> Setup | None:
        """The chemistry or the number of cells that the readings have shown, if it is another."""
        curves = under.model.curves
        if state.fit.rival_has_won(interval.voltage_v, curves[0]):
            rival = curves[under.mean_filter.curve_odds(state.mean.hypotheses).argmax()]
            series = under.prior.series + rival.series
            series = 0 if series == self.pack.stated_series else series
            return Setup(rival.chemistry or state.setup.chemistry, series)
        is_refuted = state.choice.refutes_lfp and curves[state.likeliest_curve].has_plateau
        return Setup("generic-nmc") if is_refuted and under.composer.is_guessing else None

    def _resized(self, old: BarDelta, state: FilterState, share: float) -> Change:
        assert state.mean.summary is not None
        setup = state.setup._replace(size=state.setup.size * share)
        mean = old.mean_filter.resized(state.mean, share)
        old_ah = old.model.cell.capacity_ah
        if old.model.source != "learned":
            new = self.filter_for(setup)
            return Change(new, new.carried_over(state, old_ah, mean))
        sigma = math.sqrt(state.mean.summary.covariance.item(LOG_FADE, LOG_FADE, 0))
        learned = old.model.scaled(share, max(sigma, old.model.capacity_sigma / 2))
        new = self.filter_for(setup, learned)
        verdict = remedies.of_capacity_change(self.pack, old_ah, share * old_ah)
        return Change(new, new.carried_over(state, old_ah, mean), [verdict], is_another_pack=True)


def _has_resized(under: BarDelta, state: FilterState, share: float) -> bool:
    """The learner corrects a young model itself. A library curve is too rough for small steps."""
    if not state.fit.capacity_has_stepped:
        return False
    if under.model.source == "library":
        return is_another_size(share, _LIBRARY_SIZE_SIGMA)
    return under.model.source == "file" or under.composer.is_established(state)


def _model_updated(model: UncertainModel, estimate: Estimate) -> Verdict:
    """The capacity is the string's, as in `state`."""
    capacity_ah = estimate.ends.pack_after(NO_DRIFT).capacity_ah
    sigma_ah = estimate.string_capacity_sigma_ah
    low, high = model.seen_soc
    text = (
        f"A better cell model was learned, from {100 * low:.0f} to {100 * high:.0f} % SoC: "
        f"{capacity_ah:.4g} ± {float(f'{1.96 * sigma_ah:.2g}'):g} Ah."
    )
    evidence = {
        "capacity_ah": round(capacity_ah, 3),
        "capacity_sigma_ah": round(sigma_ah, 3),
        "offset_a": round(model.offset_a, 3),
        "voltage_error_v": round(model.error_v, 4),
    }
    return Verdict("model_updated", "once", text, evidence)
