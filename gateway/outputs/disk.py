"""Work for the one thread that touches the disk. SD cards stall, and nothing else may wait."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

log = logging.getLogger(__name__)

Result = TypeVar("Result")


def on_disk(
    disk: Executor, function: Callable[..., Result], *arguments: Any
) -> asyncio.Future[Result]:
    return asyncio.wrap_future(disk.submit(function, *arguments))


def in_background(disk: Executor, function: Callable[..., object], *arguments: Any) -> None:
    """For work whose result no one asks for, so that its exception would go unseen."""

    def logged() -> None:
        try:
            function(*arguments)
        except Exception:
            log.exception("work on the disk failed")

    disk.submit(logged)
