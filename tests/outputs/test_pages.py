"""The live page and the report, in headless Chromium."""

import asyncio
import os
import re
import socket
import sys
import threading
import urllib.error
import urllib.request
import zipfile
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from gateway.core.errors import InputError
from gateway.core.monitor.payloads import Report
from gateway.inputs.can.frame import Frames
from gateway.lab.simulation.reference_bus import dbc_text
from gateway.outputs.config import Web
from gateway.outputs.tables.json_lines import write_json_lines
from gateway.outputs.web.assets import STYLES, UPLOT_SCRIPT, asset
from gateway.outputs.web.chart_buffer import ChartBuffer
from gateway.outputs.web.routes import read_token, serve
from tests.support.needs import program, wait_for
from tests.support.packs import bms, pipeline
from tests.support.reports import DAY_S, MARCH_S, car_reports, days_of_reports, event, report

MARKUP = '<img src=x onerror="document.title=1337"><!--&amp;'
QUIET = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def reports_of(cells):
    Path("pack.dbc").write_text(dbc_text(cells))
    pack = pipeline(dbc="pack.dbc", limits={"cell_max_v": 3.5})
    reports = pack.feed(Frames.of(bms(cells=cells).frames(30, 1.7e9))) + pack.finish()
    marked = event("storage_damaged", 1.7e9, "once", text=MARKUP)
    return [each._replace(pack=MARKUP) for each in [marked, *reports]]


@contextmanager
def serving(reports, names=(MARKUP, "other"), later=None, **settings):
    """`later` is given the function that adds a report."""
    charts, urls, stop = ChartBuffer(list(names)), [], threading.Event()
    for each in reports:
        charts.add(each)
    if later is not None:
        later.append(charts.add)

    async def main():
        async with serve(Web(port=0, **settings), charts) as url:
            urls.append(url)
            await asyncio.to_thread(stop.wait)

    thread = threading.Thread(target=asyncio.run, args=(main(),))
    thread.start()
    try:
        yield wait_for(lambda: urls)[0]
    finally:
        stop.set()
        thread.join()


def status(url, **headers):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            urllib.request.Request(url, headers=headers)
        ) as response:
            return response.status
    except urllib.error.HTTPError as error:
        return error.code


@pytest.fixture
def page():
    expect.set_options(timeout=20_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program("chromium"), args=QUIET, chromium_sandbox=os.geteuid() != 0
        )
        page = browser.new_page(locale="en-US", timezone_id="UTC", has_touch=True)
        problems = []
        page.on("pageerror", problems.append)
        page.on(
            "request",
            lambda r: urlsplit(r.url).hostname in (None, "127.0.0.1") or problems.append(r.url),
        )
        yield page
        browser.close()
    assert problems == []


def fits(page, width):
    return page.evaluate("document.documentElement.scrollWidth") <= width


def of_views(page, function):
    entry = "report.js" if page.url.startswith("file:") else "/page.js"
    return page.evaluate(f"import('{entry}').then(({{ views }}) => ({function})(views))")


def tick_labels(page):
    """What the time axis of the SoC chart has drawn."""
    return of_views(page, "(views) => views.charts.soc.chart.axes[0]._values")


@pytest.mark.parametrize(("cells", "width", "scheme"), [(4, 1280, "light"), (400, 360, "dark")])
def test_the_live_page(page, cells, width, scheme):
    reports = reports_of(cells)
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(color_scheme=scheme)
    Path("token").write_text("s3cret\n")
    with serving(reports, token_file=Path("token")) as url:
        page.goto(url + "?token=s3cret")
        expect(page.locator(".site tbody a")).to_have_text(["other", MARKUP])
        assert fits(page, width)
        page.get_by_role("link", name=MARKUP).click()
        expect(page.locator("h1")).to_have_text(MARKUP)
        soc = f"{reports[-1].payload['soc_pct']:.0f} %"
        expect(page.locator(".gauge strong")).to_have_text(soc)
        expect(page.locator(".charge .readout").first).to_contain_text("With hindsight")
        expect(page.locator(".curve .readout")).to_contain_text("Assumed")
        expect(page.locator(".status")).to_contain_text("above the limit")
        expect(page.locator(".events")).to_contain_text(MARKUP)
        expect(page.locator(".cells option")).to_have_count(cells)
        page.get_by_role("button", name="Resistance").click()
        page.locator(".cells summary").click()
        page.get_by_label("Cell", exact=True).select_option("Cell 3")
        expect(page.locator(".cells .readout").last).to_contain_text("Cell 3, Resistance")
        assert page.locator("img").count() == 0
        assert fits(page, width)
        page.get_by_role("link", name="All batteries").click()
        page.get_by_role("link", name="other").click()
        expect(page.locator(".status")).to_contain_text("No readings yet")
        expect(page.locator(".charge")).to_contain_text("No data yet")
        assert not re.search("NaN|undefined|null", page.inner_text("body"))
    expect(page.locator(".status")).to_contain_text("not answering")
    expect(page.locator("body")).to_have_class("silent")


