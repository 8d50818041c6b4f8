"""What an owner is shown of measured and simulated cases."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support.packs import read_output, started

LFP = ("--cell-min-v", 2.5, "--cell-max-v", 3.65)


@pytest.fixture
def replay(cli, data):
    def run(name, *flags):
        cli("replay", data.parent / name, *flags, "-o", "out.jsonl")
        return read_output("out.jsonl")

    return run


def test_a_bank_leaves_out_a_pack_that_has_switched_off(replay):
    replay("cases/bank-pack-off/history.csv.gz", "--bank", "--capacity-ah", 280, *LFP)
    lines = map(json.loads, Path("out.jsonl").read_text().splitlines())
    bank = [(line["topic"], line["payload"]) for line in lines if "/bank/" in line["topic"]]
    last = dict(bank)
    assert last["bms/bank/state"]["soc_pct"] == pytest.approx(11, abs=1)
    assert last["bms/bank/health"]["energy_kwh"] == pytest.approx(0.8, abs=0.05)
    event = next(payload for topic, payload in bank if topic.endswith("events"))
    assert (event["event"], event["subject"]) == ("pack_disconnected", "pack_2")
    # It switches off at rest, so nothing can show it until a load comes on.
    load_s = bank[0][1]["time"] + 31.7 * 3600
    assert 0 < event["time"] - load_s < 1800


def test_charging_in_frost(replay):
    found = replay("cases/charging-in-frost/history.csv.gz", "--capacity-ah", 280, *LFP)
    assert [(e["event"], e["severity"]) for e in found["events"]] == [("charging_cold", "alarm")]
    assert {health["charge_limit_w"] for health in found["health"]} == {0}


@pytest.mark.parametrize(
    ("log", "events"), [("dead", {"voltage_low"}), ("hot", {"temperature_high", "bms_alarm"})]
)
def test_the_readmes_jk_config(replay, data, log, events):
    folder = data.parent / "cases/jk-dead-or-hot"
    found = replay(folder / f"{log}.log.gz", "--config", folder / "gateway.toml")
    alarms = [event for event in found["events"] if event["severity"] == "alarm"]
    assert {event["event"] for event in alarms} == events
    assert log == "hot" or alarms[0]["cell"] == 7


def test_a_soc_that_jitters(replay):
    found = replay("cases/soc-jitter/history.csv.gz", "--capacity-ah", 320, "--series", 16, *LFP)
    last = found["state"][-1]
    assert "two_senders" not in started(found)
    assert (last["energy_in_kwh"], last["energy_out_kwh"]) == pytest.approx((26.7, 21.4), abs=0.1)


@pytest.mark.slow
def test_a_car_with_no_limits_given_never_restarts_its_filter(replay):
    found = replay("data/field/pack_ev_car2/log.csv.gz", "--capacity-ah", 120)
    assert "filter_restarted" not in started(found)
    assert all(abs(s["soc_display_pct"] - s["soc_pct"]) <= 0.501 for s in found["state"])


def test_a_nearly_empty_nmc_bank_with_no_limits_is_not_surely_a_full_lfp_one(cli, data):
    table = np.genfromtxt(data / "field/pack_offgrid/winter.csv.gz", delimiter=",", names=True)
    first = np.abs(table["soc_ref"] - 0.12).argmin()
    rows = table[(table["time_s"] >= table["time_s"][first])][:400]
    names = [name for name in rows.dtype.names if name.startswith(("time", "current", "cell_"))]
    columns = np.column_stack([rows[name] for name in names])
    np.savetxt("low.csv", columns, "%.3f", ",", header=",".join(names), comments="")
    flags = "--capacity-ah", 600, "--current-positive", "discharge"
    cli("replay", "low.csv", *flags, "-o", "out.jsonl")
    states = [s for s in read_output("out.jsonl")["state"] if s["soc_pct"] is not None]
    time_s, soc, sigma = np.array([(s["time"], s["soc_pct"], s["soc_sigma_pct"]) for s in states]).T
    truth = 100 * np.interp(time_s - time_s[0], rows["time_s"] - rows["time_s"][0], rows["soc_ref"])
    assert np.mean(np.abs(soc - truth) <= 1.96 * sigma) > 0.97
