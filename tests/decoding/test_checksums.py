import e2e
import pytest
from crccheck.crc import ALLCRCCLASSES
from hypothesis import given
from hypothesis import strategies as st

from gateway.core.crc import crc
from gateway.inputs.can.decoding.checksums import verify
from gateway.inputs.can.decoding.fields import as_rows
from gateway.inputs.config.pack import Checksum

PAYLOADS = st.binary(min_size=8, max_size=8)


def checker(settings, can_id):
    return lambda data: verify(settings, can_id, as_rows([data])).item()


def test_catalogued_crcs_give_their_check_values():
    usable = [
        c for c in ALLCRCCLASSES if 4 <= c.width() <= 32 and c.reflect_input() == c.reflect_output()
    ]
    assert len(usable) > 50
    for known in usable:
        compute = crc(
            known.width(),
            known.poly(),
            known.initvalue(),
            known.reflect_input(),
            known.xor_output(),
        )
        assert compute(b"123456789") == known.check_result(), known
        assert compute.of_rows(as_rows([b"123456789"])).item() == known.check_result(), known


def assert_guards_every_bit(check, data):
    assert check(bytes(data))
    for bit in range(8 * len(data)):
        assert not check((int.from_bytes(data) ^ 1 << bit).to_bytes(len(data)))


@given(
    PAYLOADS,
    st.integers(0, 0xFFF),
    st.sampled_from(["both", "alternating", "low", "nibble"]),
    st.integers(0, 14),
)
def test_e2e_profile_1_matches_an_independent_library(payload, data_id, mode, counter):
    data = bytearray(payload)
    data[1] = data[1] & 0xF0 | counter
    code = ["both", "alternating", "low", "nibble"].index(mode)
    e2e.p01.e2e_p01_protect(data, data_id, data_id_mode=code, increment_counter=False)
    assert_guards_every_bit(
        checker(Checksum(kind="e2e-1", data_id=data_id, data_id_mode=mode), 1), data
    )


@given(PAYLOADS, st.binary(min_size=16, max_size=16), st.integers(0, 0xFFFF))
def test_e2e_profiles_2_and_5_match_an_independent_library(payload, data_ids, data_id):
    data = bytearray(payload)
    e2e.p02.e2e_p02_protect(data, data_ids)
    check = checker(Checksum(kind="e2e-2", data_id=list(data_ids)), 1)
    assert check(bytes(data))
    assert not check(bytes([*data[:7], data[7] ^ 1]))
    e2e.p05.e2e_p05_protect(data, data_id)
    assert_guards_every_bit(checker(Checksum(kind="e2e-5", data_id=data_id), 1), data)


@pytest.mark.parametrize(
    ("settings", "data"),
    [
        ({"kind": "sum"}, [0x80, 0x90, 1, 0x11]),
        ({"kind": "sum", "final_xor": 0xFF}, [0x80, 0x90, 1, 0xEE]),
        ({"kind": "sum", "id_bytes": 1, "with_length": True}, [1, 2, 3, 0xB0 + 4 + 6]),
        ({"kind": "sum", "id_bytes": 2}, [1, 2, 3, 0xB0 + 6 + 6]),
        ({"kind": "xor", "byte": 0}, [7, 1, 2, 4]),
        ({"kind": "sum", "bits": 16, "byte_order": "big"}, [0xFF, 0xFF, 1, 0xFE]),
    ],
)
def test_sums_and_xors(settings, data):
    assert_guards_every_bit(checker(Checksum(**settings), 0x6B0), data)


def test_a_nibble_checksum_covers_its_neighbour():
    check = checker(Checksum(kind="sum", bits=4, shift=4), 1)
    assert check(bytes([1, 2, 0x74]))
    assert not check(bytes([1, 2, 0x75]))