def greens(page):
    """How many elements have a clearly green text, border or background."""
    return page.evaluate(
        """[...document.querySelectorAll("body *")].filter((node) =>
          ["color", "borderTopColor", "backgroundColor"].some((part) => {
            const [red, green, blue] = getComputedStyle(node)[part].match(/[\\d.]+/g).map(Number);
            return green > red + 40 && green > blue + 40;
          })).length"""
    )


def test_one_status_rules_the_page_and_an_alarms_figures_stay_current(page):
    def health(text):
        now = event("voltage_high", MARCH_S, cell=2, text=text).payload
        return report("health", MARCH_S + DAY_S, events=[now])._replace(pack="main")

    days = [each._replace(pack="main") for each in days_of_reports(1)]
    routine = event("bms_disagrees", MARCH_S)._replace(pack="main")
    with serving([*days, routine], ["main"], later := []) as url:
        (add,) = later
        page.goto(url)
        expect(page.locator(".status")).to_contain_text("All is well")
        assert greens(page) > 0
        why = page.get_by_text("19 times in 20")
        expect(why).to_be_hidden()
        page.get_by_text("How sure is this?").click()
        add(event("voltage_high", MARCH_S, cell=2, text="At 3.7 V.")._replace(pack="main"))
        expect(page.locator(".status")).to_contain_text("At 3.7 V. Stop the charge.")
        add(health("At 3.9 V."))
        expect(page.locator(".status")).to_contain_text("At 3.9 V. Stop the charge.")
        expect(page.locator("body")).to_have_class("alarm")
        assert greens(page) == 0
        expect(why).to_be_visible()
        assert not re.search(r"\bmain\b|frames|[a-z]_[a-z]", page.text_content("body"))


def test_todays_energy_begins_at_midnight(page):
    hours = np.arange(0, 31, 0.25).tolist()
    states = [
        report("state", MARCH_S + 3600 * hour, energy_in_kwh=100 + hour, energy_out_kwh=hour / 5)
        for hour in hours
    ]
    with serving(states, ["p"]) as url:
        page.goto(url)
        expect(page.locator(".flow")).to_have_text(["6.75 kWh in", "1.35 kWh out"])


def test_the_charts_can_be_explored(page):
    with serving(days_of_reports(9), ["p"]) as url:
        page.goto(url)
        page.get_by_role("button", name="All").click()
        assert all(re.fullmatch(r"Mar \d+", label) for label in tick_labels(page))
        box = page.locator(".charge .u-over").first.bounding_box()

        def point(share):
            return {"x": box["x"] + share * box["width"], "y": box["y"] + 50}

        def shown_days():
            return [
                (time_s - MARCH_S) / DAY_S
                for time_s in of_views(page, "(views) => views.charts.times.range")
            ]

        page.mouse.move(**point(0.5))
        expect(page.locator(".charge .readout").first).to_contain_text("Mar 5, 2026, 12:00")
        expect(page.locator(".charge .readout").first).to_contain_text("Live 30.0 ± 2.0 %")
        page.mouse.down()
        page.mouse.move(**point(0.6), steps=3)
        page.mouse.up()
        assert shown_days() == pytest.approx([4.5, 5.4], abs=0.03)
        assert re.fullmatch(r"\d\d:00\nMar 5", tick_labels(page)[0])
        page.mouse.dblclick(**point(0.5))
        assert shown_days() == [0, 9]

        fingers = page.context.new_cdp_session(page)
        for kind, shares in (("Start", (0.4, 0.6)), ("Move", (0.2, 0.8)), ("End", ())):
            touch = {"type": f"touch{kind}", "touchPoints": [point(share) for share in shares]}
            fingers.send("Input.dispatchTouchEvent", touch)
        assert shown_days() == pytest.approx([3, 6], abs=0.03)
        page.get_by_role("button", name="Later").click()
        assert shown_days() == pytest.approx([4.5, 7.5], abs=0.03)

        heat_map = page.locator(".cells .u-over").nth(1)
        heat_map.click(position={"x": 100, "y": heat_map.bounding_box()["height"] - 5})
        expect(page.locator(".cells .readout").last).to_contain_text("Cell 1, SoC")


