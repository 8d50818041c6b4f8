"""The `uninstall` command."""

import os

import click

from gateway.app.service import system
from gateway.core.errors import InputError


@click.command()
@click.option("--purge", is_flag=True, help="Also delete its config and all that it has learned.")
def uninstall(purge: bool) -> None:
    """Remove the service and its program."""
    if os.geteuid():
        raise InputError("this needs root. Run: sudo ./start uninstall")
    system.remove(purge)
    kept = f" {system.CONFIG.parent} and {system.STATE} are kept; --purge deletes them too."
    click.echo("The service is removed." + ("" if purge else kept))
