"""Fuzzes the log readers. See `fuzzing`."""

import math

from gateway.core.errors import InputError
from gateway.inputs.can.logs.reader import LogReader
from tests.support.fuzzing import fuzz

SEEDS = [
    b"(1.5) can0 100#0011223344556677\n(1.6) can0 18FF0102##1AA\n(1.7) can0 123#R\n",
    b"(1.5) can0 100 [2] 00 11\n(2024-01-01 10:00:00.5) can0 110 [1] 00\n",
    b"1.5 CXX hello\n1.6 1R11 100 00 11\n1.7 R29 18FF0102 00\n",
    b"Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2\n15,00000100,false,Rx,0,2,00,11,\n"
    b"25,110,true,Rx,0,1,00\n",
    b"timestamp,arbitration_id,extended,remote,error,dlc,data\n1.5,0x100,0,0,0,2,ABE=\n",
    b"1000011\n110001\nBUFFER FULL\n",
    b"E 18F26677 0300\nS 355 6400\n",
    b"@ TEXT @ 3 @\r10,000000\t1\t00000004\t355\t2\t39 00\t0\r11,5\t1\t5\t355\t0\t\r",
    b"***BUSMASTER***\n***START DATE AND TIME 6:1:2025 10:0:0:0***\n***SYSTEM MODE***\n"
    b"10:00:00:0020 Rx 1 0x356 s 2 42 13\n",
    b";$FILEVERSION=1.1\n;$STARTTIME=45000.5\n 1) 1.5 Rx 0100 2 00 11\n 2) 2.5 Rx 0100 0\n",
    b"Ch\tTime\tCAN ID\tLen\tData\n0\t-5000\t0x355\t2\t0x39 00\n0\t-4000\t0x355\t1\t0x39\n",
    b"Date;Time;ID;DLC;B0\n1/2/24;23:59:59;1;1;0\n2/2/24;0:00:01;1;1;0\n",
    b"(0.0) c 1#\n" + b"(0.5) c 1#\n(0.1) c 2#\n" * 4,
    b"(1) c 1#\n(1) c 2#\n(2) c 1#\n(1700000000) c 1#\n(1700000001) c 1#\n",
    b"base dec timestamps relative\n 1.0 1 A Rx d 1 1 ID = 5x\n"
    b" 0.2 CANFD 1 Rx 100 N 1 0 1 1 7\n 0.1 2 ErrorFrame\n",
    b"date Sat Jan 1 10:00:00.000 2022\nbase hex  timestamps absolute\n 1.5 1 100 Rx d 2 00 11\n",
]


def read_anything(content, path):
    """The frames' times. Only a clear refusal may stop a reader."""
    path.write_bytes(content)
    for rate_hz in (None, 100):
        try:
            reader = LogReader(path, rate_hz, note=lambda text: None)
            frames = [frame for batch in reader for frame in batch]
        except InputError:
            continue
        assert all(math.isfinite(time_s) and 0 <= can_id < 2**32 for time_s, _, can_id, _ in frames)
        times_s = [frame[0] for frame in frames]
        assert times_s == sorted(times_s)
        return times_s
    return []


if __name__ == "__main__":
    fuzz(read_anything, SEEDS)
