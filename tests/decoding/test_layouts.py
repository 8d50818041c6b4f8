import math
import random
from pathlib import Path

import cantools
import pytest

from gateway.core import bundled_files
from gateway.core.errors import InputError
from gateway.inputs.can.decoding.dbc import Catalogue
from gateway.inputs.can.frame import EXTENDED
from tests.support.decoding import assert_decodes_like_cantools
from tests.support.packs import pipeline, run, signal, words, write_dbc

CURRENT = [
    "BO_ 1 Pack: 4 A",
    signal("I", "0|16@1-", "0.1,0", "A"),
    signal("U", "16|16@1+", "0.01,0"),
]
THREE = [
    "BO_ 2 Cells: 6 A",
    *(signal(f"V{n}", f"{16 * p}|16@1+", "1,0", "mV") for p, n in enumerate((10, 2, 1))),
]


def replayed(lines, frames, **keys):
    pack = pipeline(None, dbc=write_dbc("a.dbc", *lines), **{"current": {"signal": "I"}} | keys)
    found = run(
        pack, [(n + 0.01 * k, "", *frame) for n in range(5) for k, frame in enumerate(frames)]
    )
    return found["state"][-1], found["cells"][-1], found["bus"][-1]


@pytest.mark.parametrize("name", bundled_files.by_name(bundled_files.DBCS))
def test_our_dbcs_are_strictly_valid_and_decode_like_cantools(name):
    path = bundled_files.DBCS / f"{name}.dbc"
    cantools.database.load_file(path, strict=True)
    assert assert_decodes_like_cantools(path) > 3


def test_random_layouts_decode_like_cantools():
    draw, lines = random.Random(0), []
    for n in range(300):
        length = draw.choice((8, 12, 64))
        bits = draw.randint(1, 64)
        start, little = draw.randint(0, 8 * length - bits), draw.random() < 0.5
        layout = f"{start if little else start ^ 7}|{bits}@{int(little)}{draw.choice('+-')}"
        lines += [
            f"BO_ {n} M{n}: {length} A",
            signal("S", layout, f"{draw.uniform(-2, 2)},{draw.randint(-50, 50)}"),
        ]
    assert assert_decodes_like_cantools(Path(write_dbc("r.dbc", *lines))) >= 300


def test_natural_order_units_sign_and_parallel_cells():
    state, cells, _ = replayed(
        CURRENT + THREE,
        [(1, words(-125, 1110)), (2, words(3710, 3702, 3701))],
        cells={"signals": "v*"},
        current={"signal": "I", "positive": "Charge"},
        parallel=3,
    )
    assert cells["voltage_v"].tolist() == [3.701, 3.702, 3.71]
    assert state["current_a"] == 12.5
    assert state["capacity_ah"] == pytest.approx(150, rel=0.03)


def test_uneven_modules_with_repeated_names_and_temperatures_under_the_same_multiplexer():
    lines = [*CURRENT]
    for module, count in ((10, 1), (2, 2)):
        lines += [
            f"BO_ {module} Mod{module}: 6 A",
            signal("P M", "0|8@1+", "1,0", ""),
            signal("T m1", "16|16@1+", "1,0", "K"),
        ]
        lines += [signal(f"C{n} m0", f"{16 + 16 * n}|16@1+") for n in range(count)]
    frames = [
        (10, words(0, 3703, 0)),
        (2, words(0, 3701, 3702)),
        (2, words(1, 283, 0)),
        (10, words(1, 303, 0)),
        (2, words(77, 0, 0)),
    ]
    sensors = {"signals": "Mod*.T", "cells": {"Mod2.T": [1, 2], "Mod10.T": [3, 3]}}
    _, cells, bus = replayed(lines, frames, cells={"signals": "Mod*.C*"}, temperatures=sensors)
    assert cells["voltage_v"].tolist() == [3.701, 3.702, 3.703]
    assert cells["temperature_c"] == pytest.approx([9.85, 9.85, 29.85], abs=0.06)
    assert bus["causes"] == {}


def test_cell_number_as_a_value_on_a_j1939_identifier_from_another_address():
    lines = [
        *CURRENT,
        f"BO_ {EXTENDED | 0x18FF10FE} C: 4 A",
        signal("N", "0|16@1+", "1,0", ""),
        signal("V", "16|16@1+"),
    ]
    frames = [(EXTENDED | 0x0CFF1042, words(n, 3700 + n)) for n in (2, 1, 3)] + [
        (EXTENDED | 0x18FF11FE, words(1, 4000))
    ]
    cells = {"signals": "V", "index_signal": "N", "first_index": 1, "count": 3}
    assert replayed(lines, frames, cells=cells, id_mask=0x03FFFF00)[1]["voltage_v"].tolist() == [
        3.701,
        3.702,
        3.703,
    ]


