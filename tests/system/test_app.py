"""The app under a stand-in for the Supervisor, beside the Home Assistant that `.ci/run` starts.

With APP_IMAGE_RUNNER, a command that takes the `-v` and `--env` of `docker run`, the image is run.
"""

import json
import os
import shlex
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from gateway.app.supervised.supervisor import PAGE_PORT, PROXY_ADDRESS
from tests.support import household
from tests.support.broker import Subscriber
from tests.support.daemons import logged
from tests.support.home_assistant import HomeAssistant
from tests.support.needs import program, wait_for
from tests.support.packs import ROOT
from tests.support.supervisor import TOKEN, supervisor

pytestmark = pytest.mark.skipif("HA_URL" not in os.environ, reason="needs Home Assistant")
DEVICE = "Shed BMS"
PACK = "shed_bms_gateway"


@contextmanager
def app(url):
    data = Path("data").absolute()
    given = {"SUPERVISOR_TOKEN": TOKEN, "SUPERVISOR_API": url}
    command = [sys.executable, "-m", "gateway", "app", "--data", data]
    if runner := os.environ.get("APP_IMAGE_RUNNER"):
        variables = [word for pair in given.items() for word in ("--env", "=".join(pair))]
        command = [*shlex.split(runner), "-v", f"{data}:/data", *variables]
    with Path("daemon.log").open("ab") as log:
        process = subprocess.Popen(command, cwd=ROOT, env=os.environ | given, stderr=log)
    try:
        yield
    finally:
        # A runner may not pass a signal on. This network holds only what the tests have started.
        ours = "--ns", str(os.getpid()), "--nslist", "net"
        subprocess.run(["pkill", *ours, "-f", r"python\S* .*gateway app"], check=False)
        print(process.wait(60), logged())
    assert logged().endswith("stopped\n")


@pytest.fixture
def mqtt():
    """A BMS that states no capacity reports on it."""
    subscriber = Subscriber(urlsplit(os.environ["MQTT_URL"]).port, f"bms/{PACK}/#")
    shown = household.as_shown(np.array([[30, 20, *[3.28] * 8]]))[0]
    with closing(HomeAssistant()) as ha:
        household.announce(subscriber.client, ha, DEVICE, {})
    with household.reporting(subscriber.client, shown, DEVICE):
        yield subscriber
    household.withdraw(subscriber.client, DEVICE)
    subscriber.client.loop_stop()


def test_it_asks_for_the_capacity_then_runs_in_the_sidebar_and_keeps_its_state(mqtt):
    subprocess.run([program("ip"), "address", "replace", PROXY_ADDRESS, "dev", "lo"], check=True)
    options = Path("data/options.json")
    options.parent.mkdir()
    options.write_text(json.dumps({"capacity_ah": 0, "batteries": []}))
    with supervisor() as url, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        errors = []
        page.on("pageerror", errors.append)
        sidebar = page.frame_locator("iframe").locator("html")
        with app(url):
            wait_for(lambda: "What is the capacity of shed_bms?" in logged(), 120)
            page.goto(url)
            expect(sidebar).to_contain_text("What is the capacity of shed_bms?", timeout=30_000)
            answers = [{"name": DEVICE, "capacity_ah": 280}]
            options.write_text(json.dumps({"capacity_ah": 0, "batteries": answers}))
            wait_for(lambda: "Caught up on" in logged(), 120)
            before = wait_for(
                lambda: [s for s in mqtt.payloads("/state") if s["charge_out_ah"]], 120
            )
            page.goto(url)
            expect(sidebar).to_contain_text("kWh", timeout=30_000)
            expect(sidebar.locator("canvas").first).to_be_visible(timeout=30_000)
            with pytest.raises(urllib.error.HTTPError, match="403"):
                urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                    f"http://127.0.0.1:{PAGE_PORT}/page/site"
                )
        with app(url):
            wait_for(lambda: logged().count("Caught up on") == 2, 120)
    assert "Resumed after" in logged()
    assert mqtt.payloads("/state")[-1]["charge_out_ah"] > before[0]["charge_out_ah"]
    assert before[0]["capacity_ah"] == pytest.approx(280, rel=0.1)
    assert not errors and "Traceback" not in logged()
    assert TOKEN not in logged() and "of-the-broker" not in logged()
