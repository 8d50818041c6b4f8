"""The log: one line an entry on standard error. An entry that cannot be written is dropped."""

import os
import sys
import time
from contextlib import suppress

_LEVELS = ("info", "warning", "error", "critical")
_least_level = "info"


def set_level(least_level: str) -> None:
    global _least_level
    _least_level = least_level


def info(text: str, **facts: object) -> None:
    _write("info", text, facts)


def warning(text: str, **facts: object) -> None:
    _write("warning", text, facts)


def error(text: str, **facts: object) -> None:
    _write("error", text, facts)


def _shown(value: object) -> str:
    is_word = isinstance(value, str) and value.isprintable() and not set(value) & set(" =\"'")
    return str(value) if is_word else repr(value)


def _write(level: str, text: str, facts: dict[str, object]) -> None:
    if _LEVELS.index(level) < _LEVELS.index(_least_level) or sys.stderr is None:
        return
    words = [time.strftime("%H:%M:%S"), f"[{level:9}]", text if text.isprintable() else repr(text)]
    words += [f"{key}={_shown(value)}" for key, value in sorted(facts.items())]
    line = " ".join(words) + "\n"
    with suppress(OSError, ValueError):
        if sys.stderr is sys.__stderr__:
            # Past Python's buffer, which would keep a failed line and fail the exit with it.
            os.write(2, line.encode(errors="replace"))
        else:
            sys.stderr.write(line)
