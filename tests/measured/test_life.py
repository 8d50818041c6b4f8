"""One short measured life through `replay`, from a datasheet alone."""

import numpy as np

from tests.support.packs import read_output, started


def test_a_cell_it_has_never_seen_is_learned_from_three_trips(cli, data):
    """Two trips from full teach it; the third begins at 70 %, after a charge out of sight."""
    parts, end_s = [], 0.0
    for name, first_soc in (("cycle1_p25", 2), ("nn_p25", 2), ("cycle3_p25", 0.7)):
        rows = np.loadtxt(
            data / f"cells/panasonic_18650pf/{name}.csv.gz", delimiter=",", skiprows=1
        )
        rows = rows[np.argmax(rows[:, 4] < first_soc) :, :5]
        rows = rows[: len(rows) // 5 * 5].reshape(-1, 5, 5).mean(axis=1)
        rows[:, 0] += end_s + 43_200 - rows[0, 0]
        parts, end_s = [*parts, rows], rows[-1, 0]
    life = np.vstack(parts)
    np.savetxt(
        "life.csv",
        life[:, :4],
        "%.4f",
        ",",
        header="time_s,current_a,voltage_v,temperature_c",
        comments="",
    )
    cli(
        "replay",
        "life.csv",
        "--capacity-ah",
        2.9,
        "--cell-min-v",
        2.5,
        "--cell-max-v",
        4.2,
        "-o",
        "out.jsonl",
    )
    found = read_output("out.jsonl")
    states = [s for s in found["state"] if s["time"] > parts[-1][0, 0] + 600]
    time_s, soc, sigma = np.array([(s["time"], s["soc_pct"], s["soc_sigma_pct"]) for s in states]).T
    error = soc - 100 * np.interp(time_s, life[:, 0], life[:, 4])
    assert np.sqrt(np.mean(error**2)) < 4
    assert np.mean(np.abs(error) < 1.96 * sigma) > 0.85
    assert 1.96 * sigma.mean() < 8
    assert abs(states[-1]["capacity_ah"] / 2.997 - 1) < 0.06
    assert "model_updated" in started(found)
    assert found["health"][-1]["learning"]["source"] == "learned"
    assert found["revised"][-1]["times"][0] < parts[0][-1, 0]
