"""Runs `summarise` for each battery. A worker that dies costs at most its own battery's row."""

import logging
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, as_completed
from contextlib import closing, contextmanager
from importlib import import_module

from pebble import ProcessPool

from gateway.app.cli.choices import Choices
from gateway.app.fleet.batteries import Battery
from gateway.app.fleet.summary import Summary, summarise
from gateway.core.errors import InputError, lacking

log = logging.getLogger(__name__)

Submit = Callable[[Battery, Choices], Future[Summary]]
_CONNECT_S = 10
_TRIES = 2


def summaries(batteries: Sequence[Battery], choices: Choices, submit: Submit) -> Iterator[Summary]:
    """In the order in which they finish."""
    for tries_left in reversed(range(_TRIES)):
        running = {submit(battery, choices): battery for battery in batteries}
        batteries = []
        for future in as_completed(running):
            battery = running.pop(future)
            if (error := future.exception()) is None:
                yield future.result()
            elif tries_left:
                batteries.append(battery)
            else:
                log.error("a battery failed", extra={"battery": battery.name}, exc_info=error)
                yield Summary.of_failure(battery.name, f"Its worker failed: {error!r}.")


@contextmanager
def on_cores(count: int) -> Iterator[Submit]:
    # Forked workers share what is loaded by now.
    for module in ("gateway.app.cli.history_run", "gateway.core.learning.learner"):
        import_module(module)
    pool = ProcessPool(count, context=multiprocessing.get_context())
    try:
        yield lambda *arguments: pool.schedule(summarise, [*arguments])
    finally:
        pool.stop()  # type: ignore[no-untyped-call]
        pool.join()


@contextmanager
def on_cluster(scheduler: str) -> Iterator[Submit]:
    try:
        from distributed import Client
    except ImportError:
        raise lacking("--scheduler", "dask[distributed]") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_S)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: {error}. Check the address, and that it runs.") from None
    with closing(client):
        executor = client.get_executor(pure=False)
        yield lambda *arguments: executor.submit(summarise, *arguments)
