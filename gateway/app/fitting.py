"""Runs the learner for the daemon, in a process of low priority."""

import os
import signal
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from importlib import import_module

from pebble import ProcessExpired

from gateway.app.spawning import spawn
from gateway.core.learning.request import FitFailure, FitRequest, FitResult, logged

_MOST_CPU_S = 900.0
"""A fit takes seconds on a PC. This leaves room for a machine that is a hundred times slower."""
_LONGEST_S = 4 * _MOST_CPU_S

Fit = Callable[[FitRequest], FitResult | FitFailure]


def fit_gently(request: FitRequest) -> FitResult | FitFailure:
    """Only this process loads the learner, and SciPy with it."""
    os.nice(19)
    signal.setitimer(signal.ITIMER_PROF, _MOST_CPU_S)
    fit: Fit = import_module("gateway.core.learning.learner").try_to_learn
    return fit(request)


class WorkerProcess:
    """A short-lived process for each fit. One runs at a time, whatever the number of packs."""

    def __init__(self, fit: Fit = fit_gently, longest_s: float = _LONGEST_S) -> None:
        self._fit = fit
        self._longest_s = longest_s
        self._queue = ThreadPoolExecutor(1, "learner")
        self._running: Future[FitResult | FitFailure] = Future()
        self._closed = False

    def __call__(self, request: FitRequest) -> "Future[FitResult | FitFailure]":
        return self._queue.submit(self._run, request)

    def close(self) -> None:
        self._closed = True
        self._running.cancel()
        self._queue.shutdown()

    def _run(self, request: FitRequest) -> FitResult | FitFailure:
        try:
            if not self._closed:
                self._running = spawn(self._fit, request, self._longest_s)
            if self._closed:  # It may have been closed while the process was starting.
                self._running.cancel()
            return logged(self._running.result())
        except CancelledError:
            return FitFailure("the gateway is stopping")
        except TimeoutError:
            return logged(FitFailure("it took too long"))
        except ProcessExpired as ended:
            is_slow = ended.exitcode == -signal.SIGPROF
            return logged(FitFailure("it took too long" if is_slow else f"exit {ended.exitcode}"))
        except (OSError, MemoryError, ImportError) as error:
            return logged(FitFailure(repr(error)))
