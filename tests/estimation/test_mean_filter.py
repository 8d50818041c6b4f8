"""On simulated cells."""

import numpy as np
import pytest

from tests.support.intervals import Life

NCA, NMC, LFP = "panasonic-18650pf", "samsung-inr18650-20r", "a123-apr18650"


@pytest.mark.parametrize(("cell", "families"), [(NCA, {"nca", "silicon", "nmc"}), (LFP, {"lfp"})])
@pytest.mark.parametrize("soc", [0.35, 0.9])
def test_auto_tells_the_chemistry_and_is_in_its_band_from_the_first_minute(cell, families, soc):
    life = Life(cell, "auto", soc)
    for target in np.arange(soc, 0.1, -0.05):
        life.go_to(target - 0.01)
        assert abs(life.error) < life.band
    assert life.mean.curve.family in families
    assert life.steps[-1].estimate.model.voltage_max_v == (3.65 if cell == LFP else 4.2)


@pytest.mark.parametrize(("cell", "wrong_v"), [(NMC, 3.0), (NMC, 4.19), (LFP, 2.6), (LFP, 3.6)])
def test_a_wrong_first_voltage_is_left_behind_with_what_it_taught(cell, wrong_v):
    life = Life(cell, cell, 0.6)
    for _ in range(10):
        life.step(20.0, 2.0, wrong_v)
    life.step(20.0, 2.0)
    life.go_to(0.35)
    assert abs(life.error) < life.band
    assert cell == LFP or "soc_restarted" in life.events
    assert life.mean.capacity_ah == pytest.approx(100, abs=5)


@pytest.mark.parametrize("cell", [NCA, LFP])
@pytest.mark.parametrize("found_at", [0.2, 0.7])
def test_a_charge_out_of_sight_is_noticed_and_a_rest_changes_nothing(cell, found_at):
    life = Life(cell, cell, 0.3)
    life.go_to(0.2)
    life.truth.soc[:] = found_at
    life.step(0.0, 12 * 3600, after_gap=True)
    assert abs(life.error) < life.band
    life.go_to(found_at - 0.05)
    assert abs(life.error) < min(life.band, 0.03 if found_at == 0.2 or cell == NCA else 0.2)


def test_full_charges_at_a_home_chargers_voltage_set_the_soc_and_give_the_offset():
    life = Life(LFP, "generic-lfp", 0.6, offset_a=0.4)
    for _ in range(3):
        life.charge_fully(3.46)
        assert abs(life.error) < life.band < 0.03
        life.go_to(0.6, 0.05)
    assert life.events.count("full_charge") == 3
    assert life.steps[-1].estimate.offset_a == pytest.approx(0.4, abs=0.15)


def test_a_fast_charge_on_the_plateau_is_no_full_charge():
    life = Life(LFP, "generic-lfp", 0.3)
    life.go_to(0.85, 1.0)
    life.rest(30)
    assert max(each.voltage_v for each in life.intervals) > 3.45
    assert "full_charge" not in life.events


def test_an_error_in_the_curve_is_not_taken_for_capacity_or_offset():
    life = Life(NCA, "generic-nmc", 0.9)
    for _ in range(4):
        life.go_to(0.4)
        life.go_to(0.9)
    assert abs(np.log(life.mean.capacity_ah / 100)) < 1.96 * life.mean.capacity_sigma
    assert life.mean.capacity_sigma > 0.04
    assert life.steps[-1].estimate.offset_a == pytest.approx(0, abs=0.3)


def test_hindsight_carries_a_full_charge_back_over_the_plateau():
    life = Life(LFP, LFP, 0.64)
    life.go_to(0.6, 0.1)
    life.charge_fully(3.55)
    life.go_to(0.95)
    time_s, soc, sigma = [each for step in life.steps if (each := step.revised)][-1]
    stepped_s, live = np.array([(s.snapshot.time_s, s.present.soc.item()) for s in life.steps]).T
    truth, live = (np.interp(time_s, stepped_s, each) for each in (life.socs, live))
    assert np.abs(soc[:, 0] - truth).mean() < 0.6 * np.abs(live - truth).mean()
    assert (np.abs(soc[:, 0] - truth) < 1.96 * sigma[:, 0]).all()
