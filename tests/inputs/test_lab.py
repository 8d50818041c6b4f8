from pathlib import Path

import numpy as np
import openpyxl
import pytest

from gateway.core.errors import InputError
from gateway.inputs.tables.cycler import Hints, read_recording
from gateway.inputs.tables.numbers import NumberReader, decimal_mark
from tests.support.packs import lab_test, save_test

CASES = Path(__file__).parents[1] / "fixtures/lab"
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
        ("", "it is empty"),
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


@pytest.mark.parametrize(
    "name",
    [
        "excel_serial",
        "epoch_ms",
        "compact",
        "ma_bare",
        "fullwidth",
        "chinese",
        "date_and_time",
        "month_name",
        "units_in_cells",
    ],
)
def test_an_ordinary_file_gives_what_its_plain_copy_gives(name):
    hints = Hints(capacity_ah=2.9)
    found, right = (read_recording(CASES / f"{n}.csv.gz", hints, print) for n in (name, "right"))
    for column in ("time_s", "current_a", "voltage_v", "temperature_c"):
        assert getattr(found, column) == pytest.approx(getattr(right, column), abs=1e-9)


def test_estimate_checks_the_current_against_the_cell(cli):
    files = CASES / "ma_bare.csv.gz", CASES / "right.csv.gz"
    printed = cli("estimate", *files, "--cell", "panasonic-18650pf", "--out-dir", "out").stderr
    assert " Ah, so the current is read as milliamps" in printed
    assert Path("out/ma_bare.csv").read_text() == Path("out/right.csv").read_text()


def rows(time=1, current=1, temperature="25"):
    columns = zip(TEST.time_s * time, TEST.current_a * current, TEST.voltage_v, strict=True)
    return "".join(f"\n{t:g};{i:g};{v};{temperature}" for t, i, v in columns)


@pytest.mark.parametrize(
    ("header", "encoding", "temperature"),
    [
        ("测试时间（秒）;电流（毫安）;电压（伏）;温度（℃）", "gbk", "25"),
        ("測試時間(s);電流(mA);電壓(V);溫度(℉)", "big5", "77"),
        ("時間[s];電流[mA];電圧[V];温度[℃]", "cp932", "25"),
        ("Время, с;Ток, мА;Напряжение, В;Температура", "cp1251", "25"),
        ("Versuchszeit in s;Stromstärke in mA;Zellspannung in V;Temperatur in °C", "cp1252", "25"),
        ("timeSec;current_mA;Voltage;Temp【℉】", "utf-8", "77"),
        ("Time;Current;Voltage;Temp", "utf-8", "298.15"),
        ("Time;Current;Voltage;Temp", "utf-8", "77 ℉"),
        ("Time;Current;Voltage;Temp", "utf-8", "77"),
    ],
)
def test_titles_in_any_script_and_code_page(header, encoding, temperature):
    assert_same(read(header + rows(1, 1000, temperature), encoding, capacity_ah=2))


def test_a_stated_column_is_found_in_any_script():
    text = "序号;秒表;电流;电压;温度" + rows().replace("\n", "\n7;")
    assert_same(read(text, columns={"time": "秒表"}))


def test_each_cell_may_have_its_own_unit():
    found = read("t;I;U\n0 s;500 mA;3,7 V\n1 min;1,5A;3600 mV", current_positive="discharge")
    assert [*found.time_s, *found.current_a, *found.voltage_v] == [0, 60, 0.5, 1.5, 3.7, 3.6]


def test_times_without_a_unit_that_would_empty_the_cell_many_times_are_milliseconds():
    text = "Time,Current(A),Voltage" + "".join(f"\n{n}000,2,3.7" for n in range(600))
    assert read(text, capacity_ah=2).time_s[-1] == 599
    with pytest.raises(InputError, match=r"milliamps .* milliseconds .* capacity"):
        read(text.replace("(A)", ""), capacity_ah=2)


def test_a_thousand_c_in_stated_amps_is_an_error():
    with pytest.raises(InputError, match=r"too much for a cell of 2 Ah.*--unit current=mA"):
        read("Time;Current (A);Voltage;Temp" + rows(1, 1000), capacity_ah=2)


def test_a_date_beside_the_tests_own_clock_adds_no_day():
    lines = (f"2024-03-0{4 + n // 3},0:00:0{n},1,3.7" for n in range(6))
    assert read("Date,Time,Current,Voltage\n" + "\n".join(lines)).time_s.tolist() == [*range(6)]


@pytest.mark.parametrize("date", ["4535{}", "2024030{}", "2024-03-0{} 00:00:00"])
def test_a_date_apart_as_a_spreadsheet_writes_it(date):
    lines = f"{date.format(5)},23:59:59,1,3.7\n{date.format(6)},00:00:01,1,3.7"
    assert read("Date,Time,Current,Voltage\n" + lines).time_s.tolist() == [0, 2]


def test_the_hour_that_local_time_repeats_is_counted_twice():
    lines = (f"2024-10-27 {clock},1,3.7" for clock in ("02:40", "02:50", "02:00", "02:10"))
    assert read("Time,Current,Voltage\n" + "\n".join(lines)).time_s.tolist() == [0, 600, 1200, 1800]


def test_the_chooser_of_history_serves_lab_files():
    rows = zip(TEST.time_s, TEST.current_a * TEST.voltage_v, TEST.voltage_v, strict=True)
    header = "Time,Rig 3 voltage limit,Rig 3 power (W),Rig 3 voltage,Rig 3 temperature"
    assert_same(read(header + "".join(f"\n{t},4.2,{p},{v},25" for t, p, v in rows)))


def test_grouped_numbers():
    for cells in (["1,234.5", "2,000", "0.25"], ["1.234,5", "2.000", "0,25"]):
        found = NumberReader("current", "a", decimal_mark(cells)).read(cells)
        assert found.tolist() == [1234.5, 2000, 0.25]


def test_a_file_reads_the_same_in_blocks_and_is_refused_past_the_limit(monkeypatch):
    monkeypatch.setattr("gateway.inputs.tables.table._CELLS_A_BLOCK", 100)
    assert_same(read(plain()))
    monkeypatch.setattr("gateway.inputs.tables.cycler.MAX_ROWS", 100)
    with pytest.raises(InputError, match="over the limit of 100 rows"):
        read(plain())
