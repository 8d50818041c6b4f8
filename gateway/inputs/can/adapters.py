"""What differs between python-can's drivers: listening only, failures and time stamps."""

import json
import math
import shutil
import subprocess
import time
from typing import Any

import can

from gateway.core.errors import install_command
from gateway.inputs.config.bus import Bus

# The option that sets the mode, its value for listening only, and its value otherwise.
_MODES: dict[str, tuple[str, object, object]] = {
    "cantact": ("monitor", True, False),
    "kvaser": ("driver_mode", False, True),
    "nixnet": ("listen_only", True, False),
    "pcan": ("state", can.BusState.PASSIVE, can.BusState.ACTIVE),
    "seeedstudio": ("operation_mode", "silent", "normal"),
    "slcan": ("listen_only", True, False),
    "systec": ("state", can.BusState.PASSIVE, can.BusState.ACTIVE),
    "vector": ("listen_only", True, False),
}
_WITHOUT_CONTROLLER = ("virtual", "udp_multicast")
_ON_A_SERIAL_PORT = ("robotell", "seeedstudio", "serial", "slcan")
_RISK = "it acknowledges frames, and at a wrong bit rate it disturbs the bus"
_STOCK_CANABLE = b"normaldotcom/canable"
_SLCAN_ANSWER_S = 0.3
_SLCAN_REFUSAL = b"\a"
_MOST_DRIFT = 0.01
_LONGEST_DELAY_S = 5.0


def channel_of(name: str, bus: Bus) -> str | int:
    return name if bus.channel is None else bus.channel


def driver_options(bus: Bus) -> dict[str, Any]:
    """Keyword arguments for `can.Bus`. `listen_only` wins over `options`."""
    options: dict[str, Any] = {"fd": True} if bus.interface == "socketcan" else {}
    options |= bus.options
    if bus.interface in _MODES:
        key, listening, active = _MODES[bus.interface]
        if key == "state" and isinstance(state := options.get(key), str):
            options[key] = can.BusState.__members__.get(state.upper(), state)
        if bus.listen_only is not None:
            options[key] = listening if bus.listen_only else active
    return options


def open_bus(name: str, bus: Bus, **more: Any) -> can.BusABC:
    """In the mode that the config asks for, and in no other."""
    options = driver_options(bus) | more
    opened = can.Bus(channel_of(name, bus), bus.interface, ignore_config=True, **options)
    if bus.interface == "slcan":
        try:
            _reopen_slcan(vars(opened)["serialPortOrig"], listens_only(name, bus))
        except BaseException:
            opened.shutdown()
            raise
    return opened


def _reopen_slcan(port: Any, is_silent: bool) -> None:
    """Lawicel's `L` opens a channel to listen. A stock CANable has no silent mode."""

    def ask(command: bytes, most_bytes: int = 2**16) -> bytes:
        port.write(command + b"\r")
        time.sleep(_SLCAN_ANSWER_S)
        return bytes(port.read(most_bytes))

    ask(b"C")
    if not is_silent:
        port.write(b"O\r")
    elif _STOCK_CANABLE in ask(b"V").lower():
        raise _ModeRefusedError(
            "a CANable's slcan firmware cannot listen only, so it stays closed. Flash candleLight "
            "and use SocketCAN, or set listen_only = false if it may acknowledge"
        )
    elif ask(b"L", 1) == _SLCAN_REFUSAL:
        raise _ModeRefusedError(
            "the adapter refuses to listen only, and is left closed. Give its bitrate in options, "
            "or set listen_only = false if it may acknowledge"
        )


class _ModeRefusedError(can.CanError):
    pass


def explain_silence(name: str, bus: Bus) -> str:
    """For a bus that is open, and on which nothing has been heard."""
    text = f"buses.{name}: no frame has been heard. Check the wiring and the bit rate."
    if bus.interface == "socketcan":
        text += " Only the pack's own identifiers are listened for, so check its profile or DBC."
    if not listens_only(name, bus):
        return text
    text += " If the BMS has no other listener, it needs this adapter to acknowledge its frames."
    if bus.interface == "slcan":
        text += (
            " Some slcan firmware, such as a CANable's, cannot listen only, and stays closed. It "
            "needs listen_only = false, and then acknowledges frames."
        )
    return text


