"""What a user says of a recording, to `replay`, `fleet` and `analyse` alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.app.cli import options

if TYPE_CHECKING:
    from gateway.app.cli.history_run import HistoryRun
    from gateway.app.cli.log_run import LogRun

_HISTORY_ROLES = (
    "time",
    "current",
    "power",
    "direction",
    "cells",
    "lowest",
    "highest",
    "voltage",
    "temperature",
    "soc",
)

replaying = options.together(
    options.source,
    options.cell,
    options.capacity,
    options.cell_limits,
    click.option(
        "--series",
        type=click.IntRange(1, 2000),
        help="Cells in series, where not each has a voltage.",
    ),
    click.option(
        "--step-s",
        type=options.Within(0.1, 60),
        help="Time between estimates. Default: the config's; in a history, as the load calls for.",
    ),
    click.option(
        "--pack", metavar="NAME", help="Which pack of the config; with no config, the pack's name."
    ),
    click.option("--battery", metavar="NAME", help="Which battery, in a history that has several."),
    click.option(
        "--bank",
        is_flag=True,
        help="Join all of a history's batteries in parallel. --capacity-ah is then that of each.",
    ),
    click.option(
        "--rows",
        type=click.Choice(["instants", "means-before", "means-after"]),
        help="What a history's rows are, if it does not say. Means are of the time beside a stamp.",
    ),
    click.option(
        "--time-zone",
        metavar="ZONE",
        type=options.zone,
        help="Of a history's times that have none, such as Europe/Berlin. Default: UTC.",
    ),
    click.option("--one-battery", is_flag=True, help="All the files are of the same battery."),
    options.log_reading,
    options.table_reading(*_HISTORY_ROLES, "reference"),
)


@dataclass(frozen=True)
class Choices:
    config: Path | None = None
    profile: str | None = None
    pack: str | None = None
    cell: str | None = None
    capacity_ah: float | None = None
    cell_min_v: float | None = None
    cell_max_v: float | None = None
    series: int | None = None
    step_s: float | None = None
    bank: bool = False
    rate_hz: float | None = None
    channels: Mapping[str, str] = field(default_factory=dict)
    hints: Mapping[str, Any] = field(default_factory=dict)
    """The fields of a table's `Hints`."""

    @classmethod
    def of(cls, **given: Any) -> "Choices":
        own = {each.name: given.pop(each.name) for each in fields(cls) if each.name in given}
        return cls(**own, hints=given)

    @classmethod
    def checked(cls, **given: Any) -> "Choices":
        """From values that no option has checked yet. Raises click.BadParameter."""
        command = click.command()(replaying(lambda: None))
        defaults = {name: value for name, value in given.items() if value is not None}
        return cls.of(**command.make_context("", [], default_map=defaults).params)

    def open(self, paths: Sequence[Path], broker: str | None = None) -> "LogRun | HistoryRun":
        from gateway.app.cli.recordings import open_recording
        from gateway.inputs.tables.values import Hints

        overrides = options.pack_overrides(self.cell, self.capacity_ah) | _given(
            series=self.series,
            limits=options.limits(self.cell_min_v, self.cell_max_v),
            estimator=_given(step_s=self.step_s),
        )
        source = options.Source(self.config, self.profile, self.pack, overrides, broker)
        hints = Hints(**self.hints)
        return open_recording(paths, source, hints, self.rate_hz, self.channels, self.bank)


def _given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value}
