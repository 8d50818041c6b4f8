"""The manual's commands and examples work, and its reference is whole."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest
import yaml

from gateway.app import settings
from gateway.app.cli import cli as commands
from gateway.core import bundled_files
from gateway.core.values.events import EVENTS
from gateway.core.values.section import Section
from gateway.inputs.cell_file import load_cell
from gateway.inputs.config import pack as pack_settings
from gateway.inputs.config import topics as topic_settings
from tests.support.histories import bank, wide
from tests.support.packs import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = "configuration", "packs", "topics"


def blocks(language):
    found = (
        (page, re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))
        for page in PAGES
    )
    return [pytest.param(block, id=page.name) for page, texts in found for block in texts]


@pytest.mark.parametrize("block", blocks("sh"))
def test_commands_run(cli, block):
    for line in block.splitlines():
        program, *arguments = shlex.split(line)
        assert program == "bms-gateway"
        assert cli(*arguments).output


@pytest.mark.parametrize("block", blocks("python"))
def test_python_runs(block, capsys):
    table = bank()
    wide(table._replace(current_a=11 * table.current_a, cells_v=table.cells_v - 0.6), "history.csv")
    exec(block, {})
    assert "2024-03-14" in capsys.readouterr().out


def test_other_commands_use_flags_that_exist():
    lines = re.findall(
        r"(?:bms-gateway|\./start) (?!test)([a-z]+) (-.*|\S+ -.*)",
        "".join(b.values[0] for b in blocks("console")),
    )
    assert len(lines) > 4
    for name, rest in lines:
        known = {
            flag for parameter in commands.get_command(None, name).params for flag in parameter.opts
        }
        assert {word for word in rest.split() if word.startswith("-")} <= known


@pytest.mark.parametrize(
    "block",
    [*blocks("toml"), pytest.param((ROOT / "config/example.toml").read_text(), id="example")],
)
def test_toml_examples_load(cli, block, monkeypatch):
    if ".entities]" in block:  # The app adds these.
        monkeypatch.setenv("BMS_HOME_ASSISTANT__URL", "http://127.0.0.1:8123")
        monkeypatch.setenv("BMS_HOME_ASSISTANT__TOKEN", "secret")
    Path("example.toml").write_text(block)
    for name in ("mqtt-password", "token", "venus-password"):
        Path(name).write_text("secret")
    if "packs" in tomllib.loads(block):
        assert " Ah, " in cli("check", "--config", "example.toml").stdout
    else:
        assert load_cell("example.toml").capacity_ah > 0


def test_every_key_profile_and_cell_is_in_the_manual():
    reference = "".join(page.read_text() for page in PAGES if page.stem in REFERENCE)
    sections = [
        s
        for module in (settings, pack_settings, topic_settings)
        for s in vars(module).values()
        if isinstance(s, type) and issubclass(s, Section) and s is not topic_settings.Preset
    ]
    assert [
        key
        for s in sections
        for key in s.model_fields
        if not re.search(rf"`[^`\n]*\b{key}\b", reference)
    ] == []
    for page, folder in (
        ("buses", bundled_files.PROFILES),
        ("cells", bundled_files.CELLS),
        ("topics", bundled_files.PRESETS),
    ):
        text = (ROOT / f"docs/{page}.md").read_text()
        assert [name for name in bundled_files.by_name(folder) if f"`{name}`" not in text] == []


def test_every_event_is_in_the_manual_with_its_remedy():
    events, remedies = ((ROOT / f"docs/{n}.md").read_text() for n in ("events", "troubleshooting"))
    assert [name for name in EVENTS if f"`{name}`" not in events] == []
    grave = [name for name, spec in EVENTS.items() if spec.severity != "info"]
    assert [name for name in grave if f"`{name}`" not in remedies] == []


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
            target = page.parent / path if path else page
            text = target.read_text() if anchor and target.exists() else ""
            headings = re.findall(r"(?m)^#+ (.*)", text)
            anchors = {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_app_has_the_packages_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert yaml.safe_load((ROOT / "config.yaml").read_text())["version"] == version
