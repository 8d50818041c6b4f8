"""Fuzzes the reader of times, with one cell a line. See `fuzzing`."""

from contextlib import suppress

import numpy as np

from gateway.core.errors import InputError
from gateway.inputs.tables.numbers import NumberReader, decimal_mark
from gateway.inputs.tables.times.column import TimeColumn
from gateway.inputs.tables.times.running import RunningClock
from gateway.inputs.tables.times.units import TimeHint
from tests.support.fuzzing import fuzz

SEEDS = [
    b"2024-03-04T23:55:00.5+01:00\n2024-03-05 00:00Z\n04-Mar-24 11:55 pm",
    b"01/02/03 23:59:59\n02/02/03 00:00:01\n4.3.2024 1:00",
    b"2024-10-27 02:40\n2024-10-27 02:50\n2024-10-27 02:00\n2024-10-27 02:10",
    "2024年3月14日 下午11:55:00\n20240304235500\n20240304T235500Z".encode(),
    b"3d 18:47:23.4\n-0:00:01\n23:59:59\n00:00:00\n12:30\n59:59.5",
    b"45355.5\n45355.50001157\n45355.50002315\n45355.50003472\n45355.5000463\n45355.50005787",
    b"1709596200000\n1709596201000\n1,5 min\n(2)",
]
HINTS = (TimeHint(), TimeHint("h"), TimeHint(date_order="mdy"), TimeHint(deltas=True))


def read_anything(content, path=None):
    """The times, or none if they are refused. Only a clear refusal may stop the reader."""
    cells, clock = content.decode(errors="replace").split("\n"), RunningClock()
    for cell in cells:
        with suppress(ValueError):
            assert np.isfinite(clock.seconds(cell))
    column = TimeColumn("t", HINTS[len(content) % len(HINTS)], lambda text: None)
    column.add(cells, NumberReader("time", None, decimal_mark(cells)).read)
    try:
        times_s = column.settle(None, False, dates_matter=True).seconds
    except InputError:
        return []
    assert len(times_s) == len(cells)
    assert not np.isinf(times_s).any()
    return times_s


if __name__ == "__main__":
    fuzz(read_anything, SEEDS)
