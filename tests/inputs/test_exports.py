"""One simulated history, exported in the ways that are easy to misread."""

import gzip
import zipfile
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from gateway.core.errors import InputError
from tests.support import histories
from tests.support.histories import START_S, bank, iso, joined, read, save, wide

TABLE = bank().rows(slice(None, None, 3))
TIME_S, AMPS, PACK_V = TABLE.time_s, TABLE.current_a, TABLE.cells_v.sum(axis=1).round(3)


def columns(header, *values, path="t.csv"):
    return save(path, header, (joined(*row) for row in zip(*values, strict=True)))


def assert_same(found, within_a=1e-3):
    assert found.time_s - found.time_s[0] == pytest.approx(TIME_S - START_S)
    assert found.current_a == pytest.approx(AMPS, abs=within_a)
    assert np.mean(found.cells_v, axis=0) == pytest.approx(PACK_V / 4, abs=1e-3)
    assert not found.gap_after.any()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("title", "per_watt"), [("P (W)", 1), ("power_kw", 1e-3), ("Power", 1), ("Power", 1e-3)]
)
def test_power_stands_for_current(title, per_watt, sign):
    path = columns(f"time,{title},voltage", TIME_S, sign * per_watt * AMPS * PACK_V, PACK_V)
    assert_same(read(path, series=4))
    assert_same(read(path, series=4, columns={"current": title}))


def test_a_power_whose_unit_does_not_show_is_questioned():
    path = columns("time,x,voltage", TIME_S, 0 * AMPS + 0.5, 0 * AMPS + 15)
    stated = {"series": 4, "columns": {"power": "x"}, "current_positive": "discharge"}
    with pytest.raises(InputError, match="--unit power=kW"):
        read(path, **stated)
    assert read(path, **stated, units={"power": "kW"}).current_a[0] == pytest.approx(500 / 15)


@pytest.mark.parametrize("idle", [0, ""])
@pytest.mark.parametrize(
    "titles",
    ["charging power,discharging power", "power in,power out", "To battery (W),From battery (W)"],
)
def test_a_column_for_each_direction(titles, idle):
    both = ([watts if watts > 0 else idle for watts in way * AMPS * PACK_V] for way in (-1, 1))
    assert_same(read(columns(f"time,{titles},voltage", TIME_S, *both, PACK_V), series=4))


@pytest.mark.parametrize(
    ("title", "charge", "discharge"),
    [
        ("B_Status", "Charge", "Dischg"),
        ("Mode", "charging", "discharging"),
        ("状态", "充电", "放电"),
        ("Status", "Ｃｈａｒｇｉｎｇ", "Discharging"),
        ("Status", "Charging", "Normal"),
        ("charging", "on", "off"),
        ("charging_signal", 1, 3),
    ],
)
def test_a_current_without_a_sign_takes_it_from_its_direction(title, charge, discharge):
    ways = [charge if amps < 0 else discharge for amps in AMPS]
    assert_same(
        read(columns(f"time,current,voltage,{title}", TIME_S, abs(AMPS), PACK_V, ways), series=4)
    )


@pytest.mark.parametrize(("charge", "discharge"), [("Charging", "Discharging"), (1, 3)])
def test_a_row_whose_direction_cannot_be_read_is_dropped_and_not_guessed(charge, discharge):
    ways, row = [charge if amps < 0 else discharge for amps in AMPS], AMPS.argmin()
    ways[row] = "unavailable"
    path = columns("time,current,voltage,charging state", TIME_S, abs(AMPS), PACK_V, ways)
    found = read(path, series=4)
    assert found.current_a.tolist() == np.delete(AMPS, row).tolist()
    assert "1 rows are dropped, since they have no current or no direction" in found.notes


