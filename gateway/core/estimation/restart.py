"""The estimator over a restart: what is kept of it, and how it goes on under today's config."""

import math
from typing import NamedTuple

from gateway.core.checks.sensors import SensorChecks
from gateway.core.estimation import rewind
from gateway.core.estimation.bar_delta import BarDelta
from gateway.core.estimation.cell_filter import CellState
from gateway.core.estimation.clock import OwnClock
from gateway.core.estimation.models import Models
from gateway.core.estimation.pack import PackEstimator
from gateway.core.estimation.rewind import Earlier, KeptBlock
from gateway.core.estimation.state import FilterState, Hindsight
from gateway.core.model.prior import Setup
from gateway.core.model.size import has_stepped, is_another_size
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.description import PackDescription
from gateway.core.values.part import branched
from gateway.core.values.sample import Sample
from gateway.core.values.timing import LONG_SILENCE_S


class KeptEstimator(NamedTuple):
    filters: FilterState
    checks: SensorChecks | None = None
    heard_s: float = -math.inf
    awake_s: float = 0.0
    model_print: float = math.nan
    """The filters' state means something only under the model that has this fingerprint."""
    series: int = 0
    """As configured, where the pack's voltage is divided by it."""
    rated_ah: float = math.nan
    """Likewise."""

    def of_mean_cell(self, cells: CellState) -> "KeptEstimator":
        """For the same battery, seen by other sensors. These are the cells that they give."""
        filters = self.filters
        cells = cells._replace(stepped=filters.averager.total, sums=0 * cells.sums)
        hindsight = Hindsight.none(len(cells.known))._replace(
            mean=filters.hindsight.mean, revised_s=filters.hindsight.revised_s
        )
        filters = filters._replace(cells=cells, hindsight=hindsight)
        return self._replace(filters=filters, checks=None)


class EarlierStates(NamedTuple):
    """Those that a rewind can go back to. They are large, and not needed to resume."""

    states: list[FilterState]
    model_print: float
    blocks: tuple[KeptBlock, ...] = ()


def kept(estimator: PackEstimator) -> KeptEstimator:
    pack = estimator.models.pack
    return KeptEstimator(
        estimator.under.with_block_ended(estimator.filters).slimmed(),
        estimator.checks,
        estimator.clock.heard_s,
        estimator.clock.awake_s,
        estimator.under.model.fingerprint,
        pack.stated_series,
        pack.model.capacity_ah,
    )


def kept_earlier(estimator: PackEstimator) -> EarlierStates:
    states = [each.filters for each in estimator.earlier if each.under is estimator.under]
    return EarlierStates(states, estimator.under.model.fingerprint, estimator.blocks)


def suits(pack: PackDescription, stored: KeptEstimator) -> bool:
    """False if it was made under another number of cells."""
    stated = pack.stated_series
    return not (stated and stored.series) or stated in (stored.series, stored.filters.setup.series)


def filter_for(
    models: Models, stored: KeptEstimator | None, learned: tuple[UncertainModel, str] | None
) -> BarDelta:
    """With the learned model if the config admits it. What the config now says is no doubt."""
    setup = stored.filters.setup if stored else Setup()
    if setup.series == models.pack.stated_series:
        setup = setup._replace(series=0)
    if stored and setup.size != 1 and (share := correction(models.pack, stored)) != 1:
        size = setup.size / share
        setup = setup._replace(size=size if is_another_size(size) else 1.0)
    is_admitted = learned and models.pack.prior(setup).admits(*learned)
    return models.filter_for(setup, learned[0] if learned and is_admitted else None)


def resumed(
    models: Models,
    under: BarDelta,
    stored: KeptEstimator | None,
    earlier: EarlierStates | None,
    away_s: float,
) -> PackEstimator:
    if stored is None:
        filters = under.first(math.nan)
        return PackEstimator(models, under, filters, under.estimate(filters))
    share = correction(models.pack, stored)
    filters = _under_todays_model(under, stored, share)
    # The checks measure the current in capacities.
    checks = branched(stored.checks) if stored.checks and not has_stepped(share) else SensorChecks()
    clock = OwnClock(stored.heard_s, stored.awake_s)
    estimator = PackEstimator(models, under, filters, under.estimate(filters), checks, clock)
    if (
        earlier
        and share == 1
        and earlier.model_print == stored.model_print == under.model.fingerprint
    ):
        estimator.earlier = tuple(
            Earlier(each, under)
            for each in earlier.states
            if 0 < filters.time_s - each.time_s < rewind.SPAN_S
        )
        estimator.blocks = tuple(each for each in earlier.blocks if each.time_s <= filters.time_s)
    estimator.keep()
    away = _while_away(models, stored, away_s)
    estimator.filters = under.replayed(filters, filters.time_s + away_s, away)
    estimator.estimate = under.estimate(estimator.filters)
    return estimator


def correction(pack: PackDescription, stored: KeptEstimator) -> float:
    """The configured capacity, over what it was."""
    share = pack.model.capacity_ah / stored.rated_ah
    return share if abs(share - 1) > 1e-5 else 1.0


def _under_todays_model(under: BarDelta, stored: KeptEstimator, share: float) -> FilterState:
    filters = stored.filters
    summary = filters.mean.summary
    if summary is None:
        return under.first(filters.time_s)
    capacity_ah = under.model.cell.capacity_ah
    is_learned = under.model.source == "learned"
    if stored.model_print == under.model.fingerprint and (is_learned or share == 1):
        filters = under.started(filters)
    else:
        sigma = math.sqrt(summary.covariance.item(0))
        mean = under.mean_filter.starting_at(summary.mean.item(0), sigma)
        filters = under.carried_over(filters, capacity_ah, mean)
    if (
        is_learned
        and has_stepped(share)
        and is_another_size(capacity_ah / under.pack.model.capacity_ah)
    ):
        # The owner may be telling of a string that was added or removed. The readings decide.
        hypotheses = under.mean_filter.policy.with_resized(filters.mean.hypotheses, 1.0)
        filters = filters._replace(mean=filters.mean.believing(hypotheses.normalised()))
    return filters


def _while_away(models: Models, stored: KeptEstimator, away_s: float) -> Sample:
    """Over a short restart, the pack went on as it was."""
    pack = models.pack
    sample = Sample.asleep(pack.cell_count, away_s)
    if stored.filters.time_s + away_s - stored.heard_s > LONG_SILENCE_S:
        return sample
    sample = sample._replace(asleep_s=0 * sample.asleep_s)
    averager = stored.filters.averager
    if away_s <= 2 * pack.period_s and not averager.load.lost_s:
        return sample.with_mean_current(averager.current_a, 1.0)
    return sample.without_current(pack.model.capacity_ah)
