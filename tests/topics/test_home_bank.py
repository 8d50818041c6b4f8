"""Measured days of a home bank, put into ESPHome's messages and into CAN frames."""

from pathlib import Path

import numpy as np
import pytest

from gateway.lab.simulation.reference_bus import signal_line
from tests.support import layouts
from tests.support.packs import read_output, words, write_dbc

PACK = """
[packs.p]
capacity_ah = 560
series = 8
limits = { cell_min_v = 2.5, cell_max_v = 3.65 }
estimator = { step_s = 30 }
"""
TOPICS = 'topics = { preset = "esphome", device = "jk-bms" }'
BUS = """dbc = "bank.dbc"
cells = { signals = "Cell*" }
current = { signal = "Current" }
temperatures = { signals = "Temperature" }
"""


def soc_pct(cli, recording, source):
    Path("g.toml").write_text(PACK + source)
    cli("replay", recording, "--config", "g.toml", "-o", "out.jsonl")
    return np.array([(s["time"], s["soc_pct"]) for s in read_output("out.jsonl")["state"]]).T


@pytest.mark.slow
def test_two_days_as_esphome_messages_match_the_same_days_over_can(cli, data):
    path = data / "field/pack_home_lfp/days13.csv.gz"
    rows = np.genfromtxt(path, delimiter=",", skip_header=1, max_rows=2 * 8640)[:, :11]
    messages, frames = [], []
    for time_s, amps, temperature_c, *cells_v in rows[np.isfinite(rows).all(axis=1)].tolist():
        poll = layouts.Poll(1.7e9 + time_s, round(-amps, 2), cells_v, 0)
        values = poll.cells("cell_voltage_%d")
        values |= {"current": poll.amps, "temperature_sensor_1": temperature_c}
        messages += [
            layouts.Message(poll.time_s + n / 100, f"jk-bms/sensor/{name}/state", b"%r" % value)
            for n, (name, value) in enumerate(values.items())
        ]
        cells = words(*(round(1000 * v) for v in cells_v))
        pack = words(round(-100 * poll.amps), round(10 * temperature_c))
        for number, content in enumerate((pack, cells[:8], cells[8:]), 1):
            frames.append(f"({poll.time_s:.3f}) can0 {number:03X}#{content.hex()}\n")
    Path("bank.log").write_text("".join(frames))
    slots = [signal_line(f"Cell{n + 1}", f"{n % 4 * 16}|16@1+", 0.001, "V") for n in range(8)]
    write_dbc(
        "bank.dbc",
        "BO_ 1 Pack: 4 A",
        signal_line("Current", "0|16@1-", 0.01, "A"),
        signal_line("Temperature", "16|16@1-", 0.1, "degC"),
        *("BO_ 2 Low: 8 A", *slots[:4], "BO_ 3 High: 8 A", *slots[4:]),
    )

    time_s, by_topics = soc_pct(cli, layouts.record("bank.jsonl", messages), TOPICS)
    apart = by_topics - np.interp(time_s, *soc_pct(cli, "bank.log", BUS))
    print(f"{np.sqrt(np.mean(apart**2)):.3f} points RMS, and {np.abs(apart).max():.3f} at most")
    assert np.ptp(by_topics) > 40
    assert np.sqrt(np.mean(apart**2)) < 0.5