@pytest.mark.parametrize("title", ["soc", "odometer"])
def test_a_current_without_a_sign_or_a_direction_is_refused(title):
    path = columns(f"time,current,voltage,{title}", TIME_S, abs(AMPS), PACK_V, TABLE.soc_pct)
    with pytest.raises(InputError, match=r"has no sign.*--column direction"):
        read(path, series=4)


def test_a_sign_in_doubt_is_asked_for():
    path = columns("time,current,cell 1", TIME_S, 0 * AMPS + 5, 0 * AMPS + 3.3)
    with pytest.raises(InputError, match="--current-positive"):
        read(path)
    assert read(path, current_positive="charge").current_a[0] == -5


def test_the_number_of_cells_is_found_only_where_one_fits():
    path = columns("time,current,voltage", TIME_S, AMPS, PACK_V)
    assert read(path, cell="generic-nmc").series == 4
    with pytest.raises(InputError, match="--series"):
        read(columns("time,current,voltage", TIME_S, AMPS, 24 * PACK_V), cell="generic-nmc")


@pytest.mark.parametrize(
    ("title", "labels", "order"),
    [("pack_id", (1, 2), "F"), ("device", ("a", "b"), "C"), ("where", ("up", "down"), "F")],
)
def test_batteries_under_a_label_in_each_row(title, labels, order):
    pairs = (
        (TIME_S, TIME_S),
        [[label] * len(AMPS) for label in labels],
        (AMPS / 2, AMPS),
        (PACK_V + 1, PACK_V),
    )
    path = columns(f"time,{title},current,voltage", *(np.ravel(pair, order) for pair in pairs))
    with pytest.raises(InputError, match=r"2 batteries.*--battery"):
        read(path, series=4)
    assert_same(read(path, series=4, battery=str(labels[1])))


@pytest.mark.parametrize(
    "header",
    [
        "timestamp,Charger,Charger,Battery,Battery\nUTC,Current,Voltage,Current,Voltage\n,A,V,mA,V",
        "Report\n\n,PV,,Battery,\nTime,Current,Voltage,Current (mA),Voltage",
        "Time,Current,Voltage,Current,Voltage\n,PV,PV,Battery,Battery\ns,A,V,mA,V",
    ],
)
def test_a_header_of_several_rows(header):
    path = columns(header, TIME_S, abs(AMPS) / 2, PACK_V + 1, 1000 * AMPS, PACK_V)
    assert_same(read(path, series=4))


def test_a_code_is_no_reading():
    amps, volts = AMPS.copy(), PACK_V.copy()
    amps[100], volts[200] = 3276.7, 65535
    found = read(columns("time,current,voltage", TIME_S, amps, volts), series=4)
    assert found.current_a.tolist() == np.delete(AMPS, 100).tolist()
    assert np.flatnonzero(np.isnan(found.pack_v)).tolist() == [199]
    assert "2 values are codes" in found.notes
    assert "1 rows are dropped" in found.notes


@pytest.mark.parametrize(("tenths", "said"), [(180, "are left out"), (250, "read as kelvins")])
def test_tenths_of_a_degree_get_a_note_with_the_flag_that_reads_them(tenths, said):
    path = columns("time,current,voltage,temp", TIME_S, AMPS, PACK_V, 0 * AMPS + tenths)
    assert f"{said} (--unit temperature=0.1C" in read(path, series=4).notes
    told = read(path, series=4, units={"temperature": "0.1C"})
    assert told.temperatures_c[0] == pytest.approx(tenths / 10)
    assert "temperatures near" not in told.notes


def test_blanks_that_mean_no_change_are_no_gaps():
    def changes(values):
        return np.where(np.diff(values, prepend=np.inf), values.astype(str), "")

    found = read(columns("time,current,voltage", TIME_S, changes(AMPS), changes(PACK_V)), series=4)
    assert found.current_a == pytest.approx(AMPS[TIME_S.searchsorted(found.time_s)])
    assert (len(found.time_s) > 400, found.gap_after.any()) == (True, False)


