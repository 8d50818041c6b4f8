"""The log, on standard error, as text or as JSON. An entry that cannot be written is dropped.

structlog is loaded by the first entry: it takes 80 ms, and most commands log nothing.
"""

import logging
import math
import os
import sys
import threading
import time
from collections.abc import MutableMapping
from contextlib import suppress
from functools import cache, partialmethod
from typing import Any, Literal, get_args

from gateway.core.log import LEVELS, LOGGER, Level, error

Format = Literal["text", "json"]
FORMATS: tuple[Format, ...] = get_args(Format)

_SYSLOG_PRIORITIES = {"debug": 7, "info": 6, "warning": 4, "error": 3}
# A library that is retried every second would say the same every second.
_REPEATED_AFTER_S = 600.0

_least_level: Level = "info"
_format: Format = "text"


def configure(level: Level = "info", format: Format = "text") -> None:
    """The libraries' own lines join the log from `warning` up, or all of them at `debug`."""
    global _least_level, _format
    _least_level = level
    _format = format
    logging.root.addHandler(_HANDLER)
    LOGGER.setLevel(level.upper())
    logging.root.setLevel("WARNING" if level == "info" else level.upper())


def catch_uncaught() -> None:
    """Python's warnings, and exceptions that end a thread or the process, go to the log too."""
    logging.captureWarnings(True)
    sys.excepthook = lambda _, fault, __: error("stopped by a fault", exc_info=fault)
    threading.excepthook = lambda ended: error("a thread failed", exc_info=ended.exc_value)


@cache
def _logger(format: Format) -> Any:
    import structlog
    from structlog import dev, processors

    rendering: list[Any]
    if format == "json":
        rendering = [
            processors.TimeStamper(fmt="iso", key="time"),
            processors.format_exc_info,
            processors.EventRenamer("message"),
            _without_nan,
            processors.JSONRenderer(),
        ]
    else:
        rendering = [
            _printable,
            processors.TimeStamper(fmt="%H:%M:%S", utc=False),
            # Rich's tracebacks would show local variables, and so passwords.
            dev.ConsoleRenderer(0, colors=False, exception_formatter=dev.plain_traceback),
        ]
    return structlog.wrap_logger(
        _Sink(), [processors.add_log_level, *rendering], structlog.BoundLogger
    )


def _printable(_: object, __: str, entry: MutableMapping[str, Any]) -> dict[str, Any]:
    """A name from a file or a bus must not break the line, or command the terminal."""
    return {
        key: repr(value)[1:-1] if isinstance(value, str) and not value.isprintable() else value
        for key, value in entry.items()
    }


def _without_nan(_: object, __: str, entry: MutableMapping[str, Any]) -> dict[str, Any]:
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in entry.items()
    }


class _Sink:
    """Where structlog writes. A full disk or a closed pipe must not stop the daemon."""

    def _write(self, level: Level, entry: str) -> None:
        with suppress(OSError, ValueError):
            if sys.stderr is not sys.__stderr__:
                print(entry, file=sys.stderr)
            elif sys.stderr is not None:
                prefix = f"<{_SYSLOG_PRIORITIES[level]}>" if _is_journal() else ""
                lines = "".join(f"{prefix}{line}\n" for line in entry.splitlines())
                # Past Python's buffer, which would keep a failed line and fail the exit with it.
                os.write(2, lines.encode(errors="replace"))

    debug = partialmethod(_write, "debug")
    info = partialmethod(_write, "info")
    warning = partialmethod(_write, "warning")
    error = partialmethod(_write, "error")


def _is_journal() -> bool:
    """systemd's journal files every line as `info`, unless it begins with its priority."""
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _Handler(logging.Handler):
    """Renders the gateway's own entries, and a library's with the name of its logger."""

    def __init__(self) -> None:
        super().__init__()
        self._said_s: dict[tuple[str, int], float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        facts = getattr(record, "facts", None)
        if facts is None:
            if self._is_repeat(record):
                return
            facts = {"logger": record.name, "exc_info": record.exc_info}
        level = LEVELS[min(max(record.levelno // 10 - 1, 0), len(LEVELS) - 1)]
        try:
            text = record.getMessage()
        except (TypeError, ValueError):
            text = str(record.msg)
        if LEVELS.index(level) >= LEVELS.index(_least_level):
            getattr(_logger(_format).bind(**facts), level)(text)

    def _is_repeat(self, record: logging.LogRecord) -> bool:
        origin = record.pathname, record.lineno
        now_s = time.monotonic()
        if now_s - self._said_s.get(origin, -math.inf) < _REPEATED_AFTER_S:
            return _least_level != "debug"
        self._said_s[origin] = now_s
        return False


_HANDLER = _Handler()
