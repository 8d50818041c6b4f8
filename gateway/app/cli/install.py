"""The `install` command. `./start` first puts the program where the service runs it."""

import fcntl
import os
import pwd
import sys
from pathlib import Path

import click

from gateway.app.cli import options
from gateway.app.service import system
from gateway.core.errors import InputError

_OF_THE_KERNEL = "socketcan", "virtual", "udp_multicast"


@click.command()
@click.option("--config", type=options.INPUT, help="Default: the service's, or else gateway.toml.")
@click.option("--state-dir", type=options.FOLDER, help="What was learned by hand or by a replay.")
@click.option(
    "--can0", metavar="BITRATE", type=click.IntRange(10_000, 1_000_000), help="Set it up."
)
@click.option("--acknowledge", is_flag=True, help="For a BMS that has no other listener on can0.")
@click.option("--units", type=options.FOLDER, envvar="GATEWAY_UNITS", hidden=True)
def install(
    config: Path | None,
    state_dir: Path | None,
    can0: int | None,
    acknowledge: bool,
    units: Path | None,
) -> None:
    """Make the daemon a service, or upgrade that service.

    It takes over the config and the state that were tried by hand. Secrets go to files that root
    alone can read.
    """
    from gateway.app.pipelines import Pipeline
    from gateway.app.service.config import take_over
    from gateway.app.settings import load_settings
    from gateway.store.transfer import transfer

    if not units or os.geteuid() or Path(sys.prefix) != system.PROGRAM:
        raise InputError("run this in the gateway's folder, as: sudo ./start install")
    if acknowledge and not can0:
        raise InputError("--acknowledge needs --can0 BITRATE.")
    os.umask(0o022)
    os.environ["HOME"] = pwd.getpwnam(os.environ.get("SUDO_USER", "root")).pw_dir
    source = _config_to_take(config)
    settings = load_settings(source)
    for name, pack in settings.packs.items():
        Pipeline(name, pack)
    tried = state_dir or _state_to_take(settings.storage.state_dir)
    system.CONFIG.parent.mkdir(exist_ok=True)
    secrets = take_over(source, system.CONFIG)
    opens_adapter = any(bus.interface not in _OF_THE_KERNEL for bus in settings.buses.values())
    system.write_units(units, secrets, opens_adapter)
    origin = "" if source == system.CONFIG else f", a copy of {source}"
    click.echo(f"The service's config is {system.CONFIG}{origin}.")
    if can0:
        system.set_up_can(units, can0, acknowledge)
        mode = "acknowledges frames" if acknowledge else "only listens"
        click.echo(f"can0 is set to {can0} bit/s, and {mode}.")
    if tried:
        system.systemctl("stop", system.UNIT)
        system.STATE.mkdir(0o700, exist_ok=True)
        names = transfer(tried, system.STATE).names
        click.echo(f"It goes on from what {tried} knows of {', '.join(names)}.")
    system.systemctl("enable", system.UNIT)
    system.systemctl("restart", system.UNIT)
    click.echo("It is running, and starts at each boot. Its log: journalctl -u bms-gateway -f")


def _config_to_take(named: Path | None) -> Path:
    for config in (named, system.CONFIG, Path("gateway.toml")):
        if config and config.is_file():
            return config.absolute()
    raise InputError("there is no gateway.toml here. Write it with ./start init, or give --config.")


def _state_to_take(configured: Path | None) -> Path | None:
    """That of a gateway that was run by hand, unless the service has one of its own."""
    folder = configured or Path.home() / ".local/state/bms-gateway"
    if folder.resolve() == system.STATE.resolve() or not (folder / "state.sqlite").exists():
        return None
    try:
        if (folder / "lock").exists():
            with (folder / "lock").open("rb") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"a gateway is still running on {folder}. Stop it first.") from None
    return None if (system.STATE / "state.sqlite").exists() else folder