def open_report(page, cli, reports):
    with Path("out.jsonl").open("wb") as stream:
        write_json_lines(stream, reports, "bms")
    cli("report", "out.jsonl", "-o", "report.html")
    page.set_viewport_size({"width": 360, "height": 800})
    page.goto(Path("report.html").absolute().as_uri())


def test_the_report(page, cli):
    open_report(page, cli, reports_of(6))
    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator(".answer")).to_have_count(3)
    page.get_by_text("Current and cell voltages").click()
    page.locator(".cells summary").click()
    expect(page.locator("canvas:visible")).to_have_count(8)
    assert not any("–" in text for text in page.locator(".key").all_inner_texts())
    expect(page.locator(".events")).to_contain_text("above the limit")
    expect(page.locator(".events")).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0
    assert fits(page, 360)


def test_a_long_report_without_dates_counts_whole_days(page, cli):
    page.add_init_script(
        """window.drawn = []; const fill = CanvasRenderingContext2D.prototype.fillText;
        CanvasRenderingContext2D.prototype.fillText = function (text, ...place) {
          drawn.push(text); fill.call(this, text, ...place); }"""
    )
    open_report(page, cli, days_of_reports(9, start_s=0, sinking_pct_a_day=1))
    expect(page.locator(".answer strong").nth(1)).to_have_text("Cell 3, and it is getting worse")
    labels = page.evaluate("drawn")
    assert "5 d" in labels
    assert max(map(len, labels)) <= 6


def test_the_report_begins_where_hindsight_says(page, cli):
    days = days_of_reports(1)
    times_s = MARCH_S + np.arange(0, 7201, 600.0)
    later = {
        "time": times_s[-1],
        "times": times_s,
        "soc_pct": np.full(13, 99.0),
        "soc_sigma_pct": np.ones(13),
    }
    open_report(page, cli, [*days, Report("p", "revised", later)])
    expect(page.locator(".findings")).to_contain_text("went from 99 % to 90 %")
    page.locator(".charge .u-over").first.hover(position={"x": 1, "y": 50})
    told = "With hindsight 99.0 ± 2.0 %As estimated at the time 90.0 %"
    expect(page.locator(".charge .readout").first).to_contain_text(told)


@pytest.mark.parametrize("start_s", [MARCH_S, 0], ids=["dated", "undated"])
def test_a_cars_report_lists_its_trips_and_skips_parked_time(page, cli, start_s):
    def drawn_share():
        return of_views(
            page,
            """(views) => { const { gaps, times } = views.charts, [from, to] = times.range;
              return 1 - gaps.reduce((sum, [start, end]) => sum + end - start, 0) / (to - from);
            }""",
        )

    open_report(page, cli, car_reports(5, start_s))
    expect(page.locator(".trips")).to_contain_text("10 trips and 9 charges")
    assert fits(page, 360)
    assert drawn_share() > 0.85
    row = page.locator(".trips tbody tr").nth(1)
    expect(row).to_contain_text("Mar 5, 17:00" if start_s else "day 5, 09:00")
    expect(row).to_contain_text(re.compile(r"Trip, 40 min.*70\s→\s50\s%4.00\skWh out"))
    assert page.locator(".trips .scrolls").evaluate("box => box.scrollWidth <= box.clientWidth")
    row.click()
    page.locator(".charge .u-over").first.hover()
    expect(page.locator(".charge .readout").first).to_contain_text("60.0 ± 2.0 %")
    page.get_by_role("button", name="Skip parked time").click()
    assert drawn_share() < 0.1


def test_a_report_that_ends_at_midnight_gives_the_energy_of_the_day_before(page, cli):
    states = [
        report("state", MARCH_S + 3600 * hour, energy_in_kwh=0.25 * hour, energy_out_kwh=0.1 * hour)
        for hour in range(49)
    ]
    open_report(page, cli, states)
    expect(page.locator(".flow")).to_have_text(["6.00 kWh in", "2.40 kWh out"])


def test_a_report_of_several_packs_opens_on_their_table(page, cli):
    days = days_of_reports(1)
    open_report(page, cli, [*days, *(each._replace(pack="ended") for each in days[:60])])
    expect(page.locator(".site tbody a")).to_have_text(["ended", "p"])
    expect(page.locator(".status")).to_contain_text("1 of 2 packs needs attention")
    page.get_by_role("link", name="p", exact=True).click()
    expect(page.locator(".gauge strong")).to_have_text("90 %")


