"""What the page says in words."""

import re

import numpy as np
import pytest

from gateway.outputs.web.answers import answers
from gateway.outputs.web.chart_buffer import PackCharts
from gateway.outputs.web.incidents import Incidents
from tests.support.reports import DAY_S, MARCH_S, charts_of, days_of_reports, event, report

FULL, LEARNED, WEAKEST, SENSORS = range(4)


def said(reports, question):
    answer = answers(charts_of(reports))[question]
    return " ".join([f"{answer.headline}.", *answer.details])


def health(slope_v=0.8, **fields):
    curve = {"soc_pct": np.array([0, 100]), "ocv_v": np.array([3.3, 3.3 + slope_v])}
    learned = {"source": "learned", "seen_min_soc_pct": 40, "seen_max_soc_pct": 85, "curve": curve}
    sure = {"empty_sigma_pct": 0.5, "full_sigma_pct": 0.5}
    return report(
        "health", 0, learning=report("health", 0).payload["learning"] | learned | sure | fields
    )


def test_an_empty_board_claims_nothing():
    assert [answer.level for answer in answers(PackCharts())] == ["note"] * 4


@pytest.mark.parametrize(
    ("learning", "state", "reason"),
    [
        ({"source": "library"}, {}, "has not been learned yet"),
        ({"empty_sigma_pct": 4}, {}, "nothing below 40 %"),
        ({"full_sigma_pct": 4}, {}, "nothing above 85 %"),
        ({"slope_v": 0.05}, {}, "voltage hardly changes"),
        ({}, {}, "does not explain the voltage exactly"),
        ({}, {"current_a": None}, "no usable current"),
        ({}, {"active_events": ["current_stuck"]}, "current sensor is in doubt"),
        ({}, {"quality": "stale"}, "the pack is silent"),
    ],
)
def test_why_it_is_no_surer(learning, state, reason):
    text = said(
        [health(**learning), report("state", 0, soc_pct=50, soc_sigma_pct=2.5, **state)], FULL
    )
    assert text.startswith("50.0 %. Give or take 4.9 points")
    assert reason in text


def test_what_is_learned_and_what_would_teach_most():
    text = said([health(chemistry="lfp", advice="one full charge"), report("state", 0)], LEARNED)
    assert text.startswith("The curve from 40 to 85 %. The cells behave most like LFP.")
    assert re.search(r"which is \d+ to \d+ % of its rated capacity", text)
    assert text.endswith("What would teach it most: one full charge.")
    assert "switched off" in said([health(source="file", advice=None)], LEARNED)


def test_a_sinking_cell_is_told_from_a_small_one():
    named = [event("charge_low", MARCH_S, cell=cell) for cell in (5, 3)]
    sinking = said([*named, *days_of_reports(12, sinking_pct_a_day=0.5)], WEAKEST)
    assert sinking.startswith("Cell 3, and it is getting worse. Cell 3 runs out first.")
    assert "fallen behind by 3.5 points a week" in sinking
    assert sinking.endswith("Also weak: cell 5.")
    # It ends at the bottom of a cycle, where a small cell is furthest behind.
    small = said([*named, *days_of_reports(4, small_by=0.15)[: -3 * 24]], WEAKEST)
    assert small.startswith("Cell 3. ")
    assert "got no worse" in small


def test_a_cell_that_stands_out_every_day_is_still_named_at_a_full_charge():
    days = days_of_reports(3, small_by=0.1)
    once = [event("charge_low", MARCH_S, phase, cell=3) for phase in ("start", "end")]
    assert said([*once, *days], WEAKEST).startswith("Cell 3 runs low at times.")
    assert "It has stood out twice." in said([*once, *once, *days], WEAKEST)


def test_no_cell_is_blamed_without_cause():
    assert said(days_of_reports(3), WEAKEST).startswith("No cell stands out.")
    assert "takes a few days" in said(days_of_reports(1), WEAKEST)
    assert "not visible" in said([report("state", 0, basis="pack_voltage")], WEAKEST)


def test_the_answer_names_each_row_that_shows_in_the_heat_map():
    assert said(days_of_reports(3, small_by=0.02), WEAKEST).startswith("No cell stands out.")
    low = said(days_of_reports(3, small_by=0.06), WEAKEST)
    assert low.startswith("Cell 3 runs low at times. The heat map shows 4 points")
    assert said(days_of_reports(3, small_by=-0.06), WEAKEST).startswith("Cell 3 runs high")
    other = said(
        [event("capacity_low", MARCH_S, cell=5), *days_of_reports(3, small_by=0.06)], WEAKEST
    )
    assert other.endswith("Cell 3 runs low at times too, with no warning.")
    alarm = event("voltage_high", MARCH_S, cell=5)
    assert said([*days_of_reports(1), alarm], WEAKEST).startswith("Cell 5 is past a limit.")


def test_a_sensor_in_doubt_is_named_with_its_remedy_until_it_recovers():
    began = [report("state", 3 * DAY_S), event("voltage_frozen", 0, cell=4, cells=1)]
    assert said(began, SENSORS).startswith("The voltage sensor of cell 4. Text. Check the module")
    over = said([*began, event("voltage_frozen", 60, "end", cell=4)], SENSORS)
    assert over.startswith("Nothing is in doubt. The last doubt arose 3 days earlier")
    assert said([event("current_of_a_later_release", 0)], SENSORS).startswith("The current sensor")


def test_routine_losses_do_not_crowd_out_what_needs_action():
    incidents = Incidents()
    incidents.add(event("storage_damaged", 0, "once").payload)
    for second in range(1, 1000):
        for phase in ("start", "end"):
            for subject in ("Pack", f"Message{second}"):
                incidents.add(event("bad_frames", second, phase, subject=subject).payload)
    listed = incidents.listed()
    assert len(listed) == 200
    assert listed[0].event == "storage_damaged"
    assert [entry.count for entry in listed if entry.subject == "Pack"] == [999]
