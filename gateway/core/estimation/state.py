"""The estimator's one state, the earlier ones that it can go back to, and their stored form."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.checks.chemistry_choice import ChemistryChoice
from gateway.core.checks.model_fit import FitTest
from gateway.core.checks.sensors import SensorChecks
from gateway.core.estimation import cell_filter
from gateway.core.estimation.averaging import Averager, Count, Load
from gateway.core.estimation.cell_filter import CellState
from gateway.core.estimation.gaussian_sum import GaussianSum
from gateway.core.estimation.kalman import SOC, Gaussian, times
from gateway.core.estimation.mean_filter import MeanFilter, MeanState
from gateway.core.estimation.mean_states import LOG_FADE, LOG_R, OFFSET, SUMMARY
from gateway.core.estimation.smoother import Points
from gateway.core.model.prior import Setup
from gateway.lab.papers import dynamics
from gateway.lab.papers.start import Priors

_MOST_STORED_HYPOTHESES = 96
_LEAST_STORED_LOG_WEIGHT = -12.0


class Hindsight(NamedTuple):
    """The smoother's points, and when its next ones and its passes are due."""

    mean: Points
    """Of the last three days. Those of the open window lie closer together."""
    cells: Points
    """Of the open window."""
    window_opened_s: float = math.nan
    window_closes_s: float = math.nan
    revised_s: float = math.inf

    @classmethod
    def none(cls, cell_count: int) -> "Hindsight":
        return cls(Points.none(SUMMARY, 1), Points.none(cell_filter.STATE_SIZE, cell_count))


class FilterState(NamedTuple):
    """All that the filters know at one moment. It is never changed, so keeping it costs nothing."""

    time_s: float
    averager: Averager
    mean: MeanState
    cells: CellState
    hindsight: Hindsight
    fit: FitTest = FitTest()
    choice: ChemistryChoice = ChemistryChoice()
    setup: Setup = Setup()
    is_full: bool = False
    """The end of a charge has been reported, and the pack has not been drawn on since."""

    def stored(self) -> "FilterState":
        """Without the unlikely hypotheses and the open window, so that a checkpoint is small."""
        hypotheses = self.mean.hypotheses
        if self.mean.summary is not None:
            likeliest = hypotheses.log_weight.argsort()[-_MOST_STORED_HYPOTHESES:]
            hypotheses = hypotheses.select(np.sort(likeliest))
            hypotheses = hypotheses.select(hypotheses.log_weight > _LEAST_STORED_LOG_WEIGHT)
        # Rounding leaves them a little askew, and a symmetric one takes half the room.
        covariance = (hypotheses.covariance + hypotheses.covariance.swapaxes(0, 1)) / 2
        hypotheses = hypotheses._replace(covariance=covariance)
        hindsight = Hindsight.none(len(self.cells.known))
        return self._replace(
            mean=self.mean._replace(hypotheses=hypotheses),
            hindsight=hindsight._replace(
                mean=self.hindsight.mean, revised_s=self.hindsight.revised_s
            ),
        )


@dataclass
class EstimatorState:
    """Times are on the estimator's own clock, which runs on over restarts."""

    filters: FilterState
    checks: SensorChecks = field(default_factory=SensorChecks)
    """A rewind leaves these be: they are what found the fault."""
    heard_s: float = -math.inf
    """When the pack last talked, and how long it had been talking by then."""
    awake_s: float = 0.0
    model_print: float = math.nan
    """The filters' state means something only under the model that has this fingerprint."""
    series: int = 0
    """As configured, where the pack's voltage is divided by it."""


class EarlierStates(NamedTuple):
    states: list[FilterState]
    model_print: float


def thinned(times_s: list[float], now_s: float, most: int) -> int | None:
    """Which of some earlier times to drop, if any, so that their ages are spaced geometrically."""
    if len(times_s) <= most:
        return None
    ages_s = [now_s - time_s + 1 for time_s in times_s]
    return min(range(1, len(ages_s) - 1), key=lambda n: ages_s[n - 1] / ages_s[n + 1])


def migrated(
    arrays: Mapping[str, Floats], first: FilterState, mean_filter: MeanFilter
) -> FilterState:
    """From the checkpoints of earlier releases, which had one whole EKF for each cell.

    Those of the second release also have the mean filter, under names that begin `tracker_`.
    """
    known, model = arrays["started"].astype(bool), mean_filter.model
    state, covariance = arrays["state"], arrays["covariance"]
    if not known.any():
        return first
    difference, has_tracker = first.cells.difference, "tracker_rows" in arrays
    if has_tracker:
        own = [SOC, dynamics.FADE, dynamics.BIAS]
        difference = difference._replace(covariance=covariance[np.ix_(own, own)])
    else:
        state, covariance = _as_published(arrays, mean_filter)
    rows = np.array([state[SOC], np.log1p(state[dynamics.FADE]), state[dynamics.OFFSET]])
    median = np.median(rows[:, known], axis=1)
    apart = (rows - median[:, None]) * known * [[1], [1], [0]]
    cells = first.cells._replace(
        known=known,
        difference=difference._replace(mean=apart),
        ffrls={name: a for name, a in arrays.items() if name.startswith(("ffrls_", "thevenin_"))},
        mean_soc=median.item(SOC),
    )
    mean = mean_filter.starting_at(median.item(SOC), np.median(covariance[SOC, SOC, known]) ** 0.5)
    hypotheses, averager = mean.hypotheses, first.averager
    if not has_tracker:
        hypotheses.mean[LOG_FADE : OFFSET + 1, ::2] = median[1:, None]
    elif arrays.get("tracker_model") == model.fingerprint:
        hypotheses = GaussianSum(
            arrays["tracker_kind"].astype(np.intp) // 2,
            arrays["tracker_kind"] % 2 == 1,
            arrays["tracker_log_weight"],
            arrays["tracker_state"].T.copy(),
            arrays["tracker_covariance"].transpose(1, 2, 0),
        ).normalised()
        hypotheses.mean[LOG_R] = np.log1p(hypotheses.mean[LOG_R])
        *count, unread_s, fast_a, middle_a, slow_a, usual_a, net_a, sigma_a = arrays[
            "tracker_rows"
        ].tolist()
        load = Load((fast_a, middle_a, slow_a), sigma_a, usual_a, net_a)
        averager = Averager(load, total=Count(*count), unread_s=unread_s)
    mean = MeanState(hypotheses, hypotheses.moments(SUMMARY))
    is_full = bool(arrays.get("tracker_full", np.zeros(1))[0])
    return first._replace(averager=averager, mean=mean, cells=cells, is_full=is_full)


def _as_published(arrays: Mapping[str, Floats], mean_filter: MeanFilter) -> Gaussian:
    """The first release published a mix of wide and narrow priors, and stored the wide one."""
    belief, uncertainty = (
        Gaussian(arrays["state"], arrays["covariance"]),
        mean_filter.model.cell.uncertainty,
    )
    priors = Priors(uncertainty, dynamics.Options(series=True), learns=True)
    change = arrays.get("ffrls_theta", 0 * belief.mean)[0]
    adjoint = priors.adjoint(belief, change, arrays["started"] > 0)
    coupling = belief.covariance[:, dynamics.OFFSET :]
    covariance = belief.covariance - np.einsum(
        "ijn,jkn,lkn->iln", coupling, adjoint.spread, coupling
    )
    covariance[SOC, SOC] += uncertainty.soc**2
    return Gaussian(belief.mean + times(coupling, adjoint.mean), covariance)
