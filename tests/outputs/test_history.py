"""The page's history: bounded, and kept over restarts and power cuts."""

import json
import shutil
import sqlite3
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from gateway.app.chart_log import ChartLog
from gateway.app.demo.broker import free_port
from gateway.core.learning.history import NO_INTERVALS
from gateway.core.monitor.payloads import Report
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.trace import Trace
from gateway.store.shelf import Shelf
from gateway.store.store import Store
from tests.support.daemons import daemon, write_config
from tests.support.needs import wait_for
from tests.support.packs import ROOT
from tests.support.reports import DAY_S, MARCH_S, charts_of, days_of_reports, event, report
from tests.support.stores import learned

STATE = Path("state")
FIXTURES = ROOT / "tests/fixtures"


@contextmanager
def logged(charts, journal_rows=None):
    with ThreadPoolExecutor(1) as disk:
        store = disk.submit(Store, STATE).result()
        chart_log = ChartLog(charts, disk.submit(Shelf, store, "p").result(), disk)
        disk.submit(chart_log.resume, journal_rows).result()
        yield chart_log, disk
        disk.submit(store.close).result()


def in_store(statement):
    with closing(sqlite3.connect(STATE / "state.sqlite")) as database, database:
        return database.execute(statement).fetchone()


def run(reports=(), journal_rows=NO_INTERVALS):
    """One run of the daemon, from its start to its stop."""
    charts = PackCharts()
    with logged(charts, journal_rows) as (chart_log, _):
        for each in reports:
            charts.add(each.kind, each.payload)
        chart_log.save(final=True)
    return charts


def revised(times_s, soc_pct):
    fields = {"times": MARCH_S + np.array(times_s), "soc_pct": np.full(len(times_s), soc_pct)}
    return Report("p", "revised", fields | {"soc_sigma_pct": np.ones(len(times_s))})


def times_of(charts):
    return charts.history([])["states"]["times"].tolist()


def test_a_trace_is_bounded_keeps_its_span_and_is_finest_near_the_present():
    trace = Trace(400, favours_recent=True)
    for day in range(100):
        time_s = np.arange(day * DAY_S, (day + 1) * DAY_S, 600.0)
        trace.extend(time_s, time_s[:, None] / DAY_S)
    spacing_s = np.diff(trace.time_s)
    assert 200 <= len(trace) <= 400
    assert trace.time_s[[0, -1]].tolist() == [0, 100 * DAY_S - 600]
    assert trace.values[:, 0] == pytest.approx(trace.time_s / DAY_S)
    assert 4 * spacing_s[-20:].max() < spacing_s.max() < 1.6 * DAY_S


@pytest.mark.parametrize("first_s", [MARCH_S, 0.0], ids=["once set", "never set"])
@pytest.mark.parametrize("span_s", [60, 2 * DAY_S])
def test_a_clock_that_wakes_in_1970_erases_nothing_and_the_history_goes_on(first_s, span_s):
    before = times_of(run([report("state", first_s + s) for s in (30, 150 + span_s)]))
    unset = [report("state", 20 + hours * 3600) for hours in range(72)]
    assert times_of(run(unset))[:2] == before
    after = times_of(run([report("state", MARCH_S + 9 * DAY_S)]))
    assert after[:2] == before
    assert np.diff(after[2:-1]).tolist() == [3600] * 71


def test_rows_of_1970_in_a_revision_or_the_journal_displace_nothing():
    rows = learned(FIXTURES / "learning-1").intervals.copy()
    rows[:, 0] -= rows[0, 0]
    before = times_of(run([*days_of_reports(1), revised([0, 100], 50)]))
    charts = run([revised([20 - MARCH_S, 200], 55)], journal_rows=rows)
    assert times_of(charts) == before
    assert charts.history([])["hindsight"]["soc_pct"].tolist() == [50, 50, 55]


