"""A config that was tried by hand becomes the service's."""

import tomllib
from pathlib import Path

from gateway.app.service.config import take_over
from gateway.app.settings import load_settings
from gateway.lab.simulation.reference_bus import dbc_text

CONFIG = """# Mine.
[mqtt]
username = "bms"
password = "of-the-broker"

[web]
token_file = "../token"

[storage]
state_dir = "state"

[packs.home]
profile = "reference"
dbc = "buses/mine.dbc"
cell = "generic-nmc"
"""


def test_its_files_come_along_and_its_secrets_become_private_also_a_second_time():
    Path("home/buses").mkdir(parents=True)
    Path("etc").mkdir()
    Path("home/gateway.toml").write_text(CONFIG)
    Path("home/buses/mine.dbc").write_text(dbc_text(4))
    Path("token").write_text("of-the-page\n")
    target = Path("etc/gateway.toml").absolute()
    for source in (Path("home/gateway.toml").absolute(), target):
        secrets = take_over(source, target)
        kept = {name: (f.read_text(), f.stat().st_mode & 0o777) for name, f in secrets.items()}
        assert kept == {
            "mqtt-password": ("of-the-broker\n", 0o600),
            "web-token": ("of-the-page\n", 0o600),
        }
        public = [file for file in Path("etc").iterdir() if file.stat().st_mode & 0o044]
        assert sorted(file.name for file in public) == ["gateway.toml", "mine.dbc"]
        assert "of-the" not in target.read_text() and "# Mine." in target.read_text()
        assert "state_dir" not in tomllib.loads(target.read_text())["storage"]
        assert load_settings(target).packs["home"].cell == "generic-nmc"
    assert Path("home/gateway.toml").read_text() == CONFIG


def test_install_without_start_says_how_to_run_it(cli):
    assert "sudo ./start install" in cli("install", code=2).stderr
