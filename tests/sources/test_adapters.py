import inspect
import json
import os
import pty
from importlib import import_module
from pathlib import Path

import can
import numpy as np
import pytest

from gateway.settings.config import Bus
from gateway.sources import adapters


def sent_on_opening(interface, listen_only, **options):
    adapter, port = pty.openpty()
    settings = Bus(interface=interface, listen_only=listen_only, options=options)
    with can.Bus(
        os.ttyname(port), interface, ignore_config=True, **adapters.driver_options(settings)
    ):
        sent = b""
        while len(sent) < (20 if interface == "seeedstudio" else 2):
            sent += os.read(adapter, 99)
    os.close(adapter)
    os.close(port)
    return sent


@pytest.mark.parametrize(("listen_only", "slcan", "seeed"), [(True, b"L\r", 2), (None, b"O\r", 0)])
def test_serial_adapters_are_sent_the_mode(listen_only, slcan, seeed):
    assert sent_on_opening("slcan", listen_only, sleep_after_open=0) == slcan
    assert sent_on_opening("seeedstudio", listen_only)[13] == seeed


@pytest.mark.parametrize("interface", adapters._MODES)
def test_each_mode_is_an_option_of_its_driver(interface):
    (option,) = adapters.driver_options(Bus(interface=interface, listen_only=True))
    module, name = can.interfaces.BACKENDS[interface]
    assert option in inspect.getsource(getattr(import_module(module), name).__init__)


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"interface": "slcan"}, "set listen_only = true"),
        ({"interface": "kvaser", "listen_only": False}, "open active"),
        ({"interface": "gs_usb", "listen_only": True}, "cannot listen only"),
        ({"interface": "kvaser", "listen_only": True}, None),
        ({"interface": "pcan", "options": {"state": "passive"}}, None),
        ({"interface": "virtual"}, None),
        ({"channel": "lo"}, None),
    ],
)
def test_a_bus_that_may_be_active_is_warned_of(settings, warning):
    found = adapters.mode_warning("can0", Bus(**settings))
    assert warning in found if warning else found is None


@pytest.mark.parametrize("modes", [{}, {"ctrlmode": ["FD"]}, {"ctrlmode": ["LISTEN-ONLY", "FD"]}])
def test_a_socketcan_links_own_mode_decides(monkeypatch, modes):
    shown = json.dumps([{"linkinfo": {"info_kind": "can", "info_data": modes}}])
    Path("ip").write_text(f"#!/bin/sh\necho '{shown}'\n")
    Path("ip").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()))
    found = adapters.mode_warning("can0", Bus(listen_only=True))
    assert (found is None) == ("LISTEN-ONLY" in shown)


def test_a_missing_pyserial_is_named(monkeypatch):
    monkeypatch.setattr("can.interfaces.slcan.serial", None)
    with pytest.raises(can.CanError) as error:
        can.Bus("port", "slcan")
    assert "-m pip install pyserial" in adapters.explain_failure(
        "can0", Bus(interface="slcan"), error.value
    )


@pytest.mark.parametrize(
    "stamp",
    [lambda t: 7 + 1.002 * t, lambda t: 1.7e9 + 0.998 * t, lambda t: t % 60],
    ids=["fast", "slow", "wrapping"],
)
def test_an_adapters_clock_gives_the_spacing_and_ours_the_time(stamp):
    true_s = np.arange(0, 3600, 0.1)
    # Frames are handed over in bursts, up to half a second late.
    arrived_s = np.ceil(true_s / 0.5) * 0.5
    clock = adapters.AdapterClock()
    errors_s = np.array(list(map(clock.host_time_s, stamp(true_s), arrived_s))) - true_s
    assert np.percentile(np.abs(errors_s), 98) < 0.01
    assert np.abs(errors_s).max() <= 0.5


def test_an_adapter_without_a_clock_gets_the_time_of_arrival():
    clock = adapters.AdapterClock()
    assert [clock.host_time_s(0.0, now_s) for now_s in (5.0, 6.0, 7.5)] == [5.0, 6.0, 7.5]
