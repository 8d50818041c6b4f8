"""What passes between the scheduler and the worker that fits a model."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from gateway.core.arrays import Floats
from gateway.core.estimation.mean_filter import MeanState
from gateway.core.estimation.tuning import Tuning
from gateway.core.model.chemistry import Family
from gateway.core.model.uncertain_model import UncertainModel

log = logging.getLogger(__name__)


class FitRequest(NamedTuple):
    intervals: Floats
    """(interval, field of `Interval`), oldest first."""
    new_count: int
    """How many of the last ones the model in use was not fitted on."""
    base: UncertainModel
    """The prior's. Every fit starts from it, so that no error is handed down."""
    families: list[Family]
    """Likeliest first."""
    in_use: UncertainModel
    capacity_ah: float
    """As now estimated."""
    tuning: Tuning


class FitResult(NamedTuple):
    model: UncertainModel
    is_better: bool
    """Than the model in use, on intervals that neither was fitted on."""
    mean: MeanState
    """The new model's mean filter, at the request's last interval."""


class FitFailure(NamedTuple):
    reason: str
    is_numerical: bool = False
    """The intervals defeated the fit. Otherwise the machine had too little time or memory."""
    traceback: str = ""
    """Given for a fault in the program."""


Worker = Callable[[FitRequest], "Future[FitResult | FitFailure]"]


def logged(result: FitResult | FitFailure) -> FitResult | FitFailure:
    if isinstance(result, FitFailure):
        trace = {"exception": result.traceback} if result.traceback else {}
        log.warning(
            "a fit failed; the model in use stays", extra={"reason": result.reason, **trace}
        )
    return result
