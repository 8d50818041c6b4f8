"""The log, on standard error.

structlog is loaded by the first entry: it is a fifth of the start, and most commands log nothing.
"""

import sys
from functools import cache
from typing import Any

_least_level = "info"


def set_level(least_level: str) -> None:
    global _least_level
    _least_level = least_level


def info(text: str, **facts: object) -> None:
    _logger(_least_level, sys.stderr).info(text, **facts)


def warning(text: str, **facts: object) -> None:
    _logger(_least_level, sys.stderr).warning(text, **facts)


def error(text: str, **facts: object) -> None:
    _logger(_least_level, sys.stderr).error(text, **facts)


@cache
def _logger(least_level: str, stream: Any) -> Any:
    import structlog

    return structlog.wrap_logger(
        structlog.PrintLogger(stream),
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(colors=stream.isatty(), pad_event_to=0),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(least_level),
    )
