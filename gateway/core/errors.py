"""Errors that the user can fix."""

import shlex
import sys
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """Bad input. The message names the file, the place and the remedy."""


def install_command(package: str) -> str:
    """For a package that is optional. It names this Python, which may not be on the PATH."""
    return shlex.join([sys.executable, "-m", "pip", "install", package])


def suggest(wrong: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    by_folded = {name.casefold(): name for name in known}
    close = get_close_matches(wrong.casefold(), by_folded, n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    names = sorted(by_folded.values())
    return f"Known: {', '.join(names[:20]) or 'none'}{', ...' if len(names) > 20 else ''}."


def lacking(what: str, package: str) -> InputError:
    return InputError(f"{what} needs {package}. Install it with: {install_command(package)}")
