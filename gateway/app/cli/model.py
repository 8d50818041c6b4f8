"""The `model` command: show, export or forget what was learned of a pack."""

from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.app.cli import options
from gateway.core.errors import InputError, suggest
from gateway.outputs.files import keeping_backup, refuse_overwriting

if TYPE_CHECKING:
    from gateway.core.model.uncertain_model import UncertainModel
    from gateway.core.monitor.payloads import DayBody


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
    from gateway.app.results import stored_days
    from gateway.store.records import StoredModel
    from gateway.store.shelf import Shelf, learned_packs
    from gateway.store.store import Store, StoreCopy, UnavailableError

    parallel = 1
    if config or profile:
        settings = settings_from(config, profile)
        pack = pack or (next(iter(settings.packs)) if len(settings.packs) == 1 else "")
        if pack not in settings.packs:
            raise InputError(f"say which pack with --pack. {suggest(pack, settings.packs)}")
        state_dir = state_dir or settings.storage.state_dir
        parallel = settings.packs[pack].parallel
    state_dir = state_dir or default_state_dir()
    with closing(StoreCopy(state_dir)) as copy:
        if copy.problem:
            raise InputError(f"{copy.problem}. Check the path and its permissions.")
        pack = _one_of(learned_packs(copy), pack, state_dir)
        shelf = Shelf(copy, pack)
        learned, _ = shelf.record(StoredModel) or (None, None)
        days = stored_days(shelf)
    if learned is None and (output or not forget):
        raise InputError(
            f"{state_dir}: no model has been learned yet. That takes some hours of use, over a "
            "quarter of the capacity."
        )
    if learned is not None:
        _show(learned, days)
        if output:
            refuse_overwriting(output, config)
            found = learned.as_cell_file()
            cell = found.scaled_to(found.capacity_ah / parallel)
            with keeping_backup(output, click.echo):
                save_cell(cell, output)
            click.echo(
                f"Wrote {output}, which is of the median cell. Set capacity_ah = "
                f"{cell.capacity_ah:.4g} in a config that uses it, "
                "or a profile's typical capacity applies."
            )
    if forget:
        # The store's lock refuses this while a gateway is running, which would write them again.
        with closing(Store(state_dir)) as store:
            copied = store.copy_aside("forgotten")
            with suppress(UnavailableError):
                if copied:
                    Shelf(store, pack).forget()
            if store.problem:
                raise InputError(f"{store.problem}. Make room or mend the permissions.")
        click.echo(f"Forgot what was learned of {pack}. The store as it was is kept as {copied}.")


def _show(learned: "UncertainModel", days: "list[DayBody]") -> None:
    """The capacity is the one that was last published, where that is stored."""
    from gateway.core import record
    from gateway.outputs.web.wording import BAND_SIGMAS, fade_in_words, health_in_words, number

    low, high = learned.seen_soc
    capacity_ah = learned.cell.capacity_ah
    sigma_ah = capacity_ah * learned.as_cell_file().uncertainty.capacity
    has_health = bool(days) and number(days[-1]["capacity_pct"]) > 0
    if has_health:
        capacity_ah = days[-1]["capacity_ah"]
        sigma_ah = days[-1]["capacity_sigma_ah"]
    click.echo(
        f"{capacity_ah:.4g} Ah ± {100 * BAND_SIGMAS * sigma_ah / capacity_ah:.0f} %, like "
        f"{learned.curves[0].family}, learned from {100 * low:.0f} to {100 * high:.0f} % SoC; "
        f"the current sensor's offset is {learned.offset_a:.3g} A."
    )
    if has_health:
        click.echo(f"Health is {health_in_words(days[-1])}. {fade_in_words(record.fade(days))}")


def _one_of(packs: list[str], named: str | None, state_dir: Path) -> str:
    if not packs:
        raise InputError(
            f"{state_dir}: nothing has been learned here. Give the --state-dir that `run` or "
            "`replay` used."
        )
    if named is None and len(packs) == 1:
        return packs[0]
    if named not in packs:
        raise InputError(f"{state_dir}: say which pack with --pack. {suggest(named or '', packs)}")
    return named
