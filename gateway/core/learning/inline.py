"""Runs the learner for a replay: at once, so that the result is repeatable."""

from concurrent.futures import Future

from gateway.core.learning.request import FitFailure, FitRequest, FitResult, logged


def fit_at_once(request: FitRequest) -> "Future[FitResult | FitFailure]":
    # SciPy is slow to load, and a short log never needs it.
    from gateway.core.learning.learner import try_to_learn

    done: Future[FitResult | FitFailure] = Future()
    done.set_result(logged(try_to_learn(request)))
    return done
