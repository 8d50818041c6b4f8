"""`bms-gateway fleet`: many batteries' recordings in; a row and a report for each out."""

import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from gateway.app.cli import options
from gateway.app.cli.choices import Choices, replaying
from gateway.core.errors import InputError
from gateway.outputs.files import refuse_overwriting, replacing, write_text

_LONGEST_STEM = 60


@click.command()
@click.argument("source", metavar="FOLDER_OR_TABLE", type=options.INPUT_OR_FOLDER)
@click.option("-o", "--output", required=True, type=options.OUTPUT, help="The table, as CSV.")
@click.option("--by", metavar="TITLE", help="The table's column that names the batteries.")
@click.option("--workers", type=click.IntRange(1), help="Default: one for each core.")
@click.option("--scheduler", metavar="URL", help="Use this Dask cluster instead.")
@replaying
def fleet(
    source: Path,
    output: Path,
    by: str | None,
    workers: int | None,
    scheduler: str | None,
    **chosen: Any,
) -> None:
    """Replay many batteries, and write a row for each, worst first, and a report.

    A folder has a file or a folder for each battery. A table has a column that names them. The
    reports go to a folder beside the output.
    """
    from gateway.app.fleet import batteries as finding
    from gateway.app.fleet.summary import COLUMNS, worst_first
    from gateway.app.fleet.workers import on_cluster, on_cores, summaries
    from gateway.outputs.tables.writers import csv_table

    choices = Choices.of(**chosen)
    choices = replace(choices, config=choices.config and choices.config.absolute())
    refuse_overwriting(output, source, choices.config)
    if output.suffix.lower() != ".csv":
        raise InputError(f"{output}: the summary is CSV. Give a name that ends in .csv.")
    reports = output.with_name(f"{output.stem}-reports")
    rows = []
    # A cluster's workers can read what lies beside the output, but not this machine's own files.
    with (
        replacing(output) as stream,
        tempfile.TemporaryDirectory(prefix=".", dir=output.absolute().parent) as parts,
    ):
        if source.is_dir():
            batteries = finding.in_folder(source, filter(None, [output, reports, choices.config]))
        else:
            batteries = finding.in_table(source, by, Path(parts))
        pages = _page_names(battery.name for battery in batteries)
        count = min(workers or os.cpu_count() or 1, len(batteries))
        with on_cluster(scheduler) if scheduler else on_cores(count) as submit:
            for row, page in summaries(batteries, choices, submit):
                if page:
                    write_text(reports / pages[row["battery"]], page)
                    row["report"] = f"{reports.name}/{pages[row['battery']]}"
                rows.append(row)
                said = f"{len(rows)} of {len(batteries)}: {row['battery']}: {row['status']}"
                click.echo(f"{said}. {row['problem']}".strip(), err=True)
        with csv_table(stream, COLUMNS) as write:
            write(tuple(map(row.get, COLUMNS)) for row in sorted(rows, key=worst_first))
    counts = Counter(row["status"] for row in sorted(rows, key=worst_first))
    if counts["error"] == len(rows):
        raise InputError(f"no battery could be read. {output} has the reason for each.")
    tally = ", ".join(f"{count} {status}" for status, count in counts.items())
    click.echo(f"Wrote {output} ({tally}), and the reports in {reports}.")


def _page_names(batteries: Iterable[str]) -> dict[str, str]:
    """Names that any file system takes, and tells apart."""
    used: Counter[str] = Counter()
    names = {}
    for battery in batteries:
        stem = re.sub(r"[^\w-]+", "_", battery)[:_LONGEST_STEM]
        used[stem.lower()] += 1
        names[battery] = f"{stem}.{used[stem.lower()]}.html".replace(".1.html", ".html")
    return names
