import random

import isotp
import numpy as np
import pytest

from gateway.core.values.readings import Role
from gateway.inputs.can.decoding.decoder import Decoder
from gateway.inputs.can.decoding.replies import Reassembler
from gateway.inputs.can.frame import Frames
from tests.support.ecu import kona_replies, pieces, timed
from tests.support.packs import pipeline, run, signal, started, words, write_dbc

CELLS_V = [3.6 + 0.02 * (n % 3) for n in range(98)]


def sent_by_can_isotp(reply, frame_bytes):
    sent, go_on = [], [isotp.CanMessage(2, 3, b"\x30\0\0")]
    link = isotp.TransportLayerLogic(
        lambda timeout: go_on.pop() if sent and go_on else None,
        sent.append,
        isotp.Address(txid=1, rxid=2),
        params={"tx_data_length": frame_bytes, "can_fd": frame_bytes > 8},
    )
    link.send(reply)
    while link.transmitting():
        link.process()
    return [bytes(frame.data) for frame in sent]


@pytest.mark.parametrize("frame_bytes", [8, 64])
def test_what_can_isotp_sends_is_put_together_again(frame_bytes):
    draw, reassembler = random.Random(0), Reassembler()
    for length in [*range(1, 130), 255, 256, 4095]:
        reply = b"\x62" + draw.randbytes(length - 1)
        *early, last = (reassembler.take(0, data) for data in sent_by_can_isotp(reply, frame_bytes))
        assert set(early) <= {(None, None)}
        assert last == (bytes([length % 256]) + reply, None)


def test_any_lost_or_swapped_piece_spoils_its_reply_alone_and_counts_once():
    replies = [bytes([0x61, n]) + random.Random(n).randbytes(196) for n in range(3)]
    before, middle, after = map(pieces, replies)
    lost = [middle[:n] + middle[n + 1 :] for n in range(len(middle))]
    swapped = [[*middle[:n], middle[n + 1], middle[n], *middle[n + 2 :]] for n in range(1, 28)]
    for damaged in lost + swapped:
        take = Reassembler().take
        found, faults = zip(*(take(0, data) for data in before + damaged + after), strict=True)
        assert [reply[1:] for reply in found if reply] == [replies[0], replies[2]]
        assert list(filter(None, faults)) == ["broken"]


def test_a_late_piece_is_not_joined_and_a_repeated_one_does_no_harm():
    first, second, last = pieces(bytes(range(1, 20)))
    take = Reassembler().take
    assert take(0, last) == (None, None)
    assert [take(1, data)[1] for data in (first, second, second)] == [None, None, "duplicate"]
    assert take(1, last)[0] == bytes([19, *range(1, 20)])
    assert [take(2, first), take(2, second), take(4, last)][-1] == (None, "broken")


def test_a_kona_gives_each_cell_whatever_the_batches_and_the_pace_of_the_questions():
    replies = [*kona_replies(CELLS_V, 12.5).values(), b"\x7f\x22\x31", b"\x7e\x00"] * 4
    frames = [(t + 3 * (t > 13), *rest) for t, *rest in timed(replies, period_s=0.5)]
    pack = pipeline("hyundai-kona")
    assert {sensor.resolution for sensor in pack.description.sensors[Role.CELL]} == {0.02}
    found = run(pack, frames)
    assert found["cells"][-1]["voltage_v"] == pytest.approx(CELLS_V)
    assert (found["state"][-1]["current_a"], found["state"][-1]["basis"]) == (12.5, "cells")
    totals = found["bus"][-1]
    assert (totals["frames"], totals["missing"], totals["corrupt"]) == (len(frames), 0, 0)
    assert started(found) == []
    decoder = Decoder(pack.mapping)
    singly = [decoder.decode(Frames.of([frame]))[0].only(Role.CELL).value for frame in frames[:40]]
    assert np.concatenate(singly) == pytest.approx(CELLS_V)


def test_broken_and_short_replies_are_counted():
    main, first, *rest = kona_replies().values()
    frames = timed([main, first, first[:20], first, *rest])
    del frames[11]
    assert run(pipeline("hyundai-kona"), frames)["bus"][-1]["causes"] == {
        "broken_reply": 1,
        "length": 1,
    }


@pytest.mark.parametrize(("sensor", "degrees"), [("020d13", 19), ("010532", 50), ("02d8ff", -1)])
def test_a_leaf_s_cells_and_temperatures(sensor, degrees):
    cells = b"\x61\x02" + b"".join((3900 + n).to_bytes(2) for n in range(96)) + bytes(4)
    sensors = bytes.fromhex(f"6104 {sensor} {sensor} ffffff {sensor} 1300")
    found = run(pipeline("nissan-leaf-cells"), timed([cells, sensors] * 2, 0x7BB))
    assert found["cells"][-1]["voltage_v"] == pytest.approx(3.9 + np.arange(96) / 1000)
    assert found["state"][-1]["temperature_c"] == degrees
    assert found["bus"][-1]["corrupt"] == 0


@pytest.mark.parametrize(
    ("length", "start", "keys", "frames"),
    [
        (12, 80, {}, [bytes(10) + words(3700)]),
        (8, 24, {"isotp": True}, pieces(b"\x61\x01" + words(3700) + bytes(20))),
    ],
    ids=["an unmarked CAN FD message", "a short message marked as a reply"],
)
def test_a_message_s_length_does_not_decide_alone(length, start, keys, frames):
    dbc = write_dbc("a.dbc", f"BO_ 1 M: {length} A", signal("Cell", f"{start}|16@1+"))
    pack = pipeline(None, dbc=dbc, cells={"signals": "Cell"}, messages={"M": keys})
    found = run(pack, [(n, "", 1, data) for n in range(3) for data in frames])
    assert (found["state"][-1]["cell_min_v"], found["bus"][-1]["corrupt"]) == (3.7, 0)
