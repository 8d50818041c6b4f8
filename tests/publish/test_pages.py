"""The live page and the report, in headless Chromium."""

import asyncio
import os
import socket
import threading
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from gateway.errors import InputError
from gateway.publish.board import Board
from gateway.publish.export import write_json_lines
from gateway.publish.web import read_token, serve
from gateway.settings.config import Web
from gateway.simulation.reference_bus import dbc_text
from gateway.sources.frame import Frames
from tests.support.needs import program, wait_for
from tests.support.packs import bms, pipeline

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
    return [
        r._replace(pack=MARKUP)
        for r in pack.feed(Frames.of(bms(cells=cells).frames(30, 1.7e9))) + pack.finish()
    ]


@contextmanager
def serving(reports, **settings):
    board, urls, stop = Board([MARKUP, "other"]), [], threading.Event()
    for report in reports:
        board.add(report)

    async def main():
        async with serve(Web(port=0, **settings), board) as url:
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
        page, problems = browser.new_page(), []
        page.on("pageerror", problems.append)
        page.on(
            "request",
            lambda r: urlsplit(r.url).hostname in (None, "127.0.0.1") or problems.append(r.url),
        )
        yield page
        browser.close()
    assert problems == []


@pytest.mark.parametrize(("cells", "width", "scheme"), [(4, 1280, "light"), (400, 360, "dark")])
def test_the_live_page(page, cells, width, scheme):
    reports = reports_of(cells)
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(color_scheme=scheme)
    Path("token").write_text("s3cret\n")
    with serving(reports, token_file=Path("token")) as url:
        page.goto(url + "?token=s3cret")
        expect(page.locator("#name")).to_have_text(MARKUP)
        expect(page.locator("#soc")).to_have_text(f"{reports[-1].payload['soc_pct']:.1f} %")
        expect(page.locator("#history .legend")).to_contain_text("Smoothed")
        expect(page.locator("#grid button")).to_have_count(cells)
        expect(page.locator("#events .alarm")).to_contain_text("above the limit")
        page.get_by_role("button", name="Resistance").click()
        page.locator("#grid button").nth(2).click()
        expect(page.locator("#cell .legend")).to_contain_text("Cell 3: Resistance")
        assert page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.select_option("#packs", "other")
        expect(page.locator("#warning")).to_contain_text("No fresh data")
        page.select_option("#packs", index=0)
        expect(page.locator("#quality")).to_have_text("ok")
    expect(page.locator("#warning")).to_contain_text("not answering")
    expect(page.locator("body")).to_have_class("stale")


def test_the_report(page, cli):
    with Path("out.jsonl").open("wb") as stream:
        write_json_lines(stream, reports_of(6), "bms")
    cli("report", "out.jsonl", "-o", "report.html")
    page.set_viewport_size({"width": 360, "height": 800})
    page.goto(Path("report.html").absolute().as_uri())
    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator("svg")).to_have_count(5)
    expect(page.locator("ul")).to_contain_text("above the limit")
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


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
            for path in ("", "metrics", "page/pack", "healthz", "metrics?token=no")
        ] == [401] * 5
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
