import os
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from gateway.app.cli import cli as commands
from gateway.app.log import configure as configure_log
from tests.support.broker import Broker
from tests.support.needs import lacking

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    suppress_health_check=list(HealthCheck),
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("BMS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home-state"))
    monkeypatch.chdir(tmp_path)
    configure_log("info")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("TEST_DATA") or Path(__file__).parents[2] / "shared/data")
    if not folder.is_dir():
        lacking("the recorded data (set TEST_DATA to its folder)")
    return folder


@pytest.fixture
def cli():
    def invoke(*arguments, code=0):
        result = CliRunner().invoke(commands, [str(a) for a in arguments], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return invoke


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path / "broker") as running:
        yield running
