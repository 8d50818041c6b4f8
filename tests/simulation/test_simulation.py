import cantools
import pytest

from gateway.app.cli.options import FAULT_NAMES
from gateway.core import bundled_files
from gateway.lab.simulation import reference_bus
from gateway.lab.simulation.faults import FRAME_FAULTS, FaultInjector
from tests.support.packs import bms


def test_frames_are_what_the_shipped_dbc_describes():
    text = (bundled_files.DBCS / "reference.dbc").read_text()
    assert text == reference_bus.dbc_text(96)
    database, source, decoded = cantools.database.load_string(text), bms(load=lambda *_: -12.0), {}
    for _, _, can_id, data in source.frames(2):
        decoded |= database.decode_message(can_id, data)
    assert decoded["PackCurrent"] == pytest.approx(-12, abs=0.2)
    assert [decoded[f"Cell_00{n}"] for n in range(1, 7)] == pytest.approx(
        source.truth.voltage_v(-12), abs=0.005
    )
    assert decoded["Temp_002"] == pytest.approx(source.truth.temperature_c[4], abs=0.1)


def test_faults_are_seeded():
    def damaged(seed):
        injector = FaultInjector(dict.fromkeys(FRAME_FAULTS, 0.01), seed)
        return list(injector.apply(bms().frames(100))), set(injector.injected)

    assert damaged(1) == damaged(1) != damaged(2)
    assert damaged(1)[1] == set(FRAME_FAULTS) == set(FAULT_NAMES)
