"""What `replay` runs: a bus log or a history, told apart by content, with the pack's settings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from gateway.app.cli.inspection import WatchedLog
from gateway.app.cli.log_run import LogRun
from gateway.app.cli.options import Source
from gateway.core.errors import InputError
from gateway.inputs.can.logs.reader import NotALogError
from gateway.inputs.mqtt.recording import Recording, is_recording
from gateway.inputs.tables.folders import TableFile, table_files
from gateway.inputs.tables.table import LackingColumnError, NoTableError
from gateway.inputs.tables.values import Hints

if TYPE_CHECKING:
    from gateway.app.cli.history_run import HistoryRun


def open_recording(
    paths: Sequence[Path],
    source: Source,
    hints: Hints,
    rate_hz: float | None,
    channels: Mapping[str, str],
    as_bank: bool = False,
) -> "LogRun | HistoryRun":
    files = table_files(paths)
    if len(paths) == len(files) <= 2 and (of_topics := list(filter(is_recording, paths))):
        if len(of_topics) > 1:
            raise InputError("recordings of topics are replayed one by one. Join them with cat.")
        logs = [path for path in paths if path != of_topics[0]]
        bus = WatchedLog(logs[0], rate_hz, hints.units.get("time")) if logs else None
        return LogRun(bus, source, hints, channels, as_bank, Recording(of_topics[0]))
    if len(files) > 1 or files[0].member:
        try:
            return _history(files, source, hints, as_bank)
        except LackingColumnError:
            raise
        except NoTableError as no_table:
            raise InputError(f"{no_table}\nBus logs are replayed one by one, unzipped.") from None
    path = files[0].path
    reader = WatchedLog(path, rate_hz, hints.units.get("time"))
    # A pipe can be read only once, so there the options must say which it is.
    if not path.is_file():
        return (
            LogRun(reader, source, hints, channels, as_bank)
            if source.names_bus
            else _history(files, source, hints, as_bank)
        )
    if not path.stat().st_size:
        raise InputError(f"{path}: it is empty. Record or export it again.")
    try:
        reader.check_format()
    except NotALogError as no_log:
        try:
            return _history(files, source, hints, as_bank)
        except LackingColumnError:
            raise
        except NoTableError as no_table:
            raise InputError(f"{no_log}\nNor is it a history. {no_table}") from None
    return LogRun(reader, source, hints, channels, as_bank)


def _history(
    files: Sequence[TableFile], source: Source, hints: Hints, as_bank: bool
) -> "HistoryRun":
    from gateway.app.cli.history_run import HistoryRun  # A log need not wait for its libraries.

    return HistoryRun(files, source, hints, as_bank)
