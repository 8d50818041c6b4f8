"""Entries for the log, each a text and some facts. `app/log.py` says where they go."""

import logging
import sys
from typing import Literal, get_args

Level = Literal["debug", "info", "warning", "error"]
LEVELS: tuple[Level, ...] = get_args(Level)
LOGGER = logging.getLogger("gateway")


def debug(text: str, /, **facts: object) -> None:
    write("debug", text, **facts)


def info(text: str, /, **facts: object) -> None:
    write("info", text, **facts)


def warning(text: str, /, **facts: object) -> None:
    write("warning", text, **facts)


def error(text: str, /, **facts: object) -> None:
    write("error", text, **facts)


def exception(text: str, /, **facts: object) -> None:
    """An error, with the traceback of the exception that is being handled."""
    write("error", text, exc_info=sys.exc_info(), **facts)


def write(level: Level, text: str, /, **facts: object) -> None:
    LOGGER.log(logging.getLevelNamesMapping()[level.upper()], text, extra={"facts": facts})
