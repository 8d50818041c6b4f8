"""With no setting, nothing is lost silently and nothing leaks."""

import json
import socket
import stat
import threading
from pathlib import Path

import pytest

from tests.support.broker import Broker
from tests.support.daemons import daemon, logged, write_config
from tests.support.needs import wait_for


def test_a_forbidden_topic_is_noticed(tmp_path):
    Path("acl").write_text("topic readwrite bms/p/events\ntopic readwrite bms/p/status\n")
    rules = f"allow_anonymous true\nacl_file {tmp_path}/acl"
    with Broker(tmp_path / "broker", rules) as broker, daemon(write_config(broker.url)):
        wait_for(lambda: "the broker refuses bms/p/state" in logged())


def test_a_broker_that_speaks_only_the_older_protocol(tmp_path):
    with Broker(tmp_path / "broker", only_3_1_1=True) as broker:
        heard = broker.subscribe()
        with daemon(write_config(broker.url)):
            wait_for(lambda: heard.payloads("state"))
    assert "speaks only MQTT 3.1.1" in logged()


def test_a_broker_that_hangs_up_on_the_newer_protocol_without_a_word(cli):
    levels = []

    def serve(server):
        for _ in range(2):
            with server.accept()[0] as peer:
                connect = peer.recv(1000)
                levels.append(connect[connect.index(b"MQTT") + 4])

    cli("simulate", "-o", "a.log", "--duration-s", 2)
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        cli("replay", "a.log", "--profile", "reference", "--broker", url, code=2)
    assert levels == [5, 4]


def test_a_replay_leaves_a_running_daemons_topics_alone(cli, broker):
    config, heard = write_config(broker.url, "home_assistant = true"), broker.subscribe()
    cli("simulate", "-o", "a.log", "--duration-s", 5)
    with daemon(config):
        wait_for(lambda: "online" in heard.texts("status"))
        cli("replay", "a.log", "--config", config, "--broker", broker.url)
        replayed = wait_for(lambda: [s for s in heard.payloads("state") if "late" in s])
        newcomer = broker.subscribe()
        wait_for(lambda: newcomer.texts("summary"))
        assert heard.texts("status") == ["online"]
    assert logged().count("connected to the broker") == 1
    kept = [
        json.loads(m.payload)
        for m in newcomer.messages
        if m.retain and "/p/s" in m.topic and m.payload != b"online"
    ]
    assert len(kept) == 2
    assert not {each["time"] for each in kept} & {each["time"] for each in replayed}


def test_init_keeps_the_password_private_and_out_of_the_config(cli, broker, monkeypatch):
    monkeypatch.setenv("BMS_MQTT__USERNAME", "bms")
    monkeypatch.setenv("BMS_MQTT__PASSWORD", "hunter2")
    url = f"{broker.url}/?key=hunter3"
    cli("init", "--broker", url, "--listen-s", 0.2, "-o", "gateway.toml", code=2)
    assert "hunter" not in Path("gateway.toml").read_text()
    assert 'password_file = "gateway.password"' in Path("gateway.toml").read_text()
    assert Path("gateway.password").read_text() == "hunter2\n"
    assert stat.S_IMODE(Path("gateway.password").stat().st_mode) == 0o600


def test_a_recording_has_no_password(cli, broker):
    tables = (
        f'[[packs.p.topics]]\nbroker = "{broker.url}/?key=hunter2"\nvoltage = "v"\n'
        '[[packs.p.topics]]\ncurrent = "i"\npositive = "charge"\n'
    )
    Path("c.toml").write_text(
        f'[mqtt]\nurl = "{broker.url}"\n[packs.p]\ncapacity_ah = 9\nseries = 4\n{tables}'
    )
    broker.subscribe().client.publish("v", "13.2", retain=True).wait_for_publish()
    cli("check", "--config", "c.toml", "--listen-s", 0.5, "--record", "heard.jsonl")
    assert json.loads(Path("heard.jsonl").read_text())["broker"] == broker.url


@pytest.mark.parametrize(("mode", "is_told"), [(0o644, True), (0o640, False)])
def test_a_password_that_all_can_read_is_pointed_out(cli, mode, is_told):
    config = write_config("mqtt://localhost", 'username = "bms"\npassword = "secret"')
    config.chmod(mode)
    assert ("chmod o-r" in cli("check", "--config", config).stdout) == is_told


def test_no_output_replaces_stored_state_or_a_secret(cli, monkeypatch):
    cli("simulate", "-o", "a.log", "--duration-s", 200)
    replay = "replay", "a.log", "--profile", "reference"
    cli(*replay, "--state-dir", "state", "-o", "state/out.jsonl")
    Path("mqtt-password").write_text("secret\n")
    Path("private").write_text("secret\n")
    Path("private").chmod(0o600)
    Path("named").write_text("secret\n")
    monkeypatch.setenv("BMS_WEB__TOKEN_FILE", "named")
    stored = [file for file in Path("state").rglob("*") if file.is_file()]
    stored.remove(Path("state/out.jsonl"))
    assert Path("state/state.sqlite") in stored
    for file in [*stored, Path("mqtt-password"), Path("private"), Path("named")]:
        before = file.read_bytes()
        for command in (replay, ("report", "state/out.jsonl"), ("simulate",)):
            assert "Choose another output" in cli(*command, "-o", file, code=2).stderr
        assert file.read_bytes() == before


def test_a_file_that_is_replaced_stays_private(cli):
    cli("simulate", "-o", "a.log", "--duration-s", 2)
    Path("a.log").chmod(0o600)
    cli("simulate", "-o", "a.log", "--duration-s", 3)
    assert stat.S_IMODE(Path("a.log").stat().st_mode) == 0o600
