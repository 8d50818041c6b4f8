"""What `init` and `check` say at once, and a profile's cell that gives way. All is simulated."""

import json
import tomllib
from pathlib import Path

import pytest

from gateway.app.pipelines import Pipeline
from gateway.app.settings import build_settings
from tests.decoding.test_home_batteries import home_bus
from tests.support.packs import read_output, run, signal, words, write_dbc

NMC_LIMITS = {"cell_min_v": 3.0, "cell_max_v": 4.2}


def write_log(frames):
    digits = lambda can_id: 3 if can_id < 0x800 else 8  # noqa: E731
    Path("a.log").write_text(
        "".join(f"({t + 1:.3f}) can0 {i:0{digits(i)}X}#{data.hex()}\n" for t, _, i, data in frames)
    )


def init(cli, *arguments):
    printed = cli("init", *arguments, "--log", "a.log", "-o", "c.toml").stdout
    return tomllib.loads(Path("c.toml").read_text())["packs"]["main"], printed


def checked(cli, *lines, log=("--log", "a.log")):
    if lines:
        Path("c.toml").write_text("\n".join(["[packs.main]", *lines]))
    return json.loads(cli("check", "--config", "c.toml", "--json", *log).stdout)["packs"]["main"]


def on_profile(profile, **keys):
    packs = {"p": {"profile": profile, **keys}}
    return Pipeline("p", build_settings({"packs": packs}, Path(), "test").packs["p"])


def nmc_bus(cell_mv=3830):
    return home_bus(0.014 * cell_mv, limit_v=57.4, more=[(0x373, words(cell_mv, cell_mv, 0, 0))])


@pytest.mark.parametrize(
    ("profile", "keys", "cell"),
    [
        ("victron", {"limits": NMC_LIMITS}, "generic-nmc"),
        ("victron", {"limits": {"cell_min_v": 2.8, "cell_max_v": 3.55}}, "generic-lfp"),
        ("jk-bms", {"limits": {"cell_min_v": 1.5, "cell_max_v": 2.8}}, "auto"),
        ("orion-bms2", {"limits": {"cell_max_v": 3.65}}, "generic-lfp"),
        ("orion-bms2", {"limits": NMC_LIMITS, "cell": "generic-lfp"}, "generic-lfp"),
    ],
)
def test_a_profiles_cell_yields_to_the_limits_and_the_owners_does_not(profile, keys, cell):
    assert on_profile(profile, **keys).description.model.library_name == cell


def test_the_profiles_likely_counts_yield_with_it():
    found = run(on_profile("pylontech", limits=NMC_LIMITS), home_bus(53.62, limit_v=57.4))
    assert found["state"][-1]["cell_min_v"] == pytest.approx(3.83)


@pytest.mark.parametrize("cell_mv", [1100, 4400])
def test_decoding_refuses_no_voltage_that_another_chemistry_may_have(cell_mv):
    assert run(on_profile("victron"), nmc_bus(cell_mv))["bus"][-1]["causes"].get("range", 0) == 0


@pytest.mark.parametrize(("cell_mv", "cell"), [(3830, "auto"), (4150, "auto"), (3300, None)])
def test_init_keeps_a_profiles_cell_only_if_the_voltages_suit_it(cli, cell_mv, cell):
    write_log(nmc_bus(cell_mv))
    pack, _ = init(cli)
    assert (pack["profile"], pack.get("cell")) == ("victron", cell)


def test_check_and_init_give_the_line_to_write(cli):
    write_log(home_bus(26.5, -10))
    problems = checked(cli, 'profile = "pylontech"', "series = 16")["problems"]
    assert any("26.5 V on 16 cells" in each and "series = 8" in each for each in problems)
    write_log(home_bus(53, -10, limit_v=56.8))
    assert "in kWh, set capacity_ah = 279" in init(cli, "--capacity-ah", 14.3)[1]
    assert "capacity_ah = 279" in checked(cli)["problems"][0]
    lead_acid = 'profile = "jk-bms"', "limits = { cell_min_v = 1.75, cell_max_v = 2.4 }"
    assert "Lead-acid is not supported" in checked(cli, *lead_acid, log=())["problems"][0]


@pytest.mark.parametrize(
    ("pack_v", "options", "said"),
    [
        (26.5, "280 --series 16", "If the pack has 8, give --series 8."),
        (53.0, "14.3 --series 16", "If 14.3 is in kWh, give --capacity-ah 279."),
        (12.4, "100 --series 6 --cell-min-v 1.75 --cell-max-v 2.4", "Lead-acid is not supported"),
        (53.0, "280 --series 16", None),
    ],
)
def test_replay_says_of_a_history_what_it_can_see(cli, pack_v, options, said):
    rows = (f"{1_700_000_000 + 10 * n},{pack_v - n / 1000},10" for n in range(30))
    Path("h.csv").write_text("\n".join(["time,voltage_v,current_a", *rows]))
    more = "--current-positive", "discharge", "--capacity-ah", *options.split()
    notes = cli("replay", "h.csv", "-o", "out.jsonl", *more).stderr
    assert said in notes if said else "give --" not in notes


