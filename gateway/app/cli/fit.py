import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.app.cli import options
from gateway.app.cli.console import note, print_table, progress
from gateway.core.errors import InputError, suggest
from gateway.outputs.files import keeping_backup, refuse_overwriting, refuse_sharing, replacing

if TYPE_CHECKING:
    from gateway.app.settings import Settings
    from gateway.inputs.tables.cycler import Hints
    from gateway.lab.fitting.fit import Fit, Tests
    from gateway.lab.fitting.from_intervals import IntervalFitter
    from gateway.lab.fitting.regression import OcvCurve


@click.command()
@click.option(
    "--ocv", multiple=True, type=options.INPUT, help="A slow or pulsed test over the whole range."
)
@click.option("--dynamic", multiple=True, type=options.INPUT, help="A drive cycle or HPPC test.")
@click.option("--ocv-table", type=options.INPUT, help="A table of SoC and voltage.")
@click.option(
    "--ocv-polynomial", metavar="A,B,...", help="Volts in SoC from 0 to 1, highest power first."
)
@click.option(
    "--log", type=options.INPUT, help="Fit from this bus log, with --config or --profile."
)
@options.source
@click.option("--pack", metavar="NAME", help="Which pack of the config.")
@options.log_reading
@click.option("--capacity-ah", type=options.POSITIVE, help="Default: as measured by the tests.")
@click.option(
    "--initial-soc-pct",
    multiple=True,
    type=options.PERCENT,
    help="Where the dynamic tests start: once for all, or once for each. "
    "Default: full, unless a test shows otherwise.",
)
@click.option("--branches", type=click.IntRange(1, 3), default=3, help="RC branches.")
@click.option("-o", "--output", required=True, type=options.OUTPUT, help="The cell file.")
@click.option("--plot", type=options.OUTPUT, help="A picture of the fit (PNG, SVG or PDF).")
@options.lab_reading
def fit(
    ocv: tuple[Path, ...],
    dynamic: tuple[Path, ...],
    ocv_table: Path | None,
    ocv_polynomial: str | None,
    log: Path | None,
    config: Path | None,
    profile: str | None,
    pack: str | None,
    rate_hz: float | None,
    channels: dict[str, str],
    capacity_ah: float | None,
    initial_soc_pct: tuple[float, ...],
    branches: int,
    output: Path,
    plot: Path | None,
    **hint_values: Any,
) -> None:
    """Make a cell file from lab tests, from an OCV curve, or from your own bus log."""
    from gateway.app.cell_files import save_cell
    from gateway.inputs.tables.cycler import Hints, read_recording
    from gateway.lab.fitting.fit import Tests
    from gateway.lab.fitting.from_curve import cell_from_curve

    refuse_sharing(output, plot)
    for target in (output, plot):
        refuse_overwriting(target, *ocv, *dynamic, ocv_table, log, config)
    if plot:
        from gateway.lab.fitting.plot import plot_fit
    hints = Hints(**hint_values, capacity_ah=capacity_ah)
    starts = [soc_pct / 100 for soc_pct in initial_soc_pct]
    curve = _curve(ocv_table, ocv_polynomial, hints)
    if len(starts) > 1 and len(starts) != len(dynamic):
        raise InputError("give --initial-soc-pct once for all dynamic tests, or once for each.")
    if log and (ocv or dynamic or curve):
        raise InputError("give either --log or lab data, not both.")
    if log:
        settings = _one_pack(config, profile, pack, output, plot)
        parallel = next(iter(settings.packs.values())).parallel
        fitter = _follow(log, settings, rate_hz, hints.units.get("time"), channels)
        string_ah = capacity_ah and capacity_ah * parallel
        result = fitter.fit(log.name, string_ah, starts[0] if starts else None, branches)
        result = replace(result, model=result.model.scaled_to(result.model.capacity_ah / parallel))
    elif ocv or dynamic:
        slow, fast = (
            [read_recording(file, hints, note) for file in files] for files in (ocv, dynamic)
        )
        starts = starts * len(fast) if len(starts) == 1 else starts
        result = _fit_tests(Tests(slow, fast, starts, curve, capacity_ah, branch_count=branches))
    elif curve and capacity_ah and not plot:
        model = cell_from_curve(curve, capacity_ah)
        description = "An OCV curve with a generic cell's dynamics."
        with keeping_backup(output, click.echo):
            save_cell(replace(model, description=description), output)
        note("no test was given, so the resistances and the band are a generic cell's.")
        return
    else:
        raise InputError(
            "give tests (--ocv, --dynamic) or --log. An OCV curve alone needs --capacity-ah, and "
            "has no plot."
        )
    with keeping_backup(output, click.echo):
        save_cell(
            replace(result.model, description=f"Fitted from {', '.join(result.names)}."), output
        )
    if plot:
        with replacing(plot) as stream:
            plot_fit(result, stream, plot.suffix.lower())
    _summarise(result, output)


