import inspect
import json
import os
import pty
from importlib import import_module
from pathlib import Path

import can
import numpy as np
import pytest

from gateway.inputs.can import adapters, live
from gateway.inputs.config.bus import Bus
from tests.support.needs import wait_for
from tests.support.slcan import Canable, Lawicel


@pytest.mark.parametrize(("listen_only", "mode"), [(True, 2), (None, 0)])
def test_a_seeed_adapter_is_sent_the_mode(listen_only, mode):
    adapter, port = pty.openpty()
    settings = Bus(interface="seeedstudio", channel=os.ttyname(port), listen_only=listen_only)
    with adapters.open_bus("can0", settings):
        sent = b""
        while len(sent) < 20:
            sent += os.read(adapter, 99)
    os.close(adapter)
    os.close(port)
    assert sent[13] == mode


def check_through(cli, firmware, keys="listen_only = true", options="", code=0):
    with firmware.plugged_in() as port:
        Path("c.toml").write_text(
            'packs.p.profile = "pylontech"\n[buses.can0]\ninterface = "slcan"\n'
            f'channel = "{port}"\n'
            f"{keys}\noptions = {{ sleep_after_open = 0, bitrate = 500000{options} }}"
        )
        return cli("check", "--config", "c.toml", "--listen-s", 0.3, "--json", code=code)


def frames_heard(result):
    return json.loads(result.stdout)["packs"]["p"]["frames"]


def test_lawicels_firmware_listens_only_and_is_active_only_when_asked(cli):
    adapter = Lawicel()
    assert frames_heard(check_through(cli, adapter)) > 0
    assert set(adapter.modes) == {"silent"}
    assert frames_heard(check_through(cli, adapter, "listen_only = false")) > 0
    assert adapter.modes[-1] == "active"


def test_a_canable_is_opened_only_if_it_may_be_active(cli):
    adapter = Canable()
    assert "cannot listen only" in check_through(cli, adapter, code=2).stderr
    assert adapter.modes == []
    assert frames_heard(check_through(cli, adapter, "listen_only = false")) > 0
    assert set(adapter.modes) == {"active"}


def test_unknown_slcan_firmware_stays_closed_and_its_silence_is_explained(cli):
    adapter = Canable(version=b"1.0 a clone")
    assert "listen_only = false" in json.loads(check_through(cli, adapter).stdout)["warnings"][0]
    assert adapter.modes == []


def test_slcan_firmware_that_refuses_to_listen_is_not_opened_active(cli):
    adapter = Lawicel(opens={b"O": "active"})
    assert "refuses to listen only" in check_through(cli, adapter, code=2).stderr
    assert adapter.modes == []


def test_a_running_bus_explains_its_silence(monkeypatch, capsys):
    monkeypatch.setattr(live, "_SILENCE_S", 0)
    bus = live.LiveBus("quiet", Bus(interface="virtual"), [])
    bus.start()
    wait_for(lambda: "buses.quiet: no frame has been heard" in capsys.readouterr().err)
    bus.stop()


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
