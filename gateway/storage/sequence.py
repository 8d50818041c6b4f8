"""The `seq` of a pack's messages, never used twice, whatever befalls the checkpoint."""

import hashlib
import json
import os
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from gateway.errors import InputError
from gateway.monitor.payloads import Report

FORMAT_VERSION = 1
RESERVED = 100_000
"""How many numbers on each topic are claimed on disk before they are used."""
_SLOT_BYTES, _SLOTS = 4096, 2


class SequenceFile:
    """The next free number of each topic, twice over, each copy with a checksum.

    It is overwritten in place, which a full disk still allows, one copy after the other.
    """

    def __init__(self, folder: Path, pack: str) -> None:
        self.path = folder / f"seq-{hashlib.sha256(pack.encode()).hexdigest()[:16]}"

    def read(self) -> Counter[str] | None:
        """None if there is no sound copy."""
        try:
            with self.path.open("rb") as file:
                slots = [file.read(_SLOT_BYTES).rstrip() for _ in range(_SLOTS)]
        except OSError:
            return None
        copies = [json.loads(slot[9:]) for slot in slots if slot == _with_checksum(slot[9:])]
        highest: Counter[str] = Counter()
        for copy in copies:
            if copy["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{self.path}: written by a newer release. Upgrade bms-gateway, or use "
                    "another state directory."
                )
            highest |= Counter(copy["next_seq"])
        return highest if copies else None

    def write(self, next_seq: Mapping[str, int]) -> bool:
        """False if the disk would not take it."""
        text = json.dumps({"format_version": FORMAT_VERSION, "next_seq": next_seq}).encode()
        slot = _with_checksum(text).ljust(_SLOT_BYTES - 1) + b"\n"
        try:
            self.path.touch()
            with self.path.open("r+b") as file:
                for _ in range(_SLOTS):
                    file.write(slot)
                    file.flush()
                    os.fsync(file.fileno())
        except OSError:
            return False
        return True


def _with_checksum(text: bytes) -> bytes:
    return b"%08x %s" % (zlib.crc32(text), text)


class Sequence:
    """Numbers reports as they leave, so that each topic's `seq` rises by one."""

    def __init__(self, kinds: Iterable[str], file: SequenceFile | None) -> None:
        self.next_seq = Counter(dict.fromkeys(kinds, 0))
        self._file = file
        self._claimed: Mapping[str, int] = {}

    def resume(self, checkpointed: Mapping[str, int], state_was_lost: bool) -> None:
        """Goes on from the file or the checkpoint, whichever is further.

        Where they may be behind what was sent, it goes on from the Unix time in milliseconds,
        which no count has reached.
        """
        if self._file is None:
            return
        filed = self._file.read()
        for kind in self.next_seq:
            self.next_seq[kind] = max(checkpointed.get(kind, 0), filed[kind] if filed else 0)
        is_unknown = filed is None and (
            state_was_lost or (self._file.path.exists() and not checkpointed)
        )
        if is_unknown or not self.claim(self.wanted()):
            for kind, seq in self.next_seq.items():
                self.next_seq[kind] = max(seq, time.time_ns() // 10**6)
            self.claim(self.wanted())

    def number(self, report: Report) -> Report:
        seq = self.next_seq[report.kind]
        self.next_seq[report.kind] += 1
        return report._replace(payload=report.payload | {"seq": seq})

    def is_running_out(self) -> bool:
        return any(
            self._claimed.get(kind, 0) - seq < RESERVED / 2 for kind, seq in self.next_seq.items()
        )

    def wanted(self) -> dict[str, int]:
        return {kind: seq + RESERVED for kind, seq in self.next_seq.items()}

    def release(self) -> None:
        """Gives back the numbers that were not used, so that the next run leaves no gap."""
        if self._claimed:
            self.claim(dict(self.next_seq))

    def claim(self, up_to: Mapping[str, int]) -> bool:
        """Writes to the disk; False if that failed."""
        if written := (self._file is None or self._file.write(up_to)):
            self._claimed = up_to
        return written