@pytest.mark.parametrize("valid", [0, 1])
def test_validity_flags_of_either_polarity(valid):
    lines = [*CURRENT, "BO_ 2 C: 6 A", signal("V1", "0|16@1+"), signal("V2", "16|16@1+")]
    lines += [signal(f"V{n}_f", f"{31 + n}|1@1+", "1,0", "") for n in (1, 2)]
    cells = {"signals": "V?", "flag": "{signal}_f", "flag_valid_value": valid}
    _, found, bus = replayed(lines, [(2, words(3700, 3700, 1))], cells=cells)
    assert [math.isnan(v) for v in found["voltage_v"]] == [not valid, bool(valid)]
    assert bus["causes"] == {"not_available": 2}


def test_empty_slots_are_no_fault_only_where_they_are_optional():
    frames = [(1, words(0, 0)), (2, words(0, 3700, 3700))]
    state, cells, bus = replayed(CURRENT + THREE, frames, cells={"signals": "V*", "optional": True})
    assert (len(cells["soc_pct"]), bus["corrupt"], state["quality"], state["voltage_v"]) == (
        2,
        0,
        "ok",
        7.4,
    )
    state, cells, bus = replayed(CURRENT + THREE, frames, cells={"signals": "V*"})
    assert (len(cells["soc_pct"]), bus["causes"], state["quality"]) == (3, {"range": 2}, "degraded")


@pytest.mark.parametrize(("direction", "expected_a"), [(67, -10), (68, 10)])
def test_magnitude_and_direction(direction, expected_a):
    current = {"signal": "I", "direction_signal": "U", "charge_values": [67]}
    assert (
        replayed(
            CURRENT + THREE, [(1, words(100, direction))], cells={"signals": "V*"}, current=current
        )[0]["current_a"]
        == expected_a
    )


def test_corrections_mend_a_wrong_dbc():
    lines = ["BO_ 1 Pack: 4 A", signal("I", "0|16@1+", "1,0", "furlongs"), *THREE]
    fix = {"I": {"signed": True, "scale": 100, "offset": 500, "unit": "mA"}}
    assert (
        replayed(lines, [(1, words(-25, 0))], cells={"signals": "V*"}, corrections=fix)[0][
            "current_a"
        ]
        == -2
    )


def test_a_bus_without_cells_still_gets_a_soc_and_says_from_what():
    frames = [(1, words(0, 3700)), (2, words(3750, 0, 3650))]
    whole = replayed(CURRENT, frames, pack_voltage="U", series=10)[0]
    ends = replayed(CURRENT + THREE, frames, cells={"lowest": "V1", "highest": "V10"}, series=10)[0]
    assert (whole["basis"], ends["basis"], ends["voltage_v"]) == (
        "pack_voltage",
        "lowest_and_highest",
        37,
    )
    assert ends["soc_min_pct"] < whole["soc_pct"] < ends["soc_max_pct"]


def test_a_consistently_shorter_frame_is_accepted_if_it_holds_our_signals():
    state, _, bus = replayed(CURRENT + THREE, [(1, words(50))], cells={"signals": "V*"})
    assert (state["current_a"], bus["corrupt"]) == (5, 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_flawed_dbc_loads_when_our_signals_are_sound(encoding):
    flaws = [
        "BO_ 9 Bad: 1 A",
        " SG_ Broken : what",
        signal("Long", "0|64@1+"),
        'VAL_ 99 Nobody 0 "x";',
        'CM_ "25 °C',
    ]
    path = Path(write_dbc("a.dbc", *CURRENT, *flaws, *THREE))
    path.write_bytes(path.read_text().encode(encoding))
    assert [e.signal.name for e in Catalogue([path]).find("V*", "key")] == ["V1", "V2", "V10"]
    with pytest.raises(InputError, match="line 8: cannot be read"):
        pipeline(None, dbc="a.dbc", cells={"signals": "Broken"})
    with pytest.raises(InputError, match=r"line 9: Bad.Long does not fit"):
        pipeline(None, dbc="a.dbc", cells={"signals": "Long"})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cells": {"signals": "V100"}}, "Did you mean 'V10'"),
        ({"cells": {"signals": "I"}}, "not a unit of voltage"),
        ({"cells": {"signals": "V*", "count": 9}}, "3 signals match"),
        ({"pack_voltage": "U"}, "series"),
        ({}, "no voltage is mapped"),
        ({"cells": {"signals": "V*"}, "messages": {"Cels": {}}}, "Did you mean 'Cells'"),
        (
            {
                "cells": {"signals": "V*"},
                "messages": {"Cells": {"checksum": {"kind": "sum", "byte": 7}}},
            },
            "beyond its 6 bytes",
        ),
    ],
)
def test_a_wrong_mapping_is_refused_with_its_remedy(keys, message):
    with pytest.raises(InputError, match=message):
        replayed(CURRENT + THREE, [], **keys)
