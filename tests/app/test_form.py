"""The batteries that the app finds among made-up entities, and what its form makes of them."""

import asyncio
from pathlib import Path

import pytest

from gateway.app.supervised.form import Form, filled, with_new
from gateway.app.supervised.start import _read_found
from gateway.core.errors import InputError
from gateway.inputs.discovery.entities import slug, survey
from tests.support.packs import ROOT

BMS = {"Current": ("A", -12.5), "Total voltage": ("V", 13.2)}
BMS |= {f"Cell voltage {n}": ("V", 3.3) for n in range(1, 5)}
SHUNT = {"Battery current": ("A", -20), "Battery voltage": ("V", 52.8)}


class Registry:
    """Answers as Home Assistant does, with an empty recorder."""

    def __init__(self, devices):
        self.answers = {"history/history_during_period": {}}
        devices_listed = self.answers["config/device_registry/list"] = []
        entries = self.answers["config/entity_registry/list"] = []
        states = self.answers["get_states"] = []
        for device, sensors in devices.items():
            maker = "bms-gateway" if device.endswith("gateway") else "other"
            devices_listed.append({"id": device, "name": device, "manufacturer": maker})
            for name, (unit, value) in sensors.items():
                named = {"entity_id": f"sensor.{slug(device)}_{slug(name)}"}
                entries.append(
                    named | {"id": device + name, "device_id": device, "original_name": name}
                )
                states.append(
                    named | {"state": str(value), "attributes": {"unit_of_measurement": unit}}
                )

    async def ask(self, command, **_):
        return self.answers[command]


def found(devices, known=None):
    return with_new(known or {}, asyncio.run(survey(Registry(devices))))


def test_it_asks_only_for_what_it_cannot_find():
    stated = BMS | {"Full charge capacity": ("Ah", 105), "Capacity remaining": ("Ah", 40)}
    tables, questions = filled(found({"Van": stated, "van_gateway": BMS}), Form())
    assert questions == []
    assert {name: pack["capacity_ah"] for name, pack in tables["packs"].items()} == {
        "van_gateway": 105
    }

    tables, [question] = filled(found({"Van": BMS}), Form(capacity_ah=0))
    assert not tables["packs"] and "capacity of van" in question
    [question] = filled(found({"Shunt": SHUNT}), Form(capacity_ah=100)).questions
    assert "16 cells in series" in question
    assert "No battery was found" in filled(found({}), Form()).questions[0]


def test_batteries_at_one_voltage_are_a_bank_only_if_the_owner_says_so():
    known = found({"Left": BMS, "Right": BMS})
    tables, [question] = filled(known, Form(capacity_ah=100))
    assert not tables["banks"] and "left and right in parallel" in question
    form = Form(capacity_ah=100, in_parallel=True, batteries=[{"name": "RIGHT", "capacity_ah": 90}])
    tables, questions = filled(known, form)
    assert [pack["capacity_ah"] for pack in tables["packs"].values()] == [100, 90]
    assert (tables["banks"], questions) == ({"battery_bank": {"packs": [*tables["packs"]]}}, [])


def test_a_name_that_is_mistyped_is_told_and_a_battery_can_be_ignored():
    form = Form(capacity_ah=100, batteries=[{"name": "lef"}, {"name": "right", "ignore": True}])
    tables, [question] = filled(found({"Left": BMS, "Right": BMS}), form)
    assert list(tables["packs"]) == ["left_gateway"] and "'lef'" in question


def test_what_was_found_stays_while_its_entities_are_away_and_opens_in_a_later_release():
    known = _read_found(ROOT / "tests/fixtures/found-1/found.json")
    tables, _ = filled(found({}, known), Form(capacity_ah=280))
    assert tables["packs"]["shed_bms_gateway"]["entities"]["current"] == "sensor.shed_bms_current"
    Path("found.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="newer release"):
        _read_found(Path("found.json"))
