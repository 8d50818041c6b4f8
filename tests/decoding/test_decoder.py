from gateway.core.values.findings import Count, Verdict
from gateway.core.values.readings import Role
from gateway.inputs.can.decoding.decoder import Decoder
from gateway.inputs.can.decoding.mapping import Mapping
from gateway.inputs.can.frame import BUS_OFF, ERROR, Frames
from gateway.inputs.config.pack import Pack
from tests.support.packs import CELL, signal, words, write_dbc


def decoder():
    dbc = write_dbc("a.dbc", "BO_ 2 C: 4 A", signal("V1", "0|16@1+"), signal("V2", "16|16@1+"))
    return Decoder(Mapping(Pack(dbc=dbc, cell=CELL, cells={"signals": "V*"}), "packs.p"))


def test_every_frame_gives_a_reading_and_a_bad_one_its_cause():
    payloads = (2, words(3500, 4000)), (9, b""), (2, b"\0"), (2, words(9000, 3750))
    readings, findings = decoder().decode(
        Frames.of((n / 10, "", *payload) for n, payload in enumerate(payloads))
    )
    assert readings.role.tolist()[2:] == [Role.CLOCK, Role.UNUSABLE, Role.REFUSED_CELL, Role.CELL]
    assert readings.only(Role.REFUSED_CELL).value.tolist() == [9.0]
    cells = readings.only(Role.CELL)
    assert (cells.index.tolist(), cells.value.tolist()) == ([0, 1, 1], [3.5, 4.0, 3.75])
    assert [f for f in findings if f.total == "corrupt"] == [
        Count(0.2, "C", "corrupt", "length"),
    ]


def test_bus_off_ends_a_minute_after_its_last_error_frame():
    stage = decoder()
    assert stage.decode(Frames.of([(5, "", ERROR | BUS_OFF, b"")]))[1][-1][:2] == ("bus_off", True)
    assert stage.idle(60)[1] == []
    assert stage.idle(70)[1] == [Verdict("bus_off", False, time_s=65)]
