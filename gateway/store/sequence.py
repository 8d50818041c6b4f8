"""The `seq` of a pack's messages, never used twice, whatever befalls the checkpoint."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping

from gateway.core.monitor.payloads import Report
from gateway.store.counters import CounterFile

RESERVED = 100_000
"""How many numbers on each topic are claimed on disk before they are used."""


class Sequence:
    """Numbers reports as they leave, so that each topic's `seq` rises by one."""

    def __init__(self, kinds: Iterable[str], file: CounterFile[int] | None) -> None:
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
            self.next_seq[kind] = max(checkpointed.get(kind, 0), (filed or {}).get(kind, 0))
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