def listens_only(name: str, bus: Bus) -> bool:
    """It is known to be unable to transmit."""
    if bus.interface == "socketcan":
        return "LISTEN-ONLY" in (_link_modes(str(channel_of(name, bus))) or [])
    key, listening, _ = _MODES.get(bus.interface, ("", True, False))
    return bool(driver_options(bus).get(key) == listening)


def mode_warning(name: str, bus: Bus) -> str | None:
    """A sentence for the user if this bus's controller may put anything on the wire."""
    if bus.interface in _WITHOUT_CONTROLLER:
        return None
    if bus.interface == "socketcan":
        modes = _link_modes(str(channel := channel_of(name, bus)))
        if modes is None or "LISTEN-ONLY" in modes:
            return None
        remedy = f"set ListenOnly=yes for {channel} in 80-can.network"
    elif bus.interface in _MODES:
        if listens_only(name, bus):
            return None
        remedy = "set listen_only = true"
    else:
        return (
            f"buses.{name}: the {bus.interface} driver cannot listen only, so unless the adapter "
            f"is set to by other means, {_RISK}."
        )
    return f"buses.{name} is open active: {_RISK}. Unless it is the BMS's only listener, {remedy}."


def _link_modes(link: str) -> list[str] | None:
    """None for a virtual link, and for one that is absent or cannot be asked."""
    program = shutil.which("ip") or "/usr/sbin/ip"
    try:
        shown = subprocess.run(
            [program, "-details", "-json", "link", "show", "dev", link],
            capture_output=True,
            timeout=5,
            check=True,
        )
        details = json.loads(shown.stdout)[0].get("linkinfo", {})
    except (OSError, subprocess.SubprocessError, ValueError, LookupError):
        return None
    modes: list[str] = details.get("info_data", {}).get("ctrlmode", [])
    return modes if details.get("info_kind") == "can" else None


def explain_failure(name: str, bus: Bus, error: Exception) -> str:
    """Why a bus cannot be read, and the remedy."""
    if isinstance(error, _ModeRefusedError):
        return f"{channel_of(name, bus)}: {error}"
    if bus.interface == "socketcan":
        remedy = "Bring the interface up, or correct its name"
    elif not isinstance(error, can.CanInterfaceNotImplementedError | ImportError):
        remedy = (
            "Check the adapter, its channel and your permission to open it; "
            "under systemd it needs the drop-in adapter.conf"
        )
    elif bus.interface in _ON_A_SERIAL_PORT:
        remedy = f"Install pyserial, as with `{install_command('pyserial')}`"
    else:
        remedy = f"Install what python-can's manual lists for {bus.interface}"
    return f"{channel_of(name, bus)}: {str(error).rstrip('.')}. {remedy}"


class AdapterClock:
    """Turns an adapter's time stamps into times on the host's monotonic clock.

    A frame can only arrive late, so the least difference between the two clocks is the true one.
    That least is allowed to creep up, to follow an adapter whose clock runs slow.
    """

    def __init__(self) -> None:
        self._offset_s = math.inf
        self._stamp_s = -math.inf

    def host_time_s(self, stamp_s: float, now_s: float) -> float:
        elapsed_s = stamp_s - self._stamp_s
        self._stamp_s = stamp_s
        seen_s = now_s - stamp_s
        crept_s = self._offset_s + _MOST_DRIFT * elapsed_s
        # Otherwise the adapter's clock has wrapped, was set, or does not run.
        is_running = elapsed_s > 0 and seen_s - crept_s < _LONGEST_DELAY_S
        self._offset_s = min(seen_s, crept_s) if is_running else seen_s
        return stamp_s + self._offset_s
