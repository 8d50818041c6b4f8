import pytest

from gateway.inputs.can.frame import EXTENDED
from tests.support.packs import pipeline, run, signal, words, write_dbc

J1939_ID = 0x0CF090F3 | EXTENDED
NAMED_J1939 = (
    'BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";',
    f'BA_ "VFrameFormat" BO_ {J1939_ID} 3;',
)


def causes_of(raw, can_id=J1939_ID, scale="0.05,-1600", limits="0|0", more=(), **keys):
    """Why a current with that raw code is refused."""
    current = signal("I", "16|16@1+", scale, "A", limits)
    dbc = write_dbc("a.dbc", f"BO_ {can_id} M: 4 A", signal("U", "0|16@1+"), current, *more)
    keys |= {"pack_voltage": "U", "series": 1, "current": {"signal": "I"}, "capacity_ah": 1000}
    frames = [(n, "", can_id, words(3700, raw)) for n in range(3)]
    return run(pipeline(None, dbc=dbc, **keys), frames)["bus"][-1]["causes"]


@pytest.mark.parametrize(
    "layout",
    [
        {"limits": "-1600|1612.75"},
        {},
        {"scale": "0.05,0", "limits": "0|3212.75"},
        {"scale": "0.05,0", "more": NAMED_J1939},
    ],
)
def test_j1939_codes_above_faff_are_no_readings(layout):
    assert causes_of(0xFAFF, **layout) == {}
    for raw in (0xFB00, 0xFE00, 0xFF12):
        assert causes_of(raw, **layout) == {"not_available": 3}


@pytest.mark.parametrize(
    "layout",
    [
        {"can_id": 0x100},
        {"limits": "-1600|1676.75"},
        {"scale": "0.05,0"},
        {"corrections": {"I": {"not_available": []}}},
    ],
)
def test_other_protocols_keep_those_codes(layout):
    assert causes_of(0xFE00, **layout) == {}


@pytest.mark.parametrize(
    ("names", "causes"),
    [
        ("No Fault,Default,NO_ERROR,NoFault,DEFAULT_VALUE,no sensor error,Error free,Normal", {}),
        ("Fault,SNA,N/A,Signal_not_available,SensorError,INVALID,Init", {"not_available": 3}),
    ],
)
def test_a_value_s_name_says_whether_it_is_a_reading(names, causes):
    for name in names.split(","):
        assert causes_of(32000, more=[f'VAL_ {J1939_ID} I 32000 "{name}";']) == causes, name
