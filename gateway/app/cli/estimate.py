"""`bms-gateway estimate`: lab files in, one CSV of SoC for each out."""

import math
from pathlib import Path
from typing import Any

import click

from gateway.app.cli import options
from gateway.app.cli.console import note, print_table, progress
from gateway.core.errors import InputError
from gateway.outputs.files import refuse_overwriting, replacing

_HEADER = (
    "time_s,soc_pct,soc_sigma_pct,soc_smoothed_pct,soc_smoothed_sigma_pct,"
    "r0_ohm,capacity_ah,rejected"
)
_FORMATS = ("%.15g", "%.4f", "%.4f", "%.4f", "%.4f", "%.6g", "%.6g", "%d")
_SETTLE_S = 600


@click.command()
@click.argument("files", nargs=-1, required=True, type=options.INPUT)
@options.estimation
@click.option("--out-dir", required=True, type=options.FOLDER, help="Gets one CSV a file.")
@click.option(
    "--first-window-rows", type=click.IntRange(min=1), help="Default: the same as later windows."
)
@click.option(
    "--window-rows",
    type=click.IntRange(min=1),
    help="Smoothing window. Default: as long as memory allows.",
)
@options.lab_reading
def estimate(
    files: tuple[Path, ...],
    cell: str,
    capacity_ah: float | None,
    initial_soc_pct: float | None,
    method: str,
    ffrls: str,
    out_dir: Path,
    first_window_rows: int | None,
    window_rows: int | None,
    **hints: Any,
) -> None:
    """Estimate SoC for lab files. A reference column is used only to print errors."""
    import numpy as np

    from gateway.inputs.cell_file import load_cell
    from gateway.inputs.tables.cycler import Hints, read_recording
    from gateway.lab.papers import offline
    from gateway.lab.papers.dynamics import Options
    from gateway.lab.papers.estimator import CellEstimator

    outputs = [out_dir / f"{Path(file.name.removesuffix('.gz')).stem}.csv" for file in files]
    for output in outputs:
        refuse_overwriting(output, *files, options.cell_file(cell))
        if outputs.count(output) > 1:
            raise InputError(
                f"{output}: two files would be written here. Rename one, or run them apart."
            )
    if cell.lower() == "auto":
        raise InputError(
            "estimate does not learn a cell. Name one, such as generic-nmc, or use "
            "`replay FILE --capacity-ah Q`, which does."
        )
    model = load_cell(cell, capacity_ah)
    stated = Hints(**hints, capacity_ah=model.capacity_ah)
    recordings = [read_recording(file, stated, note) for file in files]
    low_v, high_v = model.plausible_v
    for file, recording in zip(files, recordings, strict=True):
        if not low_v <= np.nanmedian(recording.voltage_v) <= high_v:
            raise InputError(
                f"{file}: its voltages are not those of cell '{cell}'. Choose or fit another cell."
            )
    wanted = Options(method, ffrls, None if initial_soc_pct is None else initial_soc_pct / 100)
    windows = first_window_rows or window_rows or math.inf, window_rows or math.inf
    longest = max(len(recording.time_s) for recording in recordings)
    width = offline.widest_group(longest)
    groups = [recordings[first : first + width] for first in range(0, len(recordings), width)]
    with progress("Estimating", longest * len(groups)) as advance:
        results = [
            r
            for group in groups
            for r in offline.run(CellEstimator(model, len(group), wanted), group, windows, advance)
        ]
    if model.library_name and method == "ekf":
        results = [
            offline.with_mean_filter(result, recording, model, wanted.initial_soc, windows)
            for result, recording in zip(results, recordings, strict=True)
        ]

    rows = []
    for output, recording, result in zip(outputs, recordings, results, strict=True):
        columns = recording.time_s, *(100 * column for column in result[:4]), *result[4:]
        with replacing(output) as stream:
            np.savetxt(stream, np.column_stack(columns), _FORMATS, ",", header=_HEADER, comments="")
        row = [
            output,
            f"{100 * result.soc[-1]:.1f} ± {196 * result.soc_sigma[-1]:.1f} %",
            int(result.rejected.sum()),
        ]
        if recording.reference_soc is not None:
            truth = recording.reference_soc.clip(0, 1)
            scored = np.isfinite(truth + result.soc)
            settled = scored & (recording.time_s > recording.time_s[0] + _SETTLE_S)
            scored = settled if settled.any() else scored
            error, smoothed = (
                100 * np.abs(soc - truth)[scored] for soc in (result.soc, result.smoothed)
            )
            if scored.any():
                row += [f"{np.sqrt(np.mean(e**2)):.2f}" for e in (error, smoothed)]
                row += [
                    f"{error.max():.2f}",
                    f"{np.mean(error <= 196 * result.soc_sigma[scored]):.0%}",
                ]
        rows.append(row)
    titles = [
        "Result",
        "Final SoC",
        "Rejected",
        "RMSE",
        "Smoothed RMSE",
        "Largest error",
        "In 95 % band",
    ]
    titles = titles[: max(map(len, rows))]
    print_table(titles, (row + ["-"] * (len(titles) - len(row)) for row in rows))
    if len(titles) > 3:
        click.echo("Errors are in SoC points, without the first ten minutes.")
