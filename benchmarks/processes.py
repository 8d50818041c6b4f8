"""Measuring child processes."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple


class Usage(NamedTuple):
    wall_s: float
    peak_mb: float
    """Linux reports no less than the parent's own size."""
    cpu_s: float


def measure(*arguments: object) -> Usage:
    """Runs Python with these arguments, and with bytecode cached as in any installation."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with tempfile.TemporaryFile("w+") as said:
        began_s = time.monotonic()
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=environment,
            stdout=subprocess.DEVNULL,
            stderr=said,
        )
        _, status, usage = os.wait4(process.pid, 0)
        if code := os.waitstatus_to_exitcode(status):
            said.seek(0)
            raise RuntimeError(f"{arguments} ended with {code}:\n{said.read()[-2000:]}")
    cpu_s = usage.ru_utime + usage.ru_stime
    return Usage(time.monotonic() - began_s, usage.ru_maxrss / 1024, cpu_s)


def proc_figure(file: str, key: str) -> int:
    with open(f"/proc/self/{file}") as lines:  # noqa: PTH123
        return next(int(line.split()[1]) for line in lines if line.startswith(key))
