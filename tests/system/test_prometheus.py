"""Debian's Prometheus scrapes a site of simulated packs, with the shipped rules and dashboard.

Packs `a` and `b` form a bank and have a cell that reads too high. Pack `c` is silent.
"""

import json
import re
import subprocess
import urllib.error
import urllib.request
from contextlib import chdir
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from gateway.app.demo.broker import free_port
from tests.support.broker import Broker
from tests.support.daemons import daemon, write_config
from tests.support.needs import program, wait_for
from tests.support.packs import ROOT

pytestmark = pytest.mark.xdist_group("prometheus")
RULES, TOKEN = ROOT / "config/prometheus/alerts.yml", "s3+cret"
DASHBOARD = json.loads((ROOT / "config/prometheus/grafana-dashboard.json").read_text())
SITE = '[packs.c]\nprofile = "jk-bms"\ncapacity_ah = 50\n[banks.both]\npacks = ["a", "b"]\n'


def get(address, path, **query):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://{address}/{path}?{urlencode(query)}") as answer:
            return answer.status, json.load(answer)
    except urllib.error.HTTPError as refusal:
        return refusal.code, refusal.read()
    except OSError:
        return None, None


class Site:
    def __init__(self):
        self.port, self.prometheus = free_port(), f"127.0.0.1:{free_port()}"
        self.gateway = f"127.0.0.1:{self.port}"

    def query(self, expression):
        status, body = get(self.prometheus, "api/v1/query", query=expression)
        assert status in (200, 503, None), body
        return body["data"]["result"] if status == 200 else []

    def by_pack(self, expression):
        found = self.query(expression)
        return {each["metric"].get("pack"): float(each["value"][1]) for each in found}

    def shown(self, title, target=0):
        (panel,) = (panel for panel in DASHBOARD["panels"] if panel["title"] == title)
        return self.by_pack(with_all_chosen(panel["targets"][target]["expr"]))


def with_all_chosen(expression):
    return re.sub(r"\$(instance|pack)", ".*", expression).replace("$__rate_interval", "1m")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, site = tmp_path_factory.mktemp("site"), Site()
    job = {
        "job_name": "bms",
        "authorization": {"credentials_file": "token"},
        "static_configs": [{"targets": [site.gateway]}],
    }
    server = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(RULES)],
        "scrape_configs": [job],
    }
    flags = "--config.file=prometheus.yml --storage.tsdb.path=data --log.level=error"
    command = [program("prometheus"), *flags.split(), f"--web.listen-address={site.prometheus}"]
    with Broker(folder / "broker") as broker:
        with chdir(folder):
            Path("token").write_text(TOKEN)
            Path("prometheus.yml").write_text(json.dumps(server))
            web = f'port = {site.port}\ntoken_file = "token"'
            config = write_config(broker.url, web=web, packs=("a", "b"))
        # Both hear the one simulated pack, so they must not be seen to share its current sensor.
        config.write_text(config.read_text() + 'buses = ["can0"]\n' + SITE)
        with (
            daemon(config, "tests.support.tampered_daemon"),
            subprocess.Popen(command, cwd=folder) as prometheus,
        ):
            try:
                wait_for(lambda: len(site.query("bms_cell_voltage_v")) == 12, 90)
                (folder / "tampered").write_text("4.4 always")
                wait_for(lambda: len(site.query('ALERTS{alertname="BatteryAlarm"}')) == 2, 90)
                yield site
            finally:
                prometheus.kill()


def test_promtool_passes_every_rule_in_a_case_that_fires_it():
    cases = Path(__file__).with_name("alerts_test.yml")
    subprocess.run([program("promtool"), "check", "rules", RULES], check=True)
    subprocess.run([program("promtool"), "test", "rules", cases], check=True)
    fired = {
        check["alertname"]
        for case in yaml.safe_load(cases.read_text())["tests"]
        for check in case["alert_rule_test"]
        if check.get("exp_alerts")
    }
    (group,) = yaml.safe_load(RULES.read_text())["groups"]
    assert fired == {rule["alert"] for rule in group["rules"]}


def test_prometheus_scrapes_with_a_token_and_answers_queries(site):
    assert site.by_pack("bms_soc_pct")["a"] == pytest.approx(70, abs=5)
    assert wait_for(lambda: site.query("rate(bms_frames_total[1m])"))


def test_the_rules_name_the_cell_and_the_silent_pack(site):
    alerts = get(site.prometheus, "api/v1/alerts")[1]["data"]["alerts"]
    states = {alert["annotations"]["summary"]: alert["state"] for alert in alerts}
    assert states["a: Cell voltage too high (cell 3)"] == "firing"
    assert [text for text in states if "no readings" in text] == ["c: no readings arrive"]
    # A counter of faults appears with its first fault.
    for name in set(re.findall(r"\bbms_\w+", RULES.read_text())) - {"bms_frame_faults_total"}:
        assert site.query(name), name


def test_every_query_of_the_dashboard_has_an_answer(site):
    for panel in DASHBOARD["panels"]:
        for target in panel["targets"]:
            expression = with_all_chosen(target["expr"])
            assert wait_for(lambda e=expression: site.query(e)), expression
    for variable in DASHBOARD["templating"]["list"][1:]:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert site.query(with_all_chosen(series))[0]["metric"][label]


def test_the_dashboard_puts_the_silent_pack_first_and_counts_no_bank_twice(site):
    assert site.shown("Packs and banks, worst first") == {"c": 3, "a": 2, "b": 2, "both": 0}
    assert site.shown("Silent") == {None: 1}
    (total_kwh,) = site.shown("Energy left in the packs").values()
    assert total_kwh == pytest.approx(2 * site.by_pack("bms_health_energy_kwh")["a"], rel=0.1)


def test_health_is_asked_of_all_packs_or_of_one(site):
    def health(**query):
        return get(site.gateway, "healthz", token=TOKEN, **query)

    assert [health(pack=name)[0] for name in ("a", "both", "c", "d")] == [200, 200, 503, 404]
    assert list(health(pack="a")[1]["packs"]) == ["a"]
    status, body = health()
    assert (status, list(json.loads(body)["packs"])) == (503, ["a", "b", "c", "both"])
