from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.core.errors import InputError
from gateway.inputs.tables.numbers import NumberReader
from gateway.inputs.tables.times.column import TimeColumn
from gateway.inputs.tables.times.stamps import parse_stamp
from gateway.inputs.tables.times.units import TimeHint
from gateway.inputs.units import UNIT_SPELLINGS
from tests.support.fuzz_times import read_anything

EVENING_S = datetime(2024, 3, 14, 23, 55, tzinfo=UTC).timestamp()


def seconds(cells, unit=None, notes=None):
    hint = TimeHint.parse(unit, UNIT_SPELLINGS["time"])
    column = TimeColumn("t", hint, (notes if notes is not None else []).append)
    column.add([str(cell) for cell in cells], NumberReader("time", None, ".").read)
    return column.settle(None, False, dates_matter=True).seconds.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14T23:55:00Z",
        "2024-03-15T01:25:00.000+01:30",
        "2024-03-14 18:55:00 -0500",
        "14-Mar-2024 23:55:00",
        "14. März 2024 23:55",
        "March 14th, 2024 at 11:55 p.m.",
        "Thu Mar 14 11:55:00.000 pm 2024",
        "14/03/2024 23:55",
        "3/14/24 11:55:00 PM",
        "14.03.24 23:55:00,0",
        "2024年3月14日 下午11:55:00",
        "２０２４/３/１４ ２３:５５",
        "20240314235500",
        "20240314235500000",
        "202403142355",
        "20240314T235500Z",
        "Fri Mar 15 2024 00:55:00 GMT+0100",
        "14 mars 2024 23:55",
        "1710460500",
        "1710460500000",
        "1710460500000000",
        "1710460500000000000",
    ],
)
def test_one_moment_in_many_spellings(text):
    assert seconds([text]) == [EVENING_S]


@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%d %B %Y", "%b %d, %Y"]),
    st.sampled_from(["%H:%M:%S", "%I:%M:%S %p"]),
)
def test_rows_that_pass_midnight_keep_their_spacing(day, date_format, clock_format):
    moments = (day.replace(hour=23) + timedelta(minutes=10 * n) for n in range(12))
    found_s = seconds(moment.strftime(f"{date_format} {clock_format}") for moment in moments)
    assert np.diff(found_s).tolist() == [600] * 11


@pytest.mark.parametrize(
    ("cells", "unit", "wanted_s"),
    [
        (["1d 00:00:01.5", "29:20:19"], None, [86401.5, 105619]),
        (["-0:00:02", "0:00:01"], None, [-2, 1]),
        (["23:59:58", "23:59:59", "00:00:00"], None, [86398, 86399, 86400]),
        (["59:59.0", "59:59.5", "00:00.0"], None, [3599, 3599.5, 3600]),
        (["12:30", "12:31"], "h", [45000, 45060]),
        ([0, 2, 2, 3], "delta", [0, 2, 4, 7]),
        ([45355.5 + n / 10 for n in range(9)], None, [45355.5 + n / 10 for n in range(9)]),
        ([f"{45365 + n / 24:.8f}" for n in range(9)], None, 1710374400 + 3600 * np.arange(9)),
        (["1/2/24 9:00", "1/3/24 9:00"], "mdy", [1704186000, 1704272400]),
    ],
)
def test_durations_times_of_day_and_days(cells, unit, wanted_s):
    assert seconds(cells, unit) == pytest.approx(wanted_s, abs=1e-3)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            ["1/2/2024 9:00", "1/2/2024 9:01", "1/2/2024 9:02", "1/3/2024 8:00"],
            r"2024-01-02 to 2024-01-03 \(--unit time=mdy\) or 2024-02-01 to 2024-03-01",
        ),
        (["12:30", "12:31"], "hours:minutes"),
        ([f"{n / 60:.6f}" for n in range(20)], r"minutes \(--unit time=min\) or hours"),
    ],
)
def test_two_plausible_readings_are_named(cells, message):
    with pytest.raises(InputError, match=message):
        seconds(cells)


def test_a_date_that_changes_no_interval_is_only_noted():
    notes = []
    assert np.diff(seconds(["1/2/2024 9:00", "1/2/2024 9:01"], notes=notes)) == 60
    assert "--unit time=mdy" in notes[0]


@pytest.mark.parametrize("start", ["2023-05-07", "2023-07-31", "2023-12-31", "2024-02-28"])
@pytest.mark.parametrize("step_s", [7, 60, 300])
@pytest.mark.parametrize("layout", ["%H%M%S", "%m%d%H%M%S", "%y%m%d%H%M%S"])
def test_a_packed_clock_is_not_taken_for_seconds(start, step_s, layout):
    first, notes = datetime.fromisoformat(f"{start} 23:50"), []
    cells = [int((first + timedelta(seconds=step_s * n)).strftime(layout)) for n in range(200)]
    assert set(np.diff(seconds(cells, notes=notes))) == {step_s}
    assert "is read as the digits" in notes[0]


@given(
    st.integers(0, 2_000_000_000), st.sampled_from([1, 5, 10, 60, 100, 300]), st.integers(3, 200)
)
def test_a_count_of_seconds_is_not_taken_for_a_packed_clock(start_s, step_s, count):
    cells = [start_s + step_s * n for n in range(count)]
    assert seconds(cells) == cells


def test_four_packed_digits_are_questioned():
    cells = [1258, 1259, 1300, 1301]
    with pytest.raises(InputError, match="--unit time=hhmm"):
        seconds(cells)
    assert np.diff(seconds(cells, "hhmm")).tolist() == [60] * 3


@given(st.lists(st.text("0123456789 :./-,+TZapmMarch年d", max_size=24), min_size=1, max_size=6))
def test_no_text_crashes_the_reader_of_times(cells):
    times_s = read_anything("\n".join(cells).encode())
    assert len(times_s) in (0, len(cells))


@pytest.mark.parametrize("text", ["4 Xyz 2024 23:55", "14 March 23:55", "March 2024", "on"])
def test_a_date_that_lacks_a_part_is_not_filled_in(text):
    with pytest.raises(ValueError):
        parse_stamp(text)
