import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.core.model import plausibility
from gateway.core.model.plausibility import Stated, doubts
from gateway.inputs.cell_file import load_cell


def steady(value, duration_s=600, period_s=2):
    time_s = np.arange(0.0, duration_s, period_s)
    return time_s, np.full(len(time_s), float(value))


def said(stated, **values):
    traces = {key: steady(v) if np.isscalar(v) else v for key, v in values.items()}
    return " ".join(f"{doubt.event}: {doubt.text}" for doubt in doubts(stated, **traces))


@pytest.mark.parametrize(
    ("stated", "values", "event", "remedy"),
    [
        (Stated("auto", 280, 16), {"pack_v": 26.5}, "series", "set series = 8."),
        (Stated("auto", 280, 16, as_flags=True), {"pack_v": 26.5}, "series", "give --series 8."),
        (Stated("generic-lfp", 280, 8), {"pack_v": 53}, "series", "series = 16"),
        (Stated("generic-lfp", 280, 15), {"pack_v": 53, "current_a": 20}, "series", "series = 16"),
        (Stated("generic-nmc", 60, 80), {"pack_v": 370}, "series", "series = 96"),
        (Stated("auto", 280, 16), {"pack_v": 49.5, "cell_v": 3.3}, "series", "series = 15"),
        (Stated("generic-lfp", 66, 14, 3.0, 4.2), {}, "chemistry", 'cell = "generic-nmc"'),
        (Stated("generic-nmc", 66, 16, 2.5, 3.65), {}, "chemistry", 'cell = "generic-lfp"'),
        (Stated("generic-lfp", 66, 16, 1.5, 3.95), {}, "chemistry", 'cell = "auto"'),
        (Stated("generic-lfp", 66, 14), {"cell_v": 3.83}, "chemistry", 'cell = "generic-nmc"'),
        (Stated("auto", 66, 14, 2.5, 3.65), {"cell_v": 4.2}, "chemistry", "that cell's limits"),
        (Stated("auto", 66, 16, 44, 58), {}, "chemistry", "of one cell"),
        (Stated("auto", 17, 6, 1.75, 2.4), {}, "chemistry", "Lead-acid is not supported"),
        (Stated("auto", 17, 6), {"pack_v": 12.4}, "chemistry", "Lead-acid is not supported"),
        (Stated("auto", 17, 6), {"cell_v": 2.05}, "chemistry", "Lead-acid is not supported"),
        (Stated("auto", 14.3, 16), {"pack_v": 53}, "capacity", "capacity_ah = 279."),
        (Stated("auto", 24, 96), {"pack_v": 370, "current_a": 90}, "capacity", "capacity_ah = 68"),
        (Stated("auto", 30, 16), {"current_a": steady(20, 9000)}, "capacity", "50 Ah in one go"),
    ],
)
def test_a_contradiction_is_named_with_its_remedy(stated, values, event, remedy):
    text = said(stated, **values)
    assert text.startswith(f"{event}_doubtful")
    assert text.count("_doubtful") == 1
    assert remedy in text


@pytest.mark.parametrize(
    ("stated", "values"),
    [
        (Stated("generic-lfp", 280, 15), {"pack_v": 53, "current_a": -20}),
        (Stated("generic-lfp", 100, 16, 2.8, 4.0), {"cell_v": 3.3}),
        (Stated("generic-nmc", 5, 13, 2.0, 4.2), {"cell_v": 3.3, "current_a": 10}),
        (Stated("auto", 10, 1, 1.5, 3.95), {"cell_v": 2.05}),
        (Stated("auto", 40, 6, 1.5, 2.8), {"cell_v": 2.1, "current_a": 10}),
        (Stated("auto", 40, 6, 1.8, 2.5), {"cell_v": 2.3, "current_a": 10}),
        (Stated("auto", 40, 6), {"pack_v": 13.8, "current_a": 10}),
    ],
)
def test_an_unusual_but_possible_pack_is_left_alone(stated, values):
    assert said(stated, **values) == ""


def test_an_open_contactor_and_charging_in_gaps_are_no_contradictions():
    time_s, pack_v = steady(53)
    pack_v[: len(pack_v) * 3 // 4] = 20
    assert said(Stated("generic-lfp", 100, 16), pack_v=(time_s, pack_v)) == ""
    trips_s = np.concatenate([steady(0, 3600)[0] + 7200 * trip for trip in range(5)])
    assert said(Stated("auto", 100, 96), current_a=(trips_s, 0 * trips_s + 80)) == ""


@given(
    st.sampled_from(["generic-lfp", "generic-nmc", "generic-nca"]),
    st.floats(0.05, 1),
    st.integers(1, 200),
    st.booleans(),
)
def test_no_library_cell_at_rest_is_doubted(cell, soc, series, is_named):
    model = load_cell(cell, 100)
    pack_v = series * np.interp(soc, model.ocv_soc, model.at_25_c(model.ocv_v))
    stated = Stated(cell if is_named else "auto", 100, series)
    assert said(stated, pack_v=pack_v, current_a=0) == ""


@pytest.mark.parametrize(
    ("pack_v", "series"),
    [(13.25, 4), (14.2, 4), (26.5, 8), (49.5, 15), (53, 16), (355, 96), (38, 10)],
)
def test_the_likely_count_is_a_common_one(pack_v, series):
    assert plausibility.likely_series(pack_v) == series


def measured(data, path):
    table = np.genfromtxt(data / path, delimiter=",", names=True, max_rows=4000)
    titles = [title for title in table.dtype.names if title.endswith("_v") and "pack" not in title]
    return {
        "cell_v": (table["time_s"], table[titles[0]]),
        "current_a": (table["time_s"], table["current_a"]),
    }


def test_of_the_measured_batteries_only_the_lead_acid_one_is_doubted(data):
    for name, life in json.loads((data / "field/lives.json").read_text()).items():
        stated = Stated(life["cell"], life["rated_ah"], life.get("cells", 1), *life["window_v"])
        assert said(stated, **measured(data, life["files"][0]["path"])) == "", name
    lead_acid = measured(data, "field/pack_lead_acid/log.csv.gz")
    for limits_v in ((1.75, 2.4), (1.8, 2.5), ()):
        assert "Lead-acid is not supported" in said(Stated("auto", 17, 6, *limits_v), **lead_acid)