def test_replay_says_of_a_log_what_it_can_see(cli):
    write_log(home_bus(26.5, -10))
    replay = "replay", "a.log", "--profile", "pylontech", "-o", "out.jsonl", "--series"
    assert "26.5 V on 16 cells" in cli(*replay, 16).stderr
    assert "Note" not in cli(*replay, 8).stderr


@pytest.mark.parametrize(("pack_v", "may_be_lead"), [(13.25, False), (12.5, True)])
def test_a_12_v_battery_is_not_taken_for_three_full_cells(cli, pack_v, may_be_lead):
    write_log(home_bus(pack_v))
    volts, amps = signal("PackVoltage", "0|16@1+", "0.01,0"), signal("Amps", "16|16@1-", unit="A")
    pack, printed = init(cli, write_dbc("a.dbc", "BO_ 854 Pack: 6 A", volts, amps))
    assert (pack["series"], pack["cell"], "Lead-acid" in printed) == (4, "auto", may_be_lead)


@pytest.mark.parametrize(
    ("case", "has_own_config", "soc_pct"),
    [
        ("nmc-on-lfp-profile", True, 45),
        ("nmc-on-lfp-profile", False, 45),
        ("init-12v-lfp-as-nmc", False, 86),
    ],
)
def test_the_measured_cases_hold_their_truth(cli, data, case, has_own_config, soc_pct):
    folder = data.parent / "cases" / case
    Path("a.log").write_bytes((folder / "bus.log").read_bytes())
    init(cli, *folder.glob("*.dbc"), *(("--capacity-ah", 66) if "profile" in case else ()))
    config = folder / "gateway.toml" if has_own_config else "c.toml"
    cli("replay", "a.log", "--config", config, "-o", "out.jsonl")
    state = read_output("out.jsonl")["state"][-1]
    assert abs(state["soc_pct"] - soc_pct) < 1.96 * state["soc_sigma_pct"]


def jk_bus(*addresses):
    frames = [(0x2F4, words(528, 4000, 60, 0)), (0x4F4, bytes.fromhex("EA0C01DA0C020000"))]
    frames += [(0x18E028F4 + (n << 16), words(*[3300] * 4)) for n in range(4)]
    return [(n, "", i + at, data) for n in range(10) for at in addresses for i, data in frames]


@pytest.mark.parametrize("address", [1, 12])
def test_a_jk_is_found_at_its_address(cli, address):
    write_log(jk_bus(address))
    pack, _ = init(cli)
    assert (pack["profile"], pack["id_offset"]) == ("jk-bms", address)
    assert checked(cli)["cells_seen"] == 16
    assert f"id_offset = {address}." in " ".join(checked(cli, 'profile = "jk-bms"')["problems"])


def test_a_second_jk_is_named(cli):
    write_log(jk_bus(0, 2))
    pack, printed = init(cli)
    assert "id_offset" not in pack
    assert "another such BMS. Give it a pack table with id_offset = 2" in printed


@pytest.mark.parametrize(("house", "starter"), [(0, 1), (3, 2)])
def test_batteries_on_one_identifier_are_parted_by_their_instance(cli, house, starter):
    instance = signal("BatteryInstance", "0|8@1+", "1,0", "")
    dbc = write_dbc(
        "a.dbc",
        *("BO_ 1 Battery: 5 A", instance, signal("Voltage", "8|16@1-", "0.01,0")),
        signal("Current", "24|16@1-", "0.1,0", "A"),
        *("BO_ 2 Details: 2 A", signal("DcInstance", "0|8@1+", "1,0", "")),
        signal("Soc", "8|8@1+", "1,0", "%"),
    )
    frames = [(1, house, words(2650, 109)), (1, starter, words(1262, 0x7FFF))]
    frames += [(2, house, b"\x50"), (2, starter, b"\x63")]
    write_log(
        (n + k / 50, "", can_id, bytes([number]) + data)
        for n in range(30)
        for k, (can_id, number, data) in enumerate(frames)
    )
    pack, _ = init(cli, dbc)
    assert (pack["instance"]["value"], pack["series"]) == (house, 8)
    found = checked(cli)
    assert [row["value"] for row in found["signals"]] == [3.3125, 10.9, 26.5, 80]
    assert (found["frames"], found["missing"], found["corrupt"]) == (60, 0, 0)
    config = Path("c.toml").read_text()
    (line,) = (line for line in config.splitlines() if line.startswith("instance = "))
    Path("c.toml").write_text(config.replace(f"\n{line}", ""))
    assert any(line in problem for problem in checked(cli)["problems"])
    Path("c.toml").write_text(config.replace(line, 'instance = { signal = "No", value = 0 }'))
    assert "instance.signal" in cli("check", "--config", "c.toml", code=2).stderr


def test_the_measured_case_of_two_instances(cli, data):
    folder = data.parent / "cases/n2k-instances"
    Path("a.log").write_bytes((folder / "bus.log").read_bytes())
    assert init(cli, folder / "bus.dbc")[0]["instance"] == {"signal": "Instance", "value": 0}
    found = checked(cli)
    values = {row["role"]: abs(row["value"]) for row in found["signals"]}
    assert (values["pack_voltage"], values["current"], found["corrupt"]) == (26.5, 10.9, 0)
