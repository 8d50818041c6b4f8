"""`init` with a log and no DBC, where the current is not on the cells' bus."""

import tomllib
from pathlib import Path

import pytest

CURRENT_FRAME = " can0 100#"


@pytest.fixture
def lines(cli):
    cli("simulate", "--duration-s", 10, "--current-period-s", 0.2, "-o", "whole.log")
    return Path("whole.log").read_text().splitlines(keepends=True)


def draft(cli, lines):
    Path("bus.log").write_text("".join(lines))
    printed = cli("init", "--log", "bus.log", "-o", "c.toml").stdout
    return printed, list(tomllib.loads(Path("c.toml").read_text())["buses"])


def test_a_log_without_the_current_is_doubted(cli, lines):
    printed, _ = draft(cli, (line for line in lines if CURRENT_FRAME not in line))
    assert "CHECK: The log has no current" in printed


def test_each_bus_that_the_profile_needs_is_listed_and_no_other(cli, lines):
    moved = [line.replace(CURRENT_FRAME, " can1 100#") for line in lines]
    unrelated = f"{lines[-1].split()[0]} can2 7AB#00\n"
    printed, buses = draft(cli, [*moved, unrelated])
    assert buses == ["can0", "can1"]
    assert "no current" not in printed
