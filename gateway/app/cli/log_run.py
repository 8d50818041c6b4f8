"""The replay of a bus log or a recording of topics, with what `replay` says of it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from gateway.app.cli.console import note
from gateway.app.cli.inspection import WatchedLog
from gateway.app.cli.options import Source
from gateway.app.cli.sources import configured, note_older, with_progress
from gateway.app.pipelines import ReadingPipeline
from gateway.app.replay import replay_log, replay_topics
from gateway.core.errors import InputError
from gateway.core.monitor.payloads import Report
from gateway.inputs.can.channels import ChannelMap
from gateway.inputs.can.frame import Frames
from gateway.inputs.discovery.review import review
from gateway.inputs.mqtt.recording import Recording
from gateway.inputs.tables.values import Hints
from gateway.store.store import Store

_REVIEWED_S = 600.0
"""So much of a log outlasts a BMS's start-up values."""


class LogRun:
    """A bus log, a recording of topics, or one of each."""

    def __init__(
        self,
        reader: WatchedLog | None,
        source: Source,
        hints: Hints,
        channels: Mapping[str, str],
        as_bank: bool,
        recording: Recording | None = None,
    ) -> None:
        self._path = next(each.path for each in (recording, reader) if each)
        self._has_topics = recording is not None
        what = f"{self._path} is a {'recording of topics' if recording else 'bus log'}"
        if replace(hints, units={k: v for k, v in hints.units.items() if k != "time"}) != Hints():
            raise InputError(
                f"{what}, whose signals the config describes. Leave out "
                "--column, --battery, --rows, --current-positive, --temperature-c, --time-zone, "
                "--one-battery and any --unit but time."
            )
        self.settings = configured(source)
        if as_bank and not self.settings.banks:
            raise InputError(
                f"{what}, whose banks the config describes. Add a table "
                "[banks.NAME] with its packs there, and leave --bank out."
            )
        if recording:
            self._replay = replay_topics(self.settings, recording, reader, channels)
        elif reader:
            self._replay = replay_log(self.settings, reader, channels)
        for name, pack in self.settings.packs.items():
            if (pack.tables and not recording) or (pack.dbc and not reader):
                lacking = "log of its bus" if recording else "recording of its topics"
                note(f"{name}: no {lacking} is given, so those values are missing.")
        self._reader = reader
        self._channels = ChannelMap(self.settings.buses, channels)
        self.pipelines = self._replay.pipelines
        self.banks = self._replay.banks

    def run(self, store: Store | None) -> Iterator[list[Report]]:
        source = self._replay.source
        batches = with_progress(self._replay, store)
        if self._reader:
            for reports in batches:
                yield reports
                if source.last_s - source.first_s >= _REVIEWED_S or self._reader.first.is_full:
                    break
            first = self._channels.apply(Frames.joined(self._reader.first.take()))
            for pipeline in self.pipelines:
                for doubt in review(pipeline.mapping, first) if pipeline.mapping else ():
                    note(f"{pipeline.name}: {doubt.text}")
        yield from batches
        totals = [bus for each in self.pipelines for bus in self._replay.bus_totals(each)]
        if not any(bus["frames"] > bus["causes"].get("error_frame", 0) for bus in totals):
            raise InputError(
                f"{self._path}: it has no fresh message on a topic that the config names. Write "
                "a config for it with init --log."
                if self._has_topics
                else f"{self._path}: no frame in it has a mapped identifier. Check the "
                "profile or DBC against this bus."
            )

        note_older(self._path.name, self._replay)

    def save(self) -> None:
        self._replay.save()

    def summary(self, pipeline: ReadingPipeline) -> str:
        parts = self._replay.bus_totals(pipeline)
        frames = sum(bus["frames"] for bus in parts)
        missing = sum(bus["missing"] for bus in parts)
        corrupt = sum(bus["corrupt"] for bus in parts)
        return (
            f"after {self._replay.source.last_s - self._replay.source.first_s:.0f} s; "
            f"{frames} frames, {missing} missing, {corrupt} corrupt"
        )
