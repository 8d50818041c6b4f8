"""What no command's output may replace, whether or not that command was told of it."""

import os
import stat
from pathlib import Path

from gateway.core.errors import InputError

_STATE_FILES = (
    "state.sqlite*",
    "lock",
    "seq-" + "?" * 16,
    "energy-" + "?" * 16,
    # Earlier releases kept these beside the store.
    "*.chronicle*",
    "*.journal*",
    "*.model",
)
_LONGEST_SECRET_BYTES = 1024


def refuse_precious(output: Path, state_dir: Path | None = None) -> None:
    """`state_dir` is one that the command will make, if it is not there yet."""
    target = output.resolve()
    if _is_state(target, state_dir):
        raise InputError(f"{output}: this file is a gateway's stored state. Choose another output.")
    if target.is_file() and (_is_named_as_secret(target) or _looks_secret(target)):
        raise InputError(f"{output}: this file holds a password or a key. Choose another output.")


def _is_state(target: Path, state_dir: Path | None) -> bool:
    """It is one of the files of that state directory, or of any that it lies in."""
    folders = target.parents[:2]
    is_inside = any((folder / "state.sqlite").exists() for folder in folders)
    is_inside |= state_dir is not None and state_dir.resolve() in folders
    return is_inside and any(map(target.match, _STATE_FILES))


def _is_named_as_secret(target: Path) -> bool:
    named = [
        Path(value).expanduser()
        for name, value in os.environ.items()
        if name.upper().startswith("BMS_") and name.upper().endswith("_FILE")
    ]
    is_credential = str(target.parent) == os.environ.get("CREDENTIALS_DIRECTORY")
    return is_credential or any(file.is_file() and file.samefile(target) for file in named)


def _looks_secret(target: Path) -> bool:
    """A key, or one short line in a file that is private or is named for a secret."""
    if not os.access(target, os.R_OK):
        return True
    with target.open("rb") as stream:
        start = stream.read(_LONGEST_SECRET_BYTES)
    is_one_line = len(start) < _LONGEST_SECRET_BYTES and len(start.strip().splitlines()) == 1
    is_private = not target.stat().st_mode & stat.S_IROTH
    is_named = any(word in target.name.lower() for word in ("pass", "secret", "token"))
    return b"PRIVATE KEY-----" in start or (is_one_line and (is_private or is_named))