def _curve(table: Path | None, polynomial: str | None, hints: "Hints") -> "OcvCurve | None":
    from gateway.inputs.tables.cycler import read_ocv_table
    from gateway.lab.fitting.from_curve import checked, from_polynomial
    from gateway.lab.fitting.regression import OcvCurve

    if table and polynomial:
        raise InputError("give --ocv-table or --ocv-polynomial, not both.")
    if table:
        return checked(OcvCurve(*read_ocv_table(table, hints, note)), table)
    try:
        return (
            from_polynomial([float(part) for part in re.split(r"[,\s]+", polynomial.strip())])
            if polynomial
            else None
        )
    except ValueError:
        raise InputError(
            "--ocv-polynomial: give numbers with commas between, as in 0.9,3.3."
        ) from None


def _fit_tests(tests: "Tests") -> "Fit":
    from gateway.lab.fitting.fit import SOLVES, fit_cell
    from gateway.lab.fitting.from_intervals import fit_tests, starts_full
    from gateway.lab.fitting.rows import measured_capacity_ah

    if not (tests.ocv or tests.known_ocv or tests.initial_soc):
        rated_ah = tests.capacity_ah or measured_capacity_ah((), tests.dynamic)
        if not all(starts_full(test, rated_ah) for test in tests.dynamic):
            note("not every test starts full, so each start is found with the rest of the model.")
            return fit_tests(tests.dynamic, rated_ah, bool(tests.capacity_ah), tests.branch_count)
    with progress("Fitting", SOLVES) as advance:
        return fit_cell(tests, advance)


def _one_pack(
    config: Path | None, profile: str | None, pack: str | None, output: Path, plot: Path | None
) -> "Settings":
    from gateway.app.cli.sources import settings_from
    from gateway.inputs.config.documents import files_named_in

    settings = settings_from(config, profile)
    named = files_named_in(settings)
    cells = {Path(p.cell) for p in settings.packs.values()}
    # A refit may replace the config's own cell file, which is kept as a backup.
    refuse_overwriting(output, *(file for file in named if file not in cells))
    refuse_overwriting(plot, *named)
    name = pack or (next(iter(settings.packs)) if len(settings.packs) == 1 else "")
    if name not in settings.packs:
        raise InputError(f"say which pack with --pack. {suggest(name, settings.packs)}")
    settings.packs = {name: settings.packs[name]}
    # The intervals come from the mean filter, and are fitted once, at the end.
    settings.packs[name].estimator.method = "ekf"
    settings.packs[name].estimator.learn = False
    return settings


def _follow(
    log: Path,
    settings: "Settings",
    rate_hz: float | None,
    time_unit: str | None,
    channels: dict[str, str],
) -> "IntervalFitter":
    from gateway.app.cli.sources import with_progress
    from gateway.app.replay import replay_log
    from gateway.inputs.can.logs.reader import LogReader
    from gateway.lab.fitting.from_intervals import IntervalFitter

    replay = replay_log(settings, LogReader(log, rate_hz, time_unit), channels)
    (pipeline,) = replay.pipelines
    fitter = IntervalFitter(pipeline.description.model.capacity_ah)
    pipeline.on_step = lambda step: fitter.add(step.interval, step.estimate.mean)
    for _ in with_progress(replay):
        pass
    return fitter


def _summarise(result: "Fit", output: Path) -> None:
    import numpy as np

    rows = []
    for name, part in result.by_test():
        error_mv = 1000 * np.abs(result.residuals_v[part][result.rows.weight[part] > 0])
        soc_pct = 100 * result.rows.soc[part]
        temperature_c = result.rows.temperature_c[part]
        rows.append(
            (
                name,
                f"{soc_pct.min():.0f} to {soc_pct.max():.0f} %",
                f"{temperature_c.mean():.0f} degC",
                f"{np.median(error_mv):.1f} mV",
                f"{np.sqrt(np.mean(error_mv**2)):.1f} mV",
            )
        )
    print_table(("Test", "SoC", "Temperature", "Median error", "RMS error"), rows)
    model = result.model
    taus = ", ".join(f"{table[0, 0]:.0f}" for table in model.branch_tau_s)
    click.echo(
        f"Wrote {output}: {model.capacity_ah:.4g} Ah, efficiency "
        f"{model.coulombic_efficiency:.4f}, time constants {taus} s."
    )
    for warning in result.warnings:
        note(warning)
