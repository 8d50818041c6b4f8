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
from functools import cache
from typing import Any, Literal, get_args

Level = Literal["debug", "info", "warning", "error"]
LEVELS: tuple[Level, ...] = get_args(Level)
Format = Literal["text", "json"]
FORMATS: tuple[Format, ...] = get_args(Format)

_SYSLOG_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4}
_SYSLOG_ERROR = 3
# A library that is retried every second would say the same every second.
_REPEATED_AFTER_S = 600.0
_OWN = logging.getLogger("gateway")


def configure(level: Level = "info", format: Format = "text") -> None:
    """The libraries' own lines join the log from `warning` up, or all of them at `debug`."""
    _HANDLER.style = format
    _HANDLER.setLevel(level.upper())
    logging.root.addHandler(_HANDLER)
    _OWN.setLevel(level.upper())
    logging.root.setLevel("WARNING" if level == "info" else level.upper())


def catch_uncaught() -> None:
    """Python's warnings, and exceptions that end a thread or the process, go to the log too."""
    logging.captureWarnings(True)
    sys.excepthook = lambda _, fault, __: _OWN.error("stopped by a fault", exc_info=fault)
    threading.excepthook = lambda ended: _OWN.error("a thread failed", exc_info=ended.exc_value)


@cache
def _formatter(format: Format) -> logging.Formatter:
    from structlog import dev, processors, stdlib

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
    return stdlib.ProcessorFormatter(
        foreign_pre_chain=[processors.add_log_level, stdlib.ExtraAdder()],
        processors=[stdlib.ProcessorFormatter.remove_processors_meta, *rendering],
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


def _is_journal() -> bool:
    """systemd's journal files every line as `info`, unless it begins with its priority."""
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _Handler(logging.Handler):
    """A full disk or a closed pipe must not stop the daemon. A library's entry bears its name."""

    def __init__(self) -> None:
        super().__init__()
        self.style: Format = "text"
        self._said_s: dict[tuple[str, int], float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if record.name.partition(".")[0] != _OWN.name:
            if self._is_repeat(record):
                return
            record.logger = record.name
        vars(record).pop("message", None)  # Another handler's, which would pass for a fact.
        with suppress(OSError, ValueError, TypeError):
            entry = _formatter(self.style).format(record)
            if sys.stderr is not sys.__stderr__:
                print(entry, file=sys.stderr)
            elif sys.stderr is not None:
                priority = _SYSLOG_PRIORITIES.get(record.levelname, _SYSLOG_ERROR)
                prefix = f"<{priority}>" if _is_journal() else ""
                lines = "".join(f"{prefix}{line}\n" for line in entry.splitlines())
                # Past Python's buffer, which would keep a failed line and fail the exit with it.
                os.write(2, lines.encode(errors="replace"))

    def _is_repeat(self, record: logging.LogRecord) -> bool:
        origin = record.pathname, record.lineno
        now_s = time.monotonic()
        if now_s - self._said_s.get(origin, -math.inf) < _REPEATED_AFTER_S:
            return self.level != logging.DEBUG
        self._said_s[origin] = now_s
        return False


_HANDLER = _Handler()
