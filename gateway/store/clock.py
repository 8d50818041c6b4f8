"""The host's clocks, and how far they can be trusted."""

import ctypes
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

from gateway.store.records import Stamp

_TIMESYNCD_HAS_SYNCHRONISED = Path("/run/systemd/timesync/synchronized")
_HARDWARE_CLOCKS = Path("/sys/class/rtc")
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_UNSYNCHRONISED_ERROR_US = 16_000_000
_AGREEMENT_S = 60.0


class _Timex(ctypes.Structure):
    """The head of Linux's `struct timex`. With `modes` 0, `adjtimex` only reads."""

    _fields_ = (
        ("modes", ctypes.c_uint),
        ("offset", ctypes.c_long),
        ("frequency", ctypes.c_long),
        ("most_error_us", ctypes.c_long),
        ("rest", ctypes.c_byte * 256),
    )


def wall_offset_s() -> float:
    return time.time() - time.monotonic()


def stamp(monotonic_s: float) -> Stamp:
    boot_id = ""
    with suppress(OSError):
        boot_id = _BOOT_ID.read_text().strip()
    # Judged first: a clock that is set between the two reads must not lend trust to the old time.
    trusted = is_wall_trusted()
    return Stamp(monotonic_s + wall_offset_s(), trusted, boot_id, monotonic_s)


def is_wall_trusted() -> bool:
    """Without a battery-backed clock, the time is a guess until a time server has been met."""
    return (
        _TIMESYNCD_HAS_SYNCHRONISED.exists()
        or _kernel_error_us() < _UNSYNCHRONISED_ERROR_US
        or _hardware_clock_agrees()
    )


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _kernel_error_us() -> int:
    """The bound that chrony, ntpd and timesyncd all keep in the kernel."""
    state = _Timex()
    with suppress(AttributeError):
        if _libc().adjtimex(ctypes.byref(state)) >= 0:
            return int(state.most_error_us)
    return _UNSYNCHRONISED_ERROR_US


def _hardware_clock_agrees() -> bool:
    """One without a battery starts at its epoch, far from the time that the system resumes at."""
    for clock in _HARDWARE_CLOCKS.glob("rtc*"):
        with suppress(OSError, ValueError):
            if abs(int((clock / "since_epoch").read_text()) - time.time()) < _AGREEMENT_S:
                return True
    return False
