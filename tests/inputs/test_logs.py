import gzip
from pathlib import Path

import can
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gateway.core.errors import InputError
from gateway.inputs.can.channels import ChannelMap
from gateway.inputs.can.frame import ERROR, EXTENDED, Frames
from gateway.inputs.can.logs.formats.candump import parse_line as candump
from gateway.inputs.can.logs.formats.candump_block import parse_plain
from gateway.inputs.can.logs.reader import LogReader
from gateway.inputs.config.bus import Bus
from tests.support.fuzz_logs import SEEDS, read_anything

FRAMES = [
    (10.5 + n / 4, 0x123 if n % 2 else EXTENDED | 0x18FF0102, bytes([n, 0xAB])) for n in range(30)
]
FORMATS = {
    "candump": ("", "({t:.6f}) can0 {id}#{a:02X}AB"),
    "screen": ("", " ({t:.6f})  can0  {id}   [2]  {a:02X} AB   '..'"),
    "crtd": ("1.0 CXX a remark\n", "{t} 1R{bits} {id} {a:02x} ab"),
    "gvret": (
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3\n",
        "{us},{id},{extended},Rx,0,2,{a:02X},AB,00,",
    ),
    "semicolons": (
        "A title\nTime_stamp;Type;ID;DLC;D0;D1;\n",
        "{comma};RX;0x{id};2;0x{a:02X};0xAB;",
    ),
}


def text_of(name):
    header, line = FORMATS[name]
    return header + "".join(
        line.format(
            t=t,
            us=int(t * 1e6),
            comma=str(t).replace(".", ","),
            a=data[0],
            extended=can_id > EXTENDED,
            id=f"{can_id & ~EXTENDED:03X}",
            bits=29 if can_id > EXTENDED else 11,
        )
        + "\n"
        for t, can_id, data in FRAMES
    )


def read(content, rate_hz=None):
    Path("log").write_bytes(content.encode() if isinstance(content, str) else content)
    reader = LogReader(Path("log"), rate_hz)
    return [(time_s, can_id, data) for batch in reader for time_s, _, can_id, data in batch], reader


def times(*stamps):
    return [frame[0] for frame in read("".join(f"({stamp}) can0 123#00\n" for stamp in stamps))[0]]


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda t: gzip.compress(t.encode()),
        lambda t: t.lower().replace("\n", "\r\n\r\n").encode("utf-16"),
    ],
)
def test_formats_are_recognised_by_content(name, save):
    frames, reader = read(save(text_of(name)))
    assert (frames, reader.unreadable_lines) == (FRAMES, 0)


@pytest.mark.parametrize("suffix", ["asc", "blf", "csv", "db", "log", "trc"])
def test_what_python_can_writes_is_read(suffix):
    with can.Logger(f"written.{suffix}") as writer:
        for time_s, can_id, data in FRAMES:
            writer(
                can.Message(
                    1.7e9 + time_s, can_id & ~EXTENDED, can_id > EXTENDED, data=data, channel=0
                )
            )
    content = Path(f"written.{suffix}").read_bytes()
    frames, reader = read(content)
    assert [frame[1:] for frame in frames] == [frame[1:] for frame in FRAMES]
    assert (frames[-1][0] - frames[0][0], reader.unreadable_lines) == (
        pytest.approx(7.25, abs=0.002),
        0,
    )
    if suffix in ("asc", "trc"):
        frames, reader = read(content.replace(b"05 AB", b"05 ZZ"))
        assert (len(frames), reader.unreadable_lines) == (29, 1)


@pytest.mark.parametrize("name", FORMATS)
def test_garbled_and_cut_lines_are_counted_and_skipped(name):
    lines = text_of(name).splitlines()
    frames, reader = read("\n".join([*lines[:9], "\x00\x01 %%", *lines[9:], lines[-1][:7]]))
    assert (frames, reader.unreadable_lines) == (FRAMES, 2)


def test_a_cut_gzip_gives_what_it_holds():
    text = "".join(f"({n / 100:.2f}) can0 123#{n:08X}\n" for n in range(20_000))
    frames, reader = read(gzip.compress(text.encode())[:-2000])
    assert len(frames) > 19_000
    assert reader.unreadable_lines == 1


