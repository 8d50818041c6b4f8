"""`bms-gateway export`: a replay's output or a state directory in, five tables out."""

from contextlib import ExitStack
from pathlib import Path

import click

from gateway.app.cli import options
from gateway.app.cli.outputs import refuse_precious
from gateway.outputs.files import refuse_overwriting, replacing


@click.command()
@click.argument("source", type=options.INPUT_OR_FOLDER)
@click.option("-o", "--output", required=True, type=options.FOLDER, help="For the tables.")
@click.option(
    "--format",
    "suffix",
    type=click.Choice(["csv", "parquet"], case_sensitive=False),
    default="csv",
)
def export(source: Path, output: Path, suffix: str) -> None:
    """Write the tables state, cells, health, events and days.

    SOURCE is a replay's output, or a state directory, even of a gateway that is running.
    """
    from gateway.app.results import reports_in, whole_payloads
    from gateway.outputs.tables.layout import TABLES
    from gateway.outputs.tables.writers import write_tables

    paths = {table: output / f"{table}.{suffix}" for table in TABLES}
    for path in paths.values():
        refuse_overwriting(path, source)
        refuse_precious(path)
    with whole_payloads(source), ExitStack() as stack:
        streams = {table: stack.enter_context(replacing(path)) for table, path in paths.items()}
        write_tables(streams, reports_in(source), suffix)
    names = ", ".join(path.name for path in paths.values())
    click.echo(f"Wrote {names} in {click.format_filename(output)}.")
