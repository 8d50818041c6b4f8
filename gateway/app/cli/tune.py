from pathlib import Path
from typing import Any

import click

from gateway.app.cli import options
from gateway.app.cli.console import note, progress
from gateway.core.errors import InputError

_MOST_ROWS = 1_000_000


@click.command()
@click.argument("files", nargs=-1, required=True, type=options.INPUT)
@options.estimation
@click.option(
    "--longest-rows", type=click.IntRange(min=2), default=360, help="Upper limit of both windows."
)
@click.option("--seed", type=click.IntRange(min=0), default=0)
@options.lab_reading
def tune(
    files: tuple[Path, ...],
    cell: str,
    capacity_ah: float | None,
    initial_soc_pct: float | None,
    method: str,
    ffrls: str,
    longest_rows: int,
    seed: int,
    **hints: Any,
) -> None:
    """Find the smoother's two window lengths by genetic search, on files with a reference SoC."""
    import numpy as np

    from gateway.inputs.cell_file import load_cell
    from gateway.inputs.tables.cycler import Hints, read_recording
    from gateway.lab.papers.dynamics import Options
    from gateway.lab.papers.estimator import CellEstimator
    from gateway.lab.papers.offline import GENERATIONS, WindowScorer, genetic_search
    from gateway.lab.papers.recorded import side_by_side

    model = load_cell(cell, capacity_ah)
    estimator = CellEstimator(
        model,
        len(files),
        Options(method, ffrls, None if initial_soc_pct is None else initial_soc_pct / 100),
    )
    if not estimator.smooths:
        raise InputError(f"--method {method} has no smoother. Use ekf, ukf or spherical-ukf.")
    recordings = [
        read_recording(file, Hints(**hints, capacity_ah=model.capacity_ah), note) for file in files
    ]
    longest = max(len(recording.time_s) for recording in recordings)
    if longest * len(files) > _MOST_ROWS:
        raise InputError(
            f"the files come to over {_MOST_ROWS} rows side by side. Use fewer or shorter ones."
        )
    reference = np.full((longest, len(files)), np.nan)
    for place, (file, recording) in enumerate(zip(files, recordings, strict=True)):
        if recording.reference_soc is None:
            raise InputError(
                f"{file}: no reference SoC to tune against. Name its column with --column "
                "reference=TITLE."
            )
        reference[: len(recording.time_s), place] = recording.reference_soc.clip(0, 1)
    with progress("Searching", GENERATIONS) as advance:
        scorer = WindowScorer(estimator, side_by_side(recordings, model), reference)
        (first, later), rmse = genetic_search(scorer.rmse, longest_rows, seed, advance)
    row_s = float(
        np.median(np.concatenate([np.diff(recording.time_s) for recording in recordings]))
    )
    click.echo(f"# RMSE {100 * scorer.filter_rmse:.3f} points filtered, {100 * rmse:.3f} smoothed.")
    click.echo(
        f"# For estimate: --first-window-rows {first} --window-rows {later}. For "
        "[packs.NAME.estimator]:"
    )
    click.echo(f"first_window_s = {first * row_s:.0f}\nwindow_s = {later * row_s:.0f}")
