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
    assert life.leads[-1].family in families
    assert life.leads[-1].model.voltage_max_v == (3.65 if cell == LFP else 4.2)


@pytest.mark.parametrize(("cell", "wrong_v"), [(NMC, 3.0), (NMC, 4.19), (LFP, 2.6), (LFP, 3.6)])
def test_a_wrong_first_voltage_is_left_behind_with_what_it_taught(cell, wrong_v):
    life = Life(cell, cell, 0.6)
    for _ in range(10):
        life.step(20.0, 2.0, wrong_v)
    life.go_to(0.35)
    assert abs(life.error) < life.band
    assert cell == LFP or any(lead.contradicted for lead in life.leads)
    assert life.leads[-1].capacity_ah == pytest.approx(100, abs=5)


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
    assert sum(lead.became_full for lead in life.leads) == 3
    assert 100 * life.leads[-1].shared.mean[2] == pytest.approx(0.4, abs=0.15)


def test_a_fast_charge_on_the_plateau_is_no_full_charge():
    life = Life(LFP, "generic-lfp", 0.3)
    life.go_to(0.85, 1.0)
    life.rest(30)
    assert max(row[6] for row in life.rows) > 3.45
    assert not any(lead.became_full for lead in life.leads)


def test_an_error_in_the_curve_is_not_taken_for_capacity_or_offset():
    life = Life(NCA, "generic-nmc", 0.9)
    for _ in range(4):
        life.go_to(0.4)
        life.go_to(0.9)
    lead = life.leads[-1]
    assert abs(np.log(lead.capacity_ah / 100)) < 1.96 * lead.capacity_sigma
    assert lead.capacity_sigma > 0.04
    assert lead.shared.mean[2] == pytest.approx(0, abs=0.003)


def test_hindsight_carries_a_full_charge_back_over_the_plateau():
    life = Life(LFP, LFP, 0.64)
    life.go_to(0.6, 0.1)
    life.charge_fully(3.55)
    life.go_to(0.95)
    revision = [lead.revision for lead in life.leads if lead.revision][-1]
    stepped = [(lead.row, soc) for lead, soc in zip(life.leads, life.socs, strict=True) if lead.row]
    time_s, live, truth = np.array([(row.time_s, row.soc, soc) for row, soc in stepped]).T
    truth, live = (np.interp(revision.time_s, time_s, soc) for soc in (truth, live))
    assert np.abs(revision.soc - truth).mean() < 0.6 * np.abs(live - truth).mean()
    assert (np.abs(revision.soc - truth) < 1.96 * revision.soc_sigma + 0.01).all()