def test_fd_remote_and_error_frames():
    frames, _ = read(
        f"(1.1) c 123##1{'AA' * 64}\n(1.2) c 123#R\n(1.3) c 20000040#0000000000000000\n"
    )
    assert [(can_id, len(data)) for _, can_id, data in frames] == [(0x123, 64), (ERROR | 0x40, 8)]


CANDUMP_LINES = st.builds(
    "({}.{}) {} {}#{}{}".format,
    st.integers(0, 2**32),
    st.text("0123456789", min_size=1, max_size=6),
    st.sampled_from(["can0", "can1", "CAN1", "vcan10"]),
    st.integers(0, 0x7FF).map("{:03X}".format) | st.integers(0, 2**30 - 1).map("{:08X}".format),
    st.binary(max_size=8).map(lambda data: data.hex().upper()) | st.just("#1" + "A5" * 12),
    st.sampled_from(["", " R"]),
)


@given(st.lists(CANDUMP_LINES, min_size=1, max_size=30))
def test_a_block_of_candump_reads_as_its_lines_do(lines):
    assert list(parse_plain("\n".join(lines))) == [candump(line) for line in lines]


@given(CANDUMP_LINES, st.integers(0, 60), st.sampled_from("\x00\x01 .#)(AFGa9\u00e9"))
def test_a_damaged_line_is_never_misread_among_lines_like_it(line, place, damage):
    place %= len(line)
    lines = [line, line[:place] + damage + line[place + 1 :]]
    frames = parse_plain("\n".join(lines))
    assert frames is None or list(frames) == [candump(line) for line in lines]


def test_times_that_wrap_step_back_or_are_garbled():
    assert times(4294.5, 4294.9, 0.1, 0.5) == pytest.approx(
        [4294.5, 4294.9, 4295.067296, 4295.467296]
    )
    assert times(100.5, 101.5, 50.5, 51.5) == [100.5, 101.5, 101.5, 102.5]
    assert times(1.5, 2.5, 2.4, 3.5) == [1.5, 2.5, 2.5, 3.5]
    assert times(1.5, 2.5, 9993.5, 4.5) == [1.5, 2.5, 2.5, 4.5]
    assert times(1.5, 2.5, 9993.5, 9994.5) == [1.5, 2.5, 9993.5, 9994.5]
    assert times(7, 7, 7, 7, 8, 8) == [7, 7.25, 7.5, 7.75, 8, 8.25]


@pytest.mark.parametrize("text", ["1230011\n12300112\n", "can0 123 [2] 00 11\n" * 2])
def test_a_log_without_times_needs_a_rate(text):
    with pytest.raises(InputError, match="--rate-hz"):
        read(text)
    assert read(text, 10)[0] == [(0, 0x123, b"\x00\x11"), (0.1, 0x123, b"\x00\x11")]


@pytest.mark.parametrize("content", [b"", b"Dear diary,\n", b"\x1f\x8b nonsense", b"LOGG"])
def test_what_is_no_log_is_refused(content):
    with pytest.raises(InputError, match="log: "):
        read(content)


def test_a_table_that_a_spreadsheet_has_rewritten_is_refused_with_the_cause():
    with pytest.raises(InputError, match=r"no frame in it can be read.*Rx,0.0,2.0.*spreadsheet"):
        read(text_of("gvret").replace(",Rx,0,2,", ",Rx,0.0,2.0,"))


def test_channels_find_their_buses():
    frames = Frames.of((0, channel, 1, b"") for channel in ("can0", "1", "other"))
    buses = {"battery": Bus(channel="can0"), "can1": Bus()}
    channels = ChannelMap(buses)
    assert [frame[1] for frame in channels.apply(frames)][:2] == ["battery", "can1"]
    assert channels.unmatched == {"other"}
    assert [frame[1] in buses for frame in ChannelMap(buses, {"other": "can1"}).apply(frames)] == [
        False,
        False,
        True,
    ]


@given(
    st.sampled_from(SEEDS),
    st.integers(0, 200),
    st.binary(max_size=12) | st.text("0123456789.,;#()-e[] \ninf").map(str.encode),
)
@example(b"", 0, b"(nan) c 123#00\n(1.5) c 123#00")
@example(SEEDS[-1], 999, b" 1.6 1 FFFFFFFFFFFFFFFFFFFFx Rx d 1 00\n")
def test_no_damage_crashes_a_reader(seed, place, damage):
    times_s = read_anything(seed[:place] + damage + seed[place:], Path("log"))
    assert times_s == sorted(times_s)
