"""The `model` command: show, export or forget what was learned of a pack."""

from contextlib import closing
from pathlib import Path

import click

from gateway.app.cli import options
from gateway.core.errors import InputError, suggest
from gateway.outputs.files import keeping_backup, refuse_overwriting


@click.command()
@options.source
@click.option("--pack", metavar="NAME", help="Which pack, if there are several.")
@click.option("--state-dir", type=options.FOLDER, help="Default: the one that `run` uses.")
@click.option("-o", "--output", type=options.OUTPUT, help="Export the model as a cell file.")
@click.option("--forget", is_flag=True, help="Set the model and its journal aside.")
def model(
    config: Path | None,
    profile: str | None,
    pack: str | None,
    state_dir: Path | None,
    output: Path | None,
    forget: bool,
) -> None:
    """Show what was learned of a pack, export it as a cell file, or forget it."""
    from gateway.app.cell_files import save_cell
    from gateway.app.cli.run import default_state_dir
    from gateway.app.cli.sources import settings_from
    from gateway.inputs.pack import Inputs
    from gateway.store.archive import Archive
    from gateway.store.store import Store

    parallel, capacity_ah = 1, None
    if config or profile:
        settings = settings_from(config, profile)
        pack = pack or (next(iter(settings.packs)) if len(settings.packs) == 1 else "")
        if pack not in settings.packs:
            raise InputError(f"say which pack with --pack. {suggest(pack, settings.packs)}")
        state_dir, parallel = state_dir or settings.storage.state_dir, settings.packs[pack].parallel
        capacity_ah = Inputs(pack, settings.packs[pack]).description.model.capacity_ah
    state_dir = state_dir or default_state_dir()
    archive = Archive.of_pack(state_dir, pack, capacity_ah)
    learned, _ = archive.stored_model() or (None, None)
    if learned is None and (output or not forget):
        raise InputError(
            f"{state_dir}: no model has been learned yet. That takes some hours of use, over a "
            "quarter of the capacity."
        )
    if learned is not None:
        (low, high), found = learned.seen_soc, learned.as_cell_file()
        click.echo(
            f"{found.capacity_ah:.4g} Ah ± {196 * found.uncertainty.capacity:.0f} %, like "
            f"{learned.curves[0].family}, learned from {100 * low:.0f} to {100 * high:.0f} % SoC; "
            f"the current sensor's offset is {learned.offset_a:.3g} A."
        )
        if output:
            refuse_overwriting(output, config, *archive.paths)
            cell = found.scaled_to(found.capacity_ah / parallel)
            with keeping_backup(output, click.echo):
                save_cell(cell, output)
            click.echo(
                f"Wrote {output}. Set capacity_ah = {cell.capacity_ah:.4g} in a config that uses "
                "it, or a profile's typical capacity applies."
            )
    if forget:
        # The store's lock refuses this while a gateway is running, which would write them again.
        with closing(Store(state_dir)):
            for path in archive.forget():
                click.echo(f"Set aside as {path}.")
