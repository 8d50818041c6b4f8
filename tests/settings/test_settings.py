from pathlib import Path

import pytest

from gateway.app.settings import load_settings
from gateway.core.errors import InputError

PACK = '[packs.Van-1]\nprofile = "reference"\n'


def load(text, encoding="utf-8"):
    Path("etc").mkdir(exist_ok=True)
    Path("etc/c.toml").write_bytes(text.encode(encoding))
    return load_settings(Path("etc/c.toml"))


def test_profile_then_file_then_environment(monkeypatch):
    monkeypatch.setenv("BMS_PACKS__VAN_1__CAPACITY_AH", "77")
    monkeypatch.setenv("BMS_MQTT__URL", "mqtts://localhost")
    settings = load(PACK + 'capacity_ah = 60\ncells.count = 4\n[storage]\nstate_dir = "s"')
    pack = settings.packs["Van-1"]
    assert (pack.capacity_ah, pack.cells.count, pack.cells.signals) == (77, 4, ["Cell_*"])
    assert (settings.mqtt.url, settings.storage.state_dir) == ("mqtts://localhost", Path("etc/s"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encoding_and_letter_case_do_not_matter(encoding):
    assert (
        load('# 25 °C\r\n[PACKS.Van-1]\r\nProfile = "REFERENCE"\r\nCapacity_Ah = 9', encoding)
        .packs["Van-1"]
        .capacity_ah
        == 9
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PACK + "capacity = 5", "packs.Van-1.capacity: unknown key. Did you mean 'capacity_ah'"),
        (PACK + "messages.Pack.checksum = { kind = 'sum', bite = 1 }", "Did you mean 'byte'"),
        (PACK + "[mqqt]", "Did you mean 'mqtt'"),
        (PACK + "capacity_ah = -1", "greater than 0"),
        (PACK + "buses = 'can7'", r"no \[buses.can7\]"),
        (PACK + "capacity_ah = ", "not valid TOML"),
        (PACK + "capacity_ah =\u00a05", "Replace the no-break space"),
        ("format_version = 2\n" + PACK, "Upgrade"),
        (PACK.replace("reference", "tesla-models"), "Did you mean 'tesla-model-s'"),
        (PACK + "[mqtt]\nurl = 'localhost'", "mqtt://HOST:PORT"),
        (PACK + "[mqtt]\nca_file = 'ca.pem'", "not mqtts"),
        (PACK + "[mqtt]\ntopic_prefix = 'a/#'", "cannot be a level"),
        ("", "packs: this key is required"),
        *(
            (PACK.replace("Van-1", f'"{name}"'), "cannot be a level")
            for name in ("a/b", "+", "#", "$SYS", "", "a\\u0000")
        ),
    ],
)
def test_mistakes_name_the_file_the_key_and_the_remedy(text, message):
    with pytest.raises(InputError, match=f"c.toml.*{message}"):
        load(text)


def test_a_misspelt_variable_is_an_error(monkeypatch):
    monkeypatch.setenv("BMS_MQQT__URL", "mqtt://localhost")
    with pytest.raises(InputError, match="Did you mean 'mqtt'"):
        load(PACK)


def test_a_password_in_the_url_is_refused_without_repeating_it():
    with pytest.raises(InputError, match="password_file") as error:
        load(PACK + "[mqtt]\nurl = 'mqtt://me:hunter2@localhost'")
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize(
    "url", ["mqtt://me:hunter2", "mqtt://me:hunter2/localhost", "mqtt://[hunter2]", "me:hunter2"]
)
def test_a_malformed_url_is_not_repeated(url):
    with pytest.raises(InputError, match="HOST:PORT") as error:
        load(PACK + f"[mqtt]\nurl = '{url}'")
    assert "hunter2" not in str(error.value)


def test_variables_carry_booleans_and_hex_but_a_password_stays_text(monkeypatch):
    for name, value in {
        "BUSES__CAN0__OPTIONS__FD": "False",
        "BUSES__CAN0__OPTIONS__BITRATE": "500000",
        "BUSES__CAN0__OPTIONS__SERIAL": "0042",
        "BUSES__CAN0__OPTIONS__MODE": "Silent",
        "PACKS__VAN_1__ID_MASK": "0x7FF",
        "PACKS__VAN_1__ID_OFFSET": "-0X10",
        "PACKS__VAN_1__CELLS__SIGNALS": "Cell_0x1*",
        "MQTT__USERNAME": "False",
        "MQTT__PASSWORD": "0x10",
    }.items():
        monkeypatch.setenv(f"BMS_{name}", value)
    settings = load(PACK)
    pack, options = settings.packs["Van-1"], settings.buses["can0"].options
    assert options == {"fd": False, "bitrate": 500000, "serial": "0042", "mode": "Silent"}
    assert (pack.id_mask, pack.id_offset, pack.cells.signals) == (0x7FF, -16, ["Cell_0x1*"])
    assert (settings.mqtt.username, settings.mqtt.password.get_secret_value()) == ("False", "0x10")


def test_variables_carry_lists_and_whole_tables(monkeypatch):
    monkeypatch.setenv("BMS_WEB__PORT", "81")
    monkeypatch.setenv("bms_web", '{"port": 80, "enabled": false}')
    monkeypatch.setenv("BMS_PACKS__VAN_1__CELLS__SIGNALS", '["A", "B"]')
    monkeypatch.setenv("BMS_OTHER", "another program's")
    settings = load(PACK)
    assert (settings.web.port, settings.web.enabled) == (81, False)
    assert settings.packs["Van-1"].cells.signals == ["A", "B"]


def test_a_variable_overrides_a_key_of_a_table_given_whole_whatever_their_order(monkeypatch):
    monkeypatch.setenv("BMS_PACKS__VAN_1__CELLS__COUNT", "4")
    monkeypatch.setenv("BMS_PACKS__VAN_1__CELLS", '{"count": 5, "signals": "V*"}')
    cells = load(PACK).packs["Van-1"].cells
    assert (cells.count, cells.signals) == (4, ["V*"])


@pytest.mark.parametrize("text", ["mqtt://localhost", "5"])
def test_a_table_that_is_not_json_names_its_variable(monkeypatch, text):
    monkeypatch.setenv("BMS_MQTT", text)
    with pytest.raises(InputError, match="BMS_MQTT: not a JSON table"):
        load(PACK)


def test_a_variable_can_join_packs_into_a_bank(monkeypatch):
    monkeypatch.setenv("BMS_BANKS__HOUSE__PACKS", '["Van-1", "b"]')
    assert list(load(PACK + PACK.replace("Van-1", "b")).banks["house"].packs) == ["Van-1", "b"]
