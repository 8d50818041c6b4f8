"""Long work in a process of its own, which can be stopped."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from pebble import concurrent

Request = TypeVar("Request")
Result = TypeVar("Result")


def spawn(work: Callable[[Request], Result], request: Request, longest_s: float) -> Future[Result]:
    """A forked process would share the daemon's memory, locks and signal handlers."""
    # Pebble reads `context`, though its annotations call it `mp_context`.
    options: dict[str, Any] = {"context": multiprocessing.get_context("spawn")}
    future: Future[Result] = concurrent.process(timeout=longest_s, **options)(work)(request)
    return future