@pytest.mark.parametrize("order", ["oldest", "newest", "sorted", "shuffled"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2025-10-25 23:00"),
        ("Europe/Berlin", "2025-03-29 23:00"),
        ("Europe/London", "2024-10-26 23:00"),
        ("America/Denver", "2025-11-02 06:00"),
        ("America/Denver", "2025-03-09 07:00"),
        ("Australia/Sydney", "2025-04-05 14:00"),
        ("Australia/Sydney", "2025-10-04 14:00"),
    ],
)
def test_local_time_over_a_change_of_summer_time(zone, start, order):
    time_s = TIME_S - START_S + datetime.fromisoformat(start + "Z").timestamp()
    stamps = np.array([f"{datetime.fromtimestamp(t, ZoneInfo(zone)):%F %T}" for t in time_s])
    rows = {
        "oldest": slice(None),
        "newest": slice(None, None, -1),
        "sorted": stamps.argsort(kind="stable"),
        "shuffled": np.random.default_rng(0).permutation(len(stamps)),
    }[order]
    found = read(columns("time,current,voltage", stamps[rows], AMPS[rows], PACK_V[rows]), series=4)
    assert "summer time" in found.notes
    assert_same(found)


def test_times_with_a_zone_or_without_a_change_are_left_alone():
    time_s = TIME_S - START_S + datetime(2025, 3, 30, tzinfo=UTC).timestamp()
    stamps = np.array([iso(t) for t in time_s])
    assert_same(
        read(columns("time,current,voltage", np.char.rstrip(stamps, "Z"), AMPS, PACK_V), series=4)
    )
    rows = (time_s - time_s[0]) // 3600 != 2
    found = read(columns("time,current,voltage", stamps[rows], AMPS[rows], PACK_V[rows]), series=4)
    assert found.time_s.tolist() == time_s[rows].tolist()


@pytest.mark.parametrize(
    ("header", "line", "stamp_h", "rows"),
    [
        ("entity_id,state,last_changed", "{name},{value},{time}", 1, None),
        ("name,time,mean", "{name},{time},{value}", 0, None),
        ("_start,_stop,_time,_value,_field", ",,{time},{value},{name}", 1, None),
        ("time,name,value", "{time},{name},{value}", 1, "means-before"),
    ],
)
def test_an_hours_means_belong_together_at_its_middle(header, line, stamp_h, rows):
    amps, volts = (values.reshape(4, -1).mean(axis=1) for values in (AMPS, PACK_V))
    lines = [
        line.format(name=name, value=value, time=iso(START_S + 3600 * (hour + stamp_h)))
        for name, values in (("current", amps), ("voltage", volts))
        for hour, value in enumerate(values)
    ]
    found = read(save("t.csv", header, lines), series=4, rows=rows, current_positive="discharge")
    assert (found.time_s - START_S).tolist() == [1800, 5400, 9000, 12600]
    assert (found.current_a.tolist(), found.pack_v.tolist()) == (amps.tolist(), volts.tolist())
    assert found.mean_ahead_a[:3] == pytest.approx((amps[1:] + amps[:-1]) / 2)
    assert "hourly means" in found.notes


def test_files_a_folder_and_a_zip_are_merged_by_time():
    Path("days").mkdir()
    parts = {"c.csv": slice(200), "a.csv": slice(150, 300), "b.csv": slice(300, None)}
    paths = [wide(TABLE.rows(rows), f"days/{name}") for name, rows in parts.items()]
    paths[0].write_bytes(gzip.compress(paths[0].read_bytes()))
    Path("days/README.txt").write_text("Logs of the shed, one a day")
    with zipfile.ZipFile("days.zip", "w", zipfile.ZIP_DEFLATED) as packed:
        for path in Path("days").iterdir():
            packed.write(path)
    for given in (paths, ["days"], ["days.zip"]):
        assert_same(found := read(*given))
        assert "50 rows are dropped" in found.notes
        assert ("README.txt" in found.notes) == (given is not paths)


