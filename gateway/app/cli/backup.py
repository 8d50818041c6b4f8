"""`bms-gateway backup`: a state directory in, another out."""

from pathlib import Path

import click

from gateway.app.cli import options
from gateway.core.errors import InputError


@click.command()
@click.argument("source", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("target", type=options.FOLDER)
def backup(source: Path, target: Path) -> None:
    """Copy the state directory SOURCE into TARGET, with today's SoC and all that was learned.

    A gateway may be running on SOURCE, but not on TARGET. Swap the two to restore a backup.
    """
    from gateway.store.transfer import transfer

    if target.exists() and target.samefile(source):
        raise InputError(f"{target}: this is the source itself. Name another directory.")
    names, earlier = transfer(source, target)
    click.echo(f"Copied {', '.join(names)} into {click.format_filename(target)}.")
    if earlier:
        click.echo(f"What was there is kept as {click.format_filename(earlier)}.")
