"""Debian's Prometheus scrapes the running daemon."""

import json
import subprocess
import urllib.request
from pathlib import Path

import pytest

from gateway.demo.broker import free_port
from tests.support.daemons import daemon, write_config
from tests.support.needs import program, wait_for


def test_prometheus_scrapes_with_a_token_and_answers_queries(broker):
    page, server = free_port(), f"127.0.0.1:{free_port()}"
    Path("token").write_text("s3+cret")
    job = {
        "job_name": "bms",
        "scrape_interval": "1s",
        "authorization": {"credentials_file": "token"},
        "static_configs": [{"targets": [f"127.0.0.1:{page}"]}],
    }
    Path("prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))

    def query(name):
        try:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://{server}/api/v1/query?query={name}") as answer:
                return json.load(answer)["data"]["result"]
        except OSError:
            return []

    flags = "--config.file=prometheus.yml --storage.tsdb.path=data --log.level=error"
    with (
        daemon(write_config(broker.url, web=f'port = {page}\ntoken_file = "token"')),
        subprocess.Popen(
            [program("prometheus"), *flags.split(), f"--web.listen-address={server}"]
        ) as prometheus,
    ):
        try:
            (soc,) = wait_for(lambda: query("bms_soc_pct"))
            assert soc["metric"]["pack"] == "p"
            assert float(soc["value"][1]) == pytest.approx(70, abs=5)
            wait_for(lambda: len(query("bms_cell_voltage_v")) == 6)
            assert wait_for(lambda: query("rate(bms_frames_total[1m])"))
        finally:
            prometheus.kill()
