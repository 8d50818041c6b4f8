import subprocess
import time
from pathlib import Path

import pytest

from gateway.store import clock
from tests.support.needs import program


@pytest.mark.parametrize(
    ("error_us", "hardware_off_s", "trusted"),
    [(16e6, None, False), (5e4, None, True), (16e6, 2, True), (16e6, 1.7e9, False)],
    ids=["nothing", "chrony", "battery-backed clock", "clock without a battery"],
)
def test_what_makes_the_wall_clock_trusted(monkeypatch, error_us, hardware_off_s, trusted):
    monkeypatch.setattr(clock, "_TIMESYNCD_HAS_SYNCHRONISED", Path("absent"))
    monkeypatch.setattr(clock, "_HARDWARE_CLOCKS", Path())
    monkeypatch.setattr(clock, "_kernel_error_us", lambda: error_us)
    if hardware_off_s:
        Path("rtc0").mkdir()
        Path("rtc0/since_epoch").write_text(f"{time.time() - hardware_off_s:.0f}\n")
    assert clock.stamp(0).wall_trusted == trusted


def test_the_kernels_error_is_read_as_busybox_reads_it():
    shown = subprocess.run([program("busybox"), "adjtimex"], capture_output=True, text=True)
    theirs = int(shown.stdout.partition("maxerror:")[2].split()[0])
    assert clock._kernel_error_us() == pytest.approx(theirs, abs=1e5)
