"""The demo shows what it says it does, by the pipeline's own findings."""

import subprocess
import sys

import numpy as np
import pytest

from gateway.app.demo import story
from gateway.app.demo.screen import Screen
from gateway.outputs.web.answers import answers
from gateway.outputs.web.chart_buffer import PackCharts
from tests.support.needs import wait_for
from tests.support.packs import ROOT


@pytest.mark.slow
def test_it_learns_names_the_sensor_and_finds_the_weak_cell():
    played, charts, rows = story.Story(story.settings("mqtt://127.0.0.1", 0), 0), PackCharts(), []
    screen = Screen(charts)
    while played.truth().time_s < 1.8 * story.DAY_S:
        for report in played.advance():
            charts.add(report.kind, report.payload)
        state, truth = charts.latest["state"], played.truth()
        screen.follow(truth)
        rows.append((truth.time_s, state["soc_pct"] - 100 * truth.soc, state["soc_sigma_pct"]))
    time_s, error_pct, sigma_pct = np.array(rows).T
    is_faulty = time_s > story.FROZEN_FROM_S
    assert np.mean(np.abs(error_pct) < 1.96 * sigma_pct) > 0.9
    assert sigma_pct[is_faulty].max() < sigma_pct[0] / 3
    assert np.abs(error_pct[is_faulty]).max() < 5
    _, learned, _, _ = answers(charts)
    assert learned.headline.startswith("The curve from")
    assert abs(state["capacity_ah"] - truth.usable_ah) < 1.96 * state["capacity_sigma_ah"]
    assert truth.usable_ah < truth.smallest_ah
    assert f"in doubt: the voltage sensor of cell {story.FROZEN_CELL};" in screen.line()
    assert f"weakest: cell {story.WEAK_CELL}" in screen.line()


def test_it_publishes_with_no_gap_in_seq_and_stops_cleanly_on_a_signal(broker):
    subscriber = broker.subscribe("bms/demo/state")
    command = [sys.executable, "-m", "gateway", "demo", "--broker", broker.url]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as demo:
        try:
            wait_for(lambda: len(subscriber.payloads("state")) >= 3)
        finally:
            demo.terminate()
        assert "In truth" in demo.communicate()[0]
    assert demo.returncode == 0
    assert set(np.diff([state["seq"] for state in subscriber.payloads("state")])) == {1}


def test_without_the_extra_it_runs_with_no_broker_and_says_so():
    script = "import sys; sys.modules['amqtt'] = None; from gateway.app.cli import main; main()"
    command = [sys.executable, "-c", script, "demo", "--duration-s", "1"]
    shown = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert "Broker: none" in shown
    assert f"{sys.executable} -m pip install amqtt" in shown
    assert "True SoC" in shown
