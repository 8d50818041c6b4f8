import json
import tomllib
from pathlib import Path

from gateway.core import bundled_files
from gateway.inputs.discovery import survey
from tests.support.packs import signal, words, write_dbc


def init(cli, *arguments):
    printed = cli("init", *arguments, "-o", "c.toml").stdout
    return tomllib.loads(Path("c.toml").read_text())["packs"]["main"], printed


def checked(cli, *arguments):
    return json.loads(cli("check", "--config", "c.toml", "--json", *arguments).stdout)["packs"][
        "main"
    ]


def test_a_log_settles_count_sign_chemistry_counter_and_checksum(cli):
    cli(
        "simulate",
        "-o",
        "a.log",
        "--cells",
        14,
        "--cell",
        "generic-lfp",
        "--duration-s",
        60,
        "--current-period-s",
        0.1,
    )
    pack, printed = init(
        cli, bundled_files.DBCS / "reference.dbc", "--log", "a.log", "--capacity-ah", 50
    )
    assert (pack["cells"]["count"], pack["cell"], pack["current"]["positive"]) == (
        14,
        "auto",
        "discharge",
    )
    assert pack["messages"]["Pack"]["counter"] == {"start_bit": 52, "bits": 4, "modulus": 16}
    assert pack["messages"]["Pack"]["checksum"]["polynomial"] == 0x1D
    assert "sign is not confirmed" not in printed
    found = checked(cli, "--log", "a.log")
    assert (found["cell_count"], found["missing"], found["corrupt"], found["problems"]) == (
        14,
        0,
        0,
        [],
    )
    assert {row["rate_hz"] for row in found["signals"] if row["role"] in ("cell", "current")} == {
        1,
        10,
    }


def test_the_cell_count_holds_when_a_long_log_is_only_partly_kept(cli, monkeypatch):
    monkeypatch.setattr(survey, "_MOST_OF_ONE_ID", 400)
    Path("a.log").write_text(
        "".join(
            f"({n / 10:.1f}) can0 001#{words(0, 8 * (420 - n // 20)).hex()}\n"
            + f"({n / 10:.1f}) can0 002#{words(*[4200 - n // 20 * 10] * 4).hex()}\n" * (n % 10 == 0)
            + f"({n / 10:.1f}) can0 003#{words(*[4200 - n // 20 * 10] * 4).hex()}\n" * (n % 10 == 0)
            for n in range(2000)
        )
    )
    cells = [signal(f"Cell{n + 1}", f"{16 * (n % 4)}|16@1+") for n in range(8)]
    pack = signal("PackCurrent", "0|16@1-", unit="A"), signal("PackVoltage", "16|16@1+", "0.01,0")
    lines = "BO_ 1 Pack: 4 A", *pack, "BO_ 2 A: 8 A", *cells[:4], "BO_ 3 B: 8 A", *cells[4:]
    printed = init(cli, write_dbc("a.dbc", *lines), "--log", "a.log")[1]
    assert "Cells: 8" in printed
    assert "suggests" not in printed


def test_flags_limits_and_averages_are_not_cells_and_a_missing_current_is_said(cli):
    names = [
        f"Cell{n}{tail}"
        for tail in ("Voltage", "VoltageMax", "BalanceVoltage", "OpenVoltage")
        for n in (1, 2, 10)
    ]
    names += ["AvgCellVoltage", "CellVoltageLimit"]
    lines = [
        line
        for n, name in enumerate(names)
        for line in (f"BO_ {n} M{n}: 8 A", signal(name, "0|16@1+"))
    ]
    lines += [
        signal("Cell1Balancing", "16|1@1+", "1,0", ""),
        signal("ChargeCurrentLimit", "32|16@1+", "1,0", "A"),
    ]
    _, printed = init(cli, write_dbc("a.dbc", *lines))
    found = checked(cli)
    assert [row["signal"] for row in found["signals"]] == [
        "M0.Cell1Voltage",
        "M1.Cell2Voltage",
        "M2.Cell10Voltage",
    ]
    assert "CHECK: No pack current" in printed
    assert "CHECK: No pack current" in Path("c.toml").read_text()
    assert "No current is mapped" in found["problems"][0]


def test_an_earlier_config_is_kept_and_a_dbc_without_a_battery_gives_one_to_finish(cli):
    Path("c.toml").write_text("# mine")
    init(cli, bundled_files.DBCS / "jk-bms.dbc")
    assert Path("c.toml.1.bak").read_text() == "# mine"
    wipers = write_dbc("w.dbc", "BO_ 1 Wipers: 1 A", signal("Speed", "0|8@1+", "1,0", ""))
    assert "found no cell or pack voltage" in cli("init", wipers, "-o", "w.toml", code=2).stderr
    assert "# CHECK: w.dbc: found no cell" in Path("w.toml").read_text()