def test_a_clock_that_is_set_back_is_believed_after_a_day():
    charts = charts_of([*days_of_reports(1), report("state", MARCH_S - 9 * DAY_S)])
    assert times_of(charts) == times_of(charts_of(days_of_reports(1)))
    charts.add("state", report("state", MARCH_S - 8 * DAY_S).payload)
    assert times_of(charts) == [MARCH_S - 8 * DAY_S]


def test_history_and_events_come_back_and_later_revisions_replace_earlier_ones():
    first = [*days_of_reports(2), revised([0, 100, 200], 50), event("charge_low", MARCH_S, cell=3)]
    before = run(first).history(["soc_pct"])
    run([revised([100, 300], 55)])
    charts = run()
    after = charts.history(["soc_pct"])
    np.testing.assert_equal(after["states"], before["states"])
    np.testing.assert_equal(after["cells"]["soc_pct"], before["cells"]["soc_pct"][::2])
    assert after["hindsight"]["soc_pct"].tolist() == [50, 55, 55]
    assert not charts.incidents.listed()[0].active
    restored = event("checkpoint_restored", MARCH_S + 9 * DAY_S, "once").payload
    charts.add("events", restored | {"carried": [first[-1].payload]})
    incident = charts.incidents.listed()[0]
    assert (incident.active, incident.count, incident.last_s) == (True, 1, MARCH_S)


def test_damage_costs_only_its_own_rows():
    run([event("charge_low", MARCH_S)])
    in_store("UPDATE charts SET data = substr(data, 2)")
    run(days_of_reports(1))
    charts = run()
    assert (len(times_of(charts)), charts.incidents.listed()) == (49, [])


def test_a_large_history_is_written_afresh(monkeypatch):
    monkeypatch.setattr("gateway.app.chart_log._MOST_BYTES", 2000)
    charts = PackCharts()
    with logged(charts) as (chart_log, disk):
        for _ in range(40):
            charts.add("revised", revised(range(100), 50).payload)
            chart_log.save(final=True)
            disk.submit(int).result()
            assert in_store("SELECT sum(length(data)) FROM charts")[0] < 2500
    assert len(run().history([])["hindsight"]["times"]) == 100


def test_a_failing_disk_costs_only_the_history():
    STATE.touch()
    assert len(times_of(run(days_of_reports(1)))) == 49


def test_the_journal_gives_the_history_that_the_page_never_saw():
    rows = learned(FIXTURES / "learning-1").intervals
    run([report("state", rows[-1, 0] + DAY_S)])
    states = run(journal_rows=rows).history([])["states"]
    assert states["soc_pct"][:-1] == pytest.approx(100 * rows[:, -2].clip(0, 1), abs=0.01)
    assert len(times_of(run(journal_rows=rows))) == len(times_of(run())) == len(rows) + 1


@pytest.mark.parametrize("version", [1, 2])
def test_each_older_format_opens(version):
    (STATE / "learning").mkdir(parents=True)
    shutil.copy(FIXTURES / f"chronicle-{version}/p.chronicle", STATE / "learning/p@50Ah.chronicle")
    run()
    charts = run()
    history = charts.history(["soc_pct"])
    assert history["states"]["soc_pct"][[0, 24]].tolist() == [90, 30]
    assert history["cells"]["soc_pct"][12, 0] == pytest.approx(29.8)
    assert history["hindsight"]["soc_pct"].tolist() == [50, 50]
    assert [(entry.event, entry.cell) for entry in charts.incidents.listed()] == [("charge_low", 3)]
    assert np.isfinite(history["states"]["energy_out_kwh"]).all() == (version == 2)


def test_the_daemon_shows_its_last_run_after_a_restart():
    port = free_port()
    config = write_config(f"mqtt://127.0.0.1:{free_port()}", web=f"port = {port}")

    def ask(route):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://127.0.0.1:{port}/page/{route}") as response:
                return json.load(response)
        except OSError:
            return None

    with daemon(config) as process:
        times_s = wait_for(lambda: (found := ask("history")) and found["states"]["times"])
        process.terminate()
        assert process.wait() == 0
    with daemon(config, module="gateway"):
        assert wait_for(lambda: ask("history"))["states"]["times"][0] == times_s[0]
