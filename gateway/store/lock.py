"""An exclusive lock on an open file, on any system. Closing the file or exiting releases it."""

import sys
from typing import IO


def try_lock(file: IO[bytes]) -> bool:
    """False if another holder has it. Raises OSError where the file system has no locks."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(0)
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError:
            return False
    else:
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True