def test_a_file_for_each_sensor():
    current = columns("time,value", TIME_S, AMPS, path="battery_current.csv")
    assert_same(read(current, columns("Time,Battery voltage", TIME_S, PACK_V), series=4))


def test_daily_files_take_their_dates_from_their_names():
    clock = [f"{datetime.fromtimestamp(t, UTC):%T}" for t in TIME_S]
    days = [
        columns("Time,I,U", clock, AMPS + day / 100, PACK_V, path=f"log_2024-03-{day}.csv")
        for day in (15, 14)
    ]
    assert read(*days, series=4).time_s.tolist() == [*TIME_S, *TIME_S + 86400]
    with pytest.raises(InputError, match="name them like"):
        read(*(day.rename(f"{n}.csv") for n, day in enumerate(days)), series=4)


def test_files_of_two_batteries_are_not_merged():
    with pytest.raises(InputError, match="different currents for the same times"):
        read(wide(TABLE), wide(TABLE._replace(current_a=AMPS + 9), "other.csv"))


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr("gateway.inputs.tables.table._CELLS_A_BLOCK", 300)
    monkeypatch.setattr("gateway.inputs.tables.history.export._ROWS_A_PART", 100)
    monkeypatch.setattr("gateway.inputs.tables.history.timeline.VALUES_A_WINDOW", 2000)


@pytest.mark.parametrize(
    "export", [wide, histories.newest_first, histories.home_assistant, histories.with_blanks]
)
def test_a_history_reads_the_same_in_parts(export, request):
    whole = read(path := export(TABLE))
    request.getfixturevalue("small_parts")
    assert len(list(histories.open_history(path).blocks())) > 2
    parts = read(path)
    assert parts.time_s == pytest.approx(whole.time_s, abs=0.3, rel=0)
    for name in ("current_a", "cells_v", "temperatures_c", "gap_after"):
        assert getattr(parts, name).tolist() == getattr(whole, name).tolist()


def test_what_is_past_a_limit_is_refused_from_its_start(monkeypatch, small_parts):
    with pytest.raises(InputError, match="2,601 columns are over the limit of 2,500"):
        read(save("t.csv", joined("time", *(f"cell {n}" for n in range(2600))), ["1"]))
    monkeypatch.setattr("gateway.inputs.tables.history.export.MAX_ROWS", 400_000)
    path = save(
        "t.csv",
        "time,current,voltage",
        ["1700000000,1.5,3.3"] * 70_000 + ["1,2,3,4,5,6,7,8,9,10"] * 600_000,
    )
    with pytest.raises(InputError, match="over the limit of 400,000 rows"):
        read(path)


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("Updated Time,Voltage(0.01V),Current(100mA)", (100 * PACK_V, 10 * AMPS)),
        ("created_at,BatVtg,TotBatCur,InvVtg,InvCur", (PACK_V, AMPS, 0 * AMPS + 230, AMPS + 1)),
        (
            "Horodatage,vBat,ppv1,pCharge,pDisCharge",
            (PACK_V, abs(AMPS), np.maximum(-AMPS, 0) * PACK_V, np.maximum(AMPS, 0) * PACK_V),
        ),
        (
            "time,bms_voltage,bms_power,bms_charge_current,bms_discharge_current",
            (PACK_V, AMPS * PACK_V, np.where(TABLE.soc_pct > 79, 0, 100), 0 * AMPS + 150),
        ),
    ],
)
def test_titles_of_inverters_and_loggers(header, values):
    assert_same(read(columns(header, TIME_S, *values), series=4))


@pytest.mark.parametrize("header", ["id,ts,val", "item,time,value", "PID,SECONDS,VALUE"])
def test_the_long_tables_of_other_home_servers(header):
    names = ["Battery_Current"] * len(AMPS) + ["Battery_Voltage"] * len(AMPS)
    assert_same(read(columns(header, names, [*TIME_S, *TIME_S], [*AMPS, *PACK_V]), series=4))


