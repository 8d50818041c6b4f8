"""The host's clocks, and how far they can be trusted."""

import time
from contextlib import suppress
from pathlib import Path

from gateway.storage.checkpoint import Stamp

# A Pi has no battery-backed clock: until it has met a time server, its time is a guess.
_SYNCHRONISED = Path("/run/systemd/timesync/synchronized")
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def wall_offset_s() -> float:
    return time.time() - time.monotonic()


def stamp(monotonic_s: float) -> Stamp:
    boot_id = ""
    with suppress(OSError):
        boot_id = _BOOT_ID.read_text().strip()
    return Stamp(monotonic_s + wall_offset_s(), _SYNCHRONISED.exists(), boot_id, monotonic_s)
