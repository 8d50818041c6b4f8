"""`bms-gateway report`: a replay's output or a state directory in, one HTML page out."""

from pathlib import Path

import click

from gateway.app.cli import options
from gateway.outputs.files import refuse_overwriting, write_text


@click.command()
@click.argument("source", type=options.INPUT_OR_FOLDER)
@click.option("-o", "--output", default="report.html", type=options.OUTPUT, help="The HTML page.")
def report(source: Path, output: Path) -> None:
    """Make one self-contained HTML page.

    SOURCE is a replay's output, or a state directory, even of a gateway that is running.
    """
    from gateway.app.results import site_in, whole_payloads
    from gateway.outputs.web.report import render

    refuse_overwriting(output, source)
    with whole_payloads(source):
        page = render(site_in(source), click.format_filename(source.resolve().name))
    write_text(output, page)
    click.echo(f"Wrote {click.format_filename(output)}.")
