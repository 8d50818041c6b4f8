import json
import re
import tomllib

import jinja2
import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families

from gateway.monitor.payloads import PAYLOADS, json_schema, to_json
from gateway.publish import home_assistant
from gateway.publish.metrics import exposition
from gateway.publish.web.chart_buffer import ChartBuffer
from gateway.settings.config import Mqtt
from gateway.sources.frame import Frames
from tests.support.packs import ROOT, bms, pipeline

# Home Assistant's sensor/const.py: DEVICE_CLASS_UNITS and DEVICE_CLASS_STATE_CLASSES.
ALLOWED = {
    "battery": ("%", "measurement"),
    "current": ("A", "measurement"),
    "duration": ("s", "measurement"),
    "energy": ("kWh", "total_increasing"),
    "energy_storage": ("kWh", "measurement"),
    "power": ("W", "measurement"),
    "temperature": ("°C", "measurement"),
    "voltage": ("V", "measurement"),
}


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
    assert schema == json_schema(kind), "run: python -m gateway.monitor.payloads docs/schemas"
    payloads = [
        json.loads(to_json(r.payload), parse_constant=pytest.fail)
        for r in reports
        if r.kind == kind
    ]
    assert payloads
    for payload in payloads:
        jsonschema.Draft202012Validator(schema | {"additionalProperties": False}).validate(payload)


def test_discovery_describes_real_payloads(reports):
    ((topic, body),) = home_assistant.discovery(Mqtt(), "Van <1>", 6).items()
    config = json.loads(body)
    assert re.fullmatch(r"homeassistant/device/[a-zA-Z0-9_-]+/config", topic)
    assert topic not in home_assistant.discovery(Mqtt(), "Van (1)", 6)
    assert config["device"]["identifiers"] and config["origin"]["name"]
    components = config["components"]
    assert len({c["unique_id"] for c in components.values()}) == len(components) == 15 + 12
    latest = {f"bms/Van <1>/{r.kind}": json.loads(to_json(r.payload)) for r in reports}
    latest["bms/Van <1>/summary"] = json.loads(
        to_json(home_assistant.Summary(60).add(reports[-1].payload))
    )
    for key, component in components.items():
        template, payload = (
            jinja2.Template(component["value_template"]),
            latest[component["state_topic"]],
        )
        assert re.fullmatch(r"-?[\d.]+|None|ON|OFF", template.render(value_json=payload))
        assert template.render(value_json=payload | {"late": True}) == ""
        assert component.get("enabled_by_default", True) != bool(re.match(r"cell_\d", key))
        if component["platform"] == "sensor" and "device_class" in component:
            assert ALLOWED[component["device_class"]] == (
                component["unit_of_measurement"],
                component["state_class"],
            )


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
