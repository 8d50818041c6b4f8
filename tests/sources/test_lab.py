from pathlib import Path

import numpy as np
import openpyxl
import pytest

from gateway.errors import InputError
from gateway.sources.lab.reader import Hints, read_recording
from gateway.sources.lab.values import clock_times_s, decimal_mark, numbers
from tests.support.packs import lab_test, save_test

TEST = lab_test(120, 0.7)


def read(text, encoding="utf-8", notes=None, **hints):
    Path("t.csv").write_bytes(text.encode(encoding))
    return read_recording(
        Path("t.csv"), Hints(**hints), (notes if notes is not None else []).append
    )


def plain():
    return save_test(TEST, Path("plain.csv"), reference=False).read_text()


def assert_same(found):
    for column in ("time_s", "current_a", "voltage_v", "temperature_c"):
        assert getattr(found, column) == pytest.approx(getattr(TEST, column), abs=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: 'Cell 7, 25 °C, 2" tab\n\n' + text.upper().replace("\n", "\r\n,,,\r\n"),
        lambda text: text.replace(",", "\t").replace("\n", "\r"),
        lambda text: text.replace(",", "   "),
        lambda text: "".join(
            '"' + line.replace(",", '","').replace(".", ",") + '"\n' for line in text.split()
        ),
    ],
)
def test_the_same_data_saved_another_way_reads_the_same(change, encoding):
    assert_same(read(change(plain()), encoding))


@pytest.mark.parametrize(
    "header",
    [
        "Run Time (h),I/mA,Ecell/mV,Temp [°F]",
        "Prog Time,Current,Voltage,Temperature\n[h],[mA],[mV],[°F]",
    ],
)
def test_units_and_sign_are_recognised(header):
    rows = zip(TEST.time_s / 3600, -1000 * TEST.current_a, 1000 * TEST.voltage_v, strict=True)
    assert_same(read(header + "\n" + "".join(f"{t},{i},{v},77\n" for t, i, v in rows)))


def test_a_workbook_with_a_title_sheet():
    book = openpyxl.Workbook()
    book.active.append(["Report"])
    lines = plain().split()
    for part in (lines[1:50], lines[50:]):
        sheet = book.create_sheet()
        for row in [
            lines[0].split(","),
            *([float(cell) for cell in line.split(",")] for line in part),
        ]:
            sheet.append(row)
    book.save("t.xlsx")
    assert_same(read_recording(Path("t.xlsx"), Hints(), print))


def test_flags_override_and_a_contradiction_is_noted():
    notes = []
    found = read(
        plain().replace("time_s", "clock"),
        notes=notes,
        columns={"time": "Clock"},
        current_positive="charge",
    )
    assert found.current_a == pytest.approx(-TEST.current_a)
    assert "contradicts" in notes[0]


def test_a_garbled_value_keeps_its_row_and_is_noted():
    lines, notes = plain().split(), []
    lines[5] = "4,0.1,oops,25"
    found = read("\n".join(lines), notes=notes)
    assert np.flatnonzero(np.isnan(found.voltage_v)).tolist() == [4]
    assert "line 6" in notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no time column"),
        ("time,current\n1,2", "--column voltage="),
        ("time,current,voltage\n", "no rows"),
        ("time,current,voltage\n2,1,3.7\n1,1,3.7", "line 3.*goes back"),
        ("time,current,voltage\n1,1,370", "not that of one cell"),
        ("time,current (C),voltage\n1,1,3.7", "--unit current="),
        ("time,current,voltage\n1,1,5,3,7", "semicolons"),
    ],
)
def test_what_cannot_be_read_is_refused_with_a_remedy(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_grouped_numbers_and_clock_times():
    for cells in (["1,234.5", "2,000", "0.25"], ["1.234,5", "2.000", "0,25"]):
        assert numbers(cells, decimal_mark(cells)).tolist() == [1234.5, 2000, 0.25]
    assert clock_times_s(["1d 00:00:01.5", "29:20:19"]).tolist() == [86401.5, 105619]
    assert clock_times_s(["01/02/2024 23:59:59", "02/02/2024 00:00:01"]).tolist() == [0, 2]
    assert clock_times_s(["2/1/2024 11:59:59 PM", "2/2/2024 12:00:01 AM"]).tolist() == [0, 2]
