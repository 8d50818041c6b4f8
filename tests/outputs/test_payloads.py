import json
import tomllib

import jsonschema
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from gateway.core.monitor.payloads import PAYLOADS, to_json
from gateway.inputs.can.frame import Frames
from gateway.inputs.config.pack import MAX_CELLS
from gateway.outputs.metrics import exposition
from gateway.outputs.schemas import json_schema
from gateway.outputs.web.chart_buffer import ChartBuffer
from tests.support.packs import ROOT, bms, pipeline, read_output


@pytest.fixture(scope="module")
def reports():
    pack = pipeline()
    return (
        pack.advance(-99)
        + pack.advance(-9)
        + pack.feed(Frames.of(bms(stuck_cell=1).frames(100)))
        + pack.finish()
    )


@pytest.mark.parametrize("kind", PAYLOADS)
def test_real_output_fits_the_published_schema(reports, kind):
    schema = json.loads((ROOT / f"docs/schemas/{kind}.json").read_text())
    assert schema == json_schema(kind), "run: python -m gateway.outputs.schemas docs/schemas"
    payloads = [
        json.loads(to_json(r.payload), parse_constant=pytest.fail)
        for r in reports
        if r.kind == kind
    ]
    assert payloads
    for payload in payloads:
        jsonschema.Draft202012Validator(schema | {"additionalProperties": False}).validate(payload)


def test_an_array_is_written_alike_whatever_its_layout_in_memory():
    rows = np.array([[1.5, np.nan, 3], [4, 5, 6]])
    assert to_json(np.asfortranarray(rows)) == to_json(rows) == b"[[1.5,null,3.0],[4.0,5.0,6.0]]"
    assert to_json({"first": rows[:, 0]}) == b'{"first":[1.5,4.0]}'


def test_metrics_keep_a_name_as_text_and_leave_out_the_unknown(reports):
    name = 'a"} 1 \\ b'
    charts = ChartBuffer([name])
    for report in reports:
        charts.add(report._replace(pack=name))
    families = {
        f.name: f.samples for f in text_string_to_metric_families(exposition(charts).decode())
    }
    assert [(s.labels, s.value) for s in families["bms_soc_pct"]] == [
        ({"pack": name}, reports[-1].payload["soc_pct"])
    ]
    assert [s.labels["cell"] for s in families["bms_cell_voltage_v"]] == list("13456")


def test_the_telegraf_example_reads_fields_that_exist(reports):
    (consumer,) = tomllib.loads((ROOT / "config/telegraf.conf").read_text())["inputs"][
        "mqtt_consumer"
    ]
    assert consumer["topics"] == [reports[-1]._replace(pack="+").topic("bms")]
    assert {consumer["json_time_key"], *consumer["json_string_fields"]} <= set(reports[-1].payload)


@pytest.mark.slow
def test_the_largest_pack_gives_every_payload(cli, tmp_path):
    log, config, output = (tmp_path / name for name in ("pack.log", "pack.toml", "out.jsonl"))
    cli("simulate", "-o", log, "--config-out", config, "--cells", MAX_CELLS, "--duration-s", 400)
    cli("replay", log, "--config", config, "-o", output)
    found = read_output(output)
    assert set(found) >= set(PAYLOADS) - {"events"}
    assert len(found["smoothed"][0]["cell_soc_pct"][-1]) == MAX_CELLS
