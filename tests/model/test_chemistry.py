import numpy as np
import pytest

from benchmarks.build_library import LAYERED_V, on_window, read_curves
from gateway.core.model import chemistry
from gateway.core.model.chemistry import SOC


def names(*arguments):
    return {family.name for family in chemistry.families(*arguments)}


def test_limits_narrow_what_auto_may_be():
    layered = {"nmc", "nca", "silicon", "spinel", "lco"}
    assert names("auto") == {*layered, "lfp", "other"}
    assert names("auto", 2.5, 3.65) == {"lfp", "other"}
    assert names("auto", 3.0, 4.15) == {*layered, "other"}
    assert names("auto", 1.5, 3.95) == names("auto", 1.5, 2.8) == {"other"}
    assert names("generic-nmc") == layered


@pytest.mark.parametrize("name", chemistry.ODDS)
@pytest.mark.parametrize("limits_v", [(None, None), (3.3, 4.05), (2.9, 3.45), (None, 4.4), (4, 3)])
def test_any_limits_give_rising_curves_with_a_valid_spread(name, limits_v):
    for family in chemistry.families(name, *limits_v):
        assert np.diff(family.ocv_v).min() > 0
        assert np.linalg.eigvalsh(family.total_covariance_v2).min() > -1e-12


def test_limits_say_what_empty_and_full_mean():
    for family in chemistry.families("generic-nmc", 3.3, 4.1):
        assert family.ocv_v[[0, -1]] == pytest.approx([3.3, 4.085], abs=0.002)


@pytest.mark.parametrize(
    "cell", ["about_energy_nmc111", "samsung_30q", "lg_m50_nmc811", "ev_ncm_06"]
)
def test_measured_cells_outside_the_library_lie_within_one_of_its_families(data, cell):
    ocv_v = on_window(*read_curves(data / "field/ocv/curves.csv.gz")[cell][0], LAYERED_V)
    inner = (SOC > 0.05) & (SOC < 0.95)
    sigmas = [
        np.abs((ocv_v - f.ocv_v) / np.sqrt(f.total_covariance_v2.diagonal()))[inner].max()
        for f in chemistry.families("auto", *LAYERED_V)
        if f.name != "other"
    ]
    assert min(sigmas) < 3