def test_the_chart_library_is_uplots_own_release():
    """Version 1.6.16. The package that carries it is not trusted to have left it as it was."""
    assert [sha256(asset(name)).hexdigest() for name in (UPLOT_SCRIPT, STYLES[0])] == [
        "655bc8aa33781e8721c5af6b59f1699c03c9bda951aa74a6ab518ac20cc4326d",
        "3f121cd4a997b634e07a887658850018e475c26f0bddd874109a8d382c19de87",
    ]
    assert "uplot" not in sys.modules


def test_access_rules():
    with pytest.raises(InputError, match="token_file"):
        read_token(Web(host="0.0.0.0"))
    with serving([]) as url:
        assert (status(url), status(url, Host="rebound.example"), status(url + "healthz")) == (
            200,
            403,
            503,
        )
    Path("token").write_text("s3cret")
    with serving([], token_file=Path("token")) as url:
        assert [
            status(url + path)
            for path in (
                "",
                "metrics",
                "page/site",
                "page/pack",
                "page/history",
                "healthz",
                "metrics?token=no",
            )
        ] == [401] * 7
        assert status(url + "metrics", Authorization="Bearer s3cret") == 200


def test_a_token_is_taken_as_people_and_programs_write_it_and_never_logged(capsys, caplog):
    Path("token").write_text("s3+cret/=")
    with serving([], token_file=Path("token")) as url:
        assert status(url + "metrics?token=s3+cret/=") == 200
        assert status(url + "metrics?token=s3%2Bcret%2F%3D") == 200
        assert status(url + "metrics", Authorization="bearer s3+cret/=") == 200
        assert status(url + "metrics", Authorization="Basic s3+cret/=") == 401
        with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as client:
            client.sendall(b"GET /?token=s3+cret/= HTTP/9\r\n\r\n")
            assert b" 400 " in client.recv(99)
    assert "cret" not in capsys.readouterr().err + caplog.text


@pytest.mark.parametrize("host", ["localhost:abc", "localhost:99999", "[::1"])
def test_a_malformed_host_is_a_bad_request(host):
    with serving([]) as url:
        assert status(url, Host=host) == 400


def test_a_client_that_never_reads_holds_up_nobody():
    with (
        serving(reports_of(96)) as url,
        socket.create_connection(("127.0.0.1", urlsplit(url).port)) as slow,
    ):
        slow.sendall(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200)
        assert status(url + "metrics") == 200


def test_a_report_is_made_of_a_file_whose_name_is_not_utf_8(cli):
    source, output = (Path(os.fsdecode(b"caf\xe9" + end)) for end in (b".jsonl", b".html"))
    cli("simulate", "-o", "a.log", "--duration-s", 5)
    cli("replay", "a.log", "--profile", "reference", "-o", "out.jsonl")
    Path("out.jsonl").rename(source)
    assert cli("report", source, "-o", output).stdout == "Wrote caf\ufffd.html.\n"
    assert "Battery report: caf\ufffd.jsonl" in output.read_text()


def test_the_buttons_save_the_report_and_the_tables(page):
    with serving(reports_of(6), names=[MARKUP]) as url:
        page.goto(url)
        for name in ("Report", "Tables"):
            with page.expect_download() as saving:
                page.get_by_text(name, exact=True).click()
            saving.value.save_as(saving.value.suggested_filename)
    with zipfile.ZipFile("tables.zip") as tables:
        assert len(tables.namelist()) == 5 and tables.read("state.csv").count(b"\n") > 10
    page.goto(Path("report.html").absolute().as_uri())
    expect(page.locator(".findings")).to_contain_text("the battery went from")


def test_a_page_with_a_past_but_no_state_yet_says_so_with_no_nan(page):
    adders = []
    with serving(days_of_reports(1), names=["p"], later=adders) as url:
        resumed = adders[0].__self__.packs["p"]
        resumed.latest.clear()
        resumed.updated_s = -np.inf
        page.goto(url)
        expect(page.locator("body")).to_contain_text("No readings arrive")
        assert "NaN" not in page.locator("body").inner_text()


def test_on_paper_every_chart_is_whole_and_nothing_is_folded(page, cli):
    open_report(page, cli, reports_of(6))
    page.set_viewport_size({"width": 1400, "height": 900})
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 900})
    assert page.locator("details:not([open]):visible").count() == 0
    edges = page.locator("canvas:visible").evaluate_all(
        "all => all.map((each) => each.getBoundingClientRect().right)"
    )
    assert len(edges) >= 6 and max(edges) <= 700
