"""Results to take away, from a replay's output or from a state directory."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from gateway.app.chart_log import restore
from gateway.core import record
from gateway.core.errors import InputError
from gateway.core.monitor.payloads import DayBody, Report
from gateway.inputs.files import open_text
from gateway.outputs.tables.json_lines import read_reports
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.report import charts_of, site_of
from gateway.outputs.web.status import Site
from gateway.outputs.web.stored_reports import reports_of
from gateway.store import codec
from gateway.store.migrations.checkpoints import is_older
from gateway.store.records import Checkpoint
from gateway.store.shelf import Shelf, charted_batteries
from gateway.store.store import StoreCopy


def reports_in(source: Path) -> Iterator[Report]:
    if source.is_dir():
        yield from reports_of(_stored_site(source))
    else:
        with open_text(source) as stream:
            yield from read_reports(stream, source)


def site_in(source: Path) -> Site:
    return _stored_site(source) if source.is_dir() else site_of(charts_of(reports_in(source)))


@contextmanager
def whole_payloads(source: Path) -> Iterator[None]:
    """A file may be JSON of the right shape, and still lack fields."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError):
        if source.is_dir():
            raise
        raise InputError(f"{source}: its payloads are incomplete. Run the replay again.") from None


def stored_days(shelf: Shelf) -> list[DayBody]:
    """With the day that is still open, which the newest checkpoint holds."""
    parts = shelf.days()
    for blob in list(shelf.checkpoints().values())[:1]:
        with suppress(ValueError):
            if not is_older(blob) and (day := codec.from_bytes(Checkpoint, blob).kept.monitor.day):
                parts.append(day.body())
    return record.whole_days(parts)


def _stored_site(folder: Path) -> Site:
    packs = {}
    with closing(StoreCopy(folder)) as store:
        if store.problem:
            raise InputError(f"{store.problem}. Check the path and its permissions.")
        for name in charted_batteries(store):
            shelf = Shelf(store, name)
            charts = PackCharts()
            restore(charts, shelf, shelf.intervals())
            charts.day_parts = stored_days(shelf)
            charts.stand_as_stored()
            packs[name] = charts
    if not (site := site_of(packs)).packs:
        raise InputError(
            f"{folder}: it holds no results. Give the state directory of a gateway that has run "
            "with this release, or a replay's output."
        )
    return site
