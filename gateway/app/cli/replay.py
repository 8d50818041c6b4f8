"""`bms-gateway replay`: a log or a history in; the reports that the daemon would have sent, out."""

import math
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.app.cli import options
from gateway.app.cli.choices import Choices, replaying
from gateway.app.cli.outputs import refuse_precious
from gateway.core.errors import InputError
from gateway.outputs.files import refuse_overwriting, replacing

if TYPE_CHECKING:
    from gateway.app.settings import Settings
    from gateway.core.monitor.payloads import Report


@click.command()
@click.argument(
    "paths", metavar="LOG_OR_HISTORY...", nargs=-1, required=True, type=options.INPUT_OR_FOLDER
)
@click.option(
    "-o",
    "--output",
    type=options.OUTPUT,
    help="JSON lines; or the states, if it ends in .csv or .parquet. Default: standard output.",
)
@click.option("--broker", metavar="URL", help="Also publish, as in mqtt://localhost:1883.")
@click.option(
    "--speed", type=options.POSITIVE, help="1 is real time. Default: as fast as possible."
)
@click.option("--state-dir", type=options.FOLDER, help="Resume from and save to this directory.")
@replaying
def replay(
    paths: tuple[Path, ...],
    output: Path | None,
    broker: str | None,
    speed: float | None,
    state_dir: Path | None,
    **chosen: Any,
) -> None:
    """Run a recorded bus, or a table of decoded values, through the gateway.

    A table needs no config: give --capacity-ah. Several tables, a folder of them or a zip are
    merged by time.
    """
    from gateway.app.banks import resume_totals, save_totals
    from gateway.app.chart_log import ReplayedCharts
    from gateway.core.bank.monitor import with_banks
    from gateway.inputs.config.documents import files_named_in
    from gateway.inputs.tables.folders import table_files
    from gateway.store.store import Store

    inputs = [file.path for file in table_files(paths)]
    choices = Choices.of(**chosen)
    refuse_overwriting(output, *inputs, choices.config)
    if output:
        refuse_precious(output, state_dir)
    recording = choices.open(paths, broker)
    refuse_overwriting(output, *files_named_in(recording.settings))
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(state_dir))) if state_dir else None
        _check_saved(store.problem if store else None)
        batches = with_banks(recording.run(store), recording.banks)
        if store:
            resume_totals(recording.banks, store)
            charts = ReplayedCharts(store, [*recording.settings.packs, *recording.settings.banks])
            batches = charts.following(batches)
        _deliver(
            _paced(batches, speed) if speed else batches,
            recording.settings,
            output,
            broker,
            bool(speed),
        )
        # Only now, so that a run that fails leaves the stored state as it was.
        if store:
            recording.save()
            _check_saved(store.problem)
            save_totals(recording.banks, store)
            _check_saved(store.problem)
            charts.save()
            _check_saved(store.problem)
    for pipeline in recording.pipelines:
        state = pipeline.status().pack
        soc = f"SoC {100 * state.soc:.1f} ± {196 * state.soc_sigma:.1f} %"
        click.echo(
            f"{pipeline.name}: {'no usable voltage' if math.isnan(state.soc) else soc} "
            f"{recording.summary(pipeline)}.",
            err=True,
        )
    for each in recording.banks:
        if not math.isnan(soc_pct := each.soc_pct[0]):
            band_pct = 1.96 * each.soc_pct[1]
            click.echo(f"{each.name}: SoC {soc_pct:.1f} ± {band_pct:.1f} %.", err=True)


def _check_saved(problem: str | None) -> None:
    if problem:
        raise InputError(
            f"the state cannot be saved: {problem}. Make room or mend the permissions, and replay "
            "again."
        )


def _deliver(
    batches: Iterable[list["Report"]],
    settings: "Settings",
    output: Path | None,
    broker: str | None,
    at_once: bool,
) -> None:
    """To the file and the broker, or to standard output if there is neither."""
    from gateway.outputs.tables.json_lines import write_json_lines
    from gateway.outputs.tables.layout import COLUMNS, rows_of
    from gateway.outputs.tables.writers import FORMATS

    as_table = FORMATS.get(output.suffix.lower()[1:]) if output else None
    with ExitStack() as stack:
        forward = None
        stream = None if broker else sys.stdout.buffer
        if broker:
            from gateway.app.forwarding import forwarding

            forward = stack.enter_context(
                forwarding(settings.mqtt, [*settings.packs, *settings.banks])
            )
        if output:
            stream = stack.enter_context(replacing(output))
        write = stream and as_table and stack.enter_context(as_table(stream, COLUMNS["state"]))
        for reports in batches:
            if write:
                write(row for _, rows in rows_of(reports, ["state"]) for row in rows)
            elif stream:
                write_json_lines(stream, reports, settings.mqtt.topic_prefix)
            if stream and at_once:
                stream.flush()
            if forward:
                forward(reports)


def _paced(batches: Iterable[list["Report"]], speed: float) -> Iterator[list["Report"]]:
    offset_s = None
    for reports in batches:
        for report in reports:
            due_s = report.payload["time"] / speed
            offset_s = time.monotonic() - due_s if offset_s is None else offset_s
            time.sleep(max(0.0, due_s + offset_s - time.monotonic()))
            yield [report]
