"""The service's files on this machine, and the calls that make systemd take them."""

import re
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from gateway.core.errors import InputError
from gateway.outputs.files import keeping_backup, write_text

PROGRAM = Path("/opt/bms-gateway")
CONFIG = Path("/etc/bms-gateway/gateway.toml")
STATE = Path("/var/lib/bms-gateway")
UNIT = "bms-gateway.service"
_POLL_UNIT = "bms-gateway-poll.service"
_UNITS = Path("/etc/systemd/system")
_DROP_INS = _UNITS / f"{UNIT}.d"
_PRIVATE_STATE = Path("/var/lib/private/bms-gateway")
_LINK = Path("/usr/local/bin/bms-gateway")
_CAN_NETWORK = Path("/etc/systemd/network/80-can.network")
_SOCKET_BUFFER = Path("/etc/sysctl.d/80-bms-gateway.conf")
_OURS = "# Written by `start install`.\n"


def systemctl(*words: str, must: bool = True) -> bool:
    done = subprocess.run(["systemctl", *words], capture_output=True, text=True, check=False)
    if must and done.returncode:
        raise InputError(
            f"systemctl {' '.join(words)}: {done.stderr.strip()} The reason is in: journalctl -u "
            "bms-gateway -e"
        )
    return not done.returncode


def write_units(shipped: Path, secrets: Mapping[str, Path], opens_adapter: bool) -> None:
    """The unit that polls is only brought up to date, since it transmits."""
    for unit in (UNIT, *[_POLL_UNIT] * (_UNITS / _POLL_UNIT).exists()):
        write_text(_UNITS / unit, (shipped / unit).read_text())
    lines = "".join(f"LoadCredential={name}:{file}\n" for name, file in secrets.items())
    write_text(_DROP_INS / "credentials.conf", f"{_OURS}[Service]\n{lines}")
    if opens_adapter or (_DROP_INS / "adapter.conf").exists():
        write_text(_DROP_INS / "adapter.conf", (shipped / f"{UNIT}.d/adapter.conf").read_text())
    _LINK.unlink(missing_ok=True)
    _LINK.symlink_to(PROGRAM / "bin/bms-gateway")
    systemctl("daemon-reload")


def set_up_can(shipped: Path, bitrate: int, acknowledges: bool) -> None:
    text = re.sub(
        r"(?m)^BitRate=.*", f"BitRate={bitrate}", (shipped / _CAN_NETWORK.name).read_text()
    )
    if acknowledges:
        text = re.sub(r"(?m)^ListenOnly=.*", "ListenOnly=no", text)
    with keeping_backup(_CAN_NETWORK, print):
        write_text(_CAN_NETWORK, _OURS + text)
    write_text(_SOCKET_BUFFER, f"{_OURS}net.core.rmem_max=4194304\n")
    systemctl("restart", "systemd-sysctl", must=False)
    if not systemctl("is-enabled", "systemd-networkd", must=False):
        systemctl("enable", "systemd-networkd")
        # Where NetworkManager runs the network, this would wait two minutes at each boot.
        systemctl("disable", "systemd-networkd-wait-online", must=False)
    systemctl("reload-or-restart", "systemd-networkd")


def remove(purges: bool) -> None:
    """A network file that was written by hand may serve other programs, so it stays."""
    for unit in (_POLL_UNIT, UNIT):
        systemctl("disable", "--now", unit, must=False)
    files = [_UNITS / UNIT, _UNITS / _POLL_UNIT, _LINK, _SOCKET_BUFFER, PROGRAM]
    files += [_DROP_INS / "credentials.conf", _DROP_INS / "adapter.conf"]
    if _CAN_NETWORK.is_file() and _CAN_NETWORK.read_text().startswith(_OURS):
        files.append(_CAN_NETWORK)
    for path in files + [_DROP_INS, CONFIG.parent, STATE, _PRIVATE_STATE] * purges:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    if _DROP_INS.is_dir() and not any(_DROP_INS.iterdir()):
        _DROP_INS.rmdir()
    systemctl("daemon-reload")