def test_a_packed_clock_without_seconds_is_no_count_since_1970():
    time_s = START_S + 2 * (TIME_S - START_S)
    stamps = [f"{datetime.fromtimestamp(t, UTC):%y%m%d%H%M}" for t in time_s]
    found = read(columns("time,current,voltage", stamps, AMPS, PACK_V), series=4)
    assert found.time_s.tolist() == time_s.tolist()


def test_a_clock_of_twelve_hours_without_am_or_pm_is_refused():
    stamps = [f"{datetime.fromtimestamp(t, UTC):%F %I:%M:%S}" for t in TIME_S]
    with pytest.raises(InputError, match="no AM or PM"):
        read(columns("time,current,voltage", stamps, AMPS, PACK_V), series=4)


@pytest.mark.parametrize("amps", [AMPS + 30_000, AMPS % 6553.6])
def test_a_current_with_an_offset_or_a_wrap_is_not_taken_for_milliamps(amps):
    with pytest.raises(InputError, match=r"offset, or wraps|--unit current=mA"):
        read(columns("time,current,voltage", TIME_S, amps, PACK_V), series=4)


@pytest.mark.parametrize(
    ("names", "is_one"),
    [
        (("trip_1.csv", "trip_2.csv"), True),
        (("van_2024-03-04.csv", "van_2024-03-09.csv"), True),
        (("van_1.csv", "van_2.csv"), False),
        (("shed.csv", "boat.csv"), False),
    ],
)
def test_files_days_apart_are_one_battery_only_if_they_are_named_alike(names, is_one):
    paths = [
        columns("time,current,voltage", TIME_S + 4e5 * n, AMPS, PACK_V, path=name)
        for n, name in enumerate(names)
    ]
    if not is_one:
        with pytest.raises(InputError, match="--one-battery"):
            read(*paths, series=4)
    assert len(read(*paths, series=4, one_battery=not is_one).time_s) == 2 * len(TIME_S)


@pytest.mark.parametrize("later", ["jk_{}_2", "shed_bms_{}"])
def test_an_entity_that_is_renamed_is_the_same_battery(later):
    lines = [
        joined("sensor." + ("jk_{}" if row < 200 else later).format(name), value, iso(TIME_S[row]))
        for name, values in (("current", AMPS), ("voltage", PACK_V))
        for row, value in enumerate(values)
    ]
    lines.append(joined("sensor.jk_current", "unavailable", iso(TIME_S[300] - 1)))
    assert_same(found := read(save("t.csv", "entity_id,state,last_changed", lines), series=4))
    assert "taken as renamed" in found.notes


def test_only_the_unit_that_changed_is_converted():
    volts = np.where(np.arange(len(AMPS)) < 200, PACK_V, 1000 * PACK_V)
    assert_same(read(columns("time,current,voltage", TIME_S, AMPS, volts), series=4))


@pytest.mark.parametrize("start", ["2025-10-25 23:00", "2025-03-29 23:00", "2025-07-01 12:00"])
def test_a_stated_zone_gives_the_true_times(start):
    zone = ZoneInfo("Europe/Berlin")
    time_s = TIME_S - START_S + datetime.fromisoformat(start + "Z").timestamp()
    stamps = [f"{datetime.fromtimestamp(t, zone):%F %T}" for t in time_s]
    path = columns("time,current,voltage", stamps, AMPS, PACK_V)
    assert read(path, series=4, time_zone=zone).time_s.tolist() == time_s.tolist()
    assert "read as UTC (--time-zone)" in read(path, series=4).notes


def test_a_zip_that_cannot_be_streamed_is_refused():
    with zipfile.ZipFile("t.zip", "w", zipfile.ZIP_BZIP2) as packed:
        packed.write(wide(TABLE))
    with pytest.raises(InputError, match="Unzip it"):
        read("t.zip")
