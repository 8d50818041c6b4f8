"""Fuzzes the log readers.

pip install atheris; python -m tests.support.fuzz_logs -max_total_time=300
"""

import math
import sys
import tempfile
from pathlib import Path

from gateway.errors import InputError
from gateway.sources.logs.reader import LogReader

SEEDS = [
    b"(1.5) can0 100#0011223344556677\n(1.6) can0 18FF0102##1AA\n(1.7) can0 123#R\n",
    b"(1.5) can0 100 [2] 00 11\n(2024-01-01 10:00:00.5) can0 110 [1] 00\n",
    b"1.5 CXX hello\n1.6 1R11 100 00 11\n1.7 R29 18FF0102 00\n",
    b"Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2\n15,00000100,false,Rx,0,2,00,11,\n"
    b"25,110,true,Rx,0,1,00\n",
    b"timestamp,arbitration_id,extended,remote,error,dlc,data\n1.5,0x100,0,0,0,2,ABE=\n",
    b"1000011\n110001\nBUFFER FULL\n",
    b"date Sat Jan 1 10:00:00.000 2022\nbase hex  timestamps absolute\n 1.5 1 100 Rx d 2 00 11\n",
]


def read_anything(content, path):
    """The frames' times. Only a clear refusal may stop a reader."""
    path.write_bytes(content)
    for rate_hz in (None, 100):
        try:
            frames = [frame for batch in LogReader(path, rate_hz) for frame in batch]
        except InputError:
            continue
        assert all(math.isfinite(time_s) and 0 <= can_id < 2**32 for time_s, _, can_id, _ in frames)
        return [frame[0] for frame in frames]
    return []


def main():
    import atheris

    with tempfile.TemporaryDirectory() as folder:

        def one(content):
            times_s = read_anything(content, Path(folder) / "log")
            assert times_s == sorted(times_s)

        (corpus := Path(folder) / "corpus").mkdir()
        for number, seed in enumerate(SEEDS):
            (corpus / str(number)).write_bytes(seed)
        atheris.instrument_all()
        atheris.Setup([*sys.argv, str(corpus)], one)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
