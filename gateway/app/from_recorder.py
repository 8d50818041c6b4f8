"""A pack's stored state, brought up to a moment by what Home Assistant's recorder holds.

It runs in a process of its own, on a copy of the store, and returns what is to be written.
"""

import asyncio
import logging
import math
import os
import tempfile
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from gateway.app.checkpointer import Checkpointer
from gateway.app.pipelines import Pipeline, ReadingPipeline
from gateway.app.stored_pack import StoredPack
from gateway.core.errors import InputError
from gateway.core.learning.inline import fit_at_once
from gateway.core.model.prior import Setup
from gateway.core.monitor.payloads import TOTALS
from gateway.inputs.config.pack import Pack
from gateway.inputs.home_assistant import recorder
from gateway.inputs.home_assistant.client import Client, Login, connected
from gateway.inputs.home_assistant.means import write_means
from gateway.inputs.mqtt.message import Message
from gateway.store.records import Stamp
from gateway.store.shelf import Changes
from gateway.store.store import Store, StoreCopy

log = logging.getLogger(__name__)

_COMMITTED_S = 6.0  # the recorder writes every 5 s
_FINE_S = 3600.0  # a shorter gap is stepped as the config says
_COARSE_STEP_S = 60.0
_STEPS_AT_ONCE = 250
_LEAST_HOURS = 24
_PURGED_S = 86_400.0  # rows that begin later than this after a checkpoint are not all there were


class Request(NamedTuple):
    name: str
    pack: Pack
    folder: Path
    login: Login
    present: dict[str, str]
    """Each entity's ID now, by the config's."""
    history_s: float
    until: Stamp


class CaughtUp(NamedTuple):
    changes: Changes
    totals: dict[str, float]
    """What would be published at that moment. It is empty for a pack that has published none."""
    span_s: float


def catch_up(request: Request) -> CaughtUp | None:
    """None if the recorder has nothing of the pack. Raises InputError if it cannot be asked."""
    os.nice(10)
    time.sleep(max(request.until.wall_s + _COMMITTED_S - time.time(), 0))
    with closing(StoreCopy(request.folder)) as store:
        return asyncio.run(_catch_up(request, store))


async def _catch_up(request: Request, store: Store) -> CaughtUp | None:
    until = request.until
    pipeline = Pipeline(request.name, request.pack)
    base = StoredPack(store, pipeline.model).resumable
    from_s = max(base.stamp.wall_s if base else -math.inf, until.wall_s - request.history_s)
    if until.wall_s - from_s > _FINE_S:
        estimator = request.pack.estimator.model_copy(update={"step_s": _COARSE_STEP_S})
        pipeline = Pipeline(request.name, request.pack.model_copy(update={"estimator": estimator}))
    older = Changes()
    checkpointer = None
    fed_s = from_s
    async with connected(request.login) as client:
        units = await recorder.units(client, request.present, from_s)
        async for messages, end_s in recorder.changes(
            client, request.present, from_s, until.wall_s
        ):
            if checkpointer is None and messages:
                first_s = messages[0].time_s
                if first_s - from_s > _PURGED_S:
                    older, hours = await _from_means(client, request, store, units, from_s, first_s)
                    from_s = first_s - 3600 * hours
                checkpointer = _resumed(pipeline, store, first_s)
                pipeline.hear([unit._replace(time_s=first_s) for unit in units])
                fed_s = first_s
            if checkpointer:
                fed_s = _feed(pipeline, messages, fed_s, end_s)
    if checkpointer is None:
        return None
    pipeline.finish()
    totals: dict[str, float] = {}
    if base and base.published:
        before = base.kept.monitor.meter.totals
        gains = zip(TOTALS, before, pipeline.state.monitor.meter.totals, strict=True)
        totals = {key: base.published[key] + now - then for key, then, now in gains}
    checkpointer.published = totals
    changes = older.then(checkpointer.capture(until.wall_s, until, clean=True))
    return CaughtUp(changes, totals, until.wall_s - from_s)


def _resumed(pipeline: ReadingPipeline, store: Store, at_s: float) -> Checkpointer:
    """The recorder shows how long the pack was out of sight, whatever our own clock was worth."""
    pipeline.learn_with(fit_at_once)
    checkpointer = Checkpointer(pipeline, store, 0)
    stored = StoredPack(store, pipeline.model)
    if saved := stored.resumable:
        stored.resumable = saved._replace(stamp=Stamp(min(saved.stamp.wall_s, at_s), True))
    checkpointer.resume(Stamp(at_s, wall_trusted=True), stored)
    return checkpointer


def _feed(pipeline: Pipeline, messages: list[Message], from_s: float, until_s: float) -> float:
    """A few steps at a time, since their reports are all in memory at once."""
    pipeline.hear(messages)
    while from_s < until_s:
        from_s = min(from_s + _STEPS_AT_ONCE * pipeline.description.estimator.step_s, until_s)
        pipeline.advance(from_s)
    return until_s


async def _from_means(
    client: Client,
    request: Request,
    store: Store,
    units: list[Message],
    from_s: float,
    until_s: float,
) -> tuple[Changes, int]:
    """The time before the recorder's oldest rows, by its hourly means; and how many there were."""
    hours = await recorder.hourly_means(client, request.present, from_s, until_s)
    if len(hours) < _LEAST_HOURS:
        return Changes(), 0
    live = Pipeline(request.name, request.pack)
    [decoder] = live.inputs.topics
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "hourly means.csv")
        write_means(path, hours, decoder.table, decoder.signals, units)
        try:
            return _replayed(path, request.pack, live, store), len(hours)
        except InputError as error:
            log.warning("the hourly means cannot be used", extra={"reason": str(error)})
            return Changes(), 0


def _replayed(path: Path, pack: Pack, live: Pipeline, store: Store) -> Changes:
    from gateway.inputs.tables.folders import table_files
    from gateway.inputs.tables.history.description import as_on_bus, describe
    from gateway.inputs.tables.history.export import read_export
    from gateway.inputs.tables.history.reader import History, battery_in
    from gateway.inputs.tables.history.source import HistorySource
    from gateway.inputs.tables.values import Hints

    model = live.description.model
    families = live.description.prior(Setup()).families
    hints = Hints(current_positive="discharge", capacity_ah=model.capacity_ah, rows="means-after")
    export = read_export(table_files([path]), hints, log.debug, lambda share: None)
    battery = battery_in(export, hints, pack.series, families)
    history = History(export, battery, hints, pack.series, families, log.debug)
    described = describe(live.name, pack, model, history)
    described = replace(described, utc_offset_s=live.description.utc_offset_s)
    source = HistorySource(
        path.name, history, as_on_bus(described, live.description) or described, None
    )
    pipeline = ReadingPipeline(source.pack)
    checkpointer = _resumed(pipeline, store, source.first_s)
    for batch in source.batches(_STEPS_AT_ONCE):
        pipeline.take(*batch)
    pipeline.finish()
    changes = checkpointer.capture(source.last_s, Stamp(source.last_s, True), clean=True)
    checkpointer.write(changes)
    return changes
