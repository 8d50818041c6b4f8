"""What a pipeline has saved, as bytes and back. The arrays mean nothing to storage."""

import io
import json
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from gateway.core.arrays import Floats
from gateway.core.monitor.payloads import PAYLOADS

# After a crash, messages may have gone out that the checkpoint does not know of.
_SEQ_MARGIN = 100_000


@dataclass(frozen=True)
class Stamp:
    """A moment, by both clocks. Only within one boot can the monotonic one be compared."""

    wall_s: float
    wall_trusted: bool
    boot_id: str = ""
    monotonic_s: float = 0.0

    def since(self, earlier: "Stamp") -> float | None:
        if self.boot_id and self.boot_id == earlier.boot_id:
            away_s = self.monotonic_s - earlier.monotonic_s
        elif self.wall_trusted and earlier.wall_trusted:
            away_s = self.wall_s - earlier.wall_s
        else:
            return None
        return max(away_s, 0.0) if away_s > -1 else None


class Checkpoint(NamedTuple):
    arrays: dict[str, Floats]
    next_seq: dict[str, int]
    stamp: Stamp
    clean: bool
    """It was saved at an orderly stop."""

    def unused_seq(self) -> dict[str, int]:
        """For each topic, a `seq` that cannot have been sent."""
        margin = 0 if self.clean else _SEQ_MARGIN
        return {kind: self.next_seq.get(kind, 0) + margin for kind in PAYLOADS}


def pack(saved: Checkpoint) -> bytes:
    facts = {"stamp": asdict(saved.stamp), "clean": saved.clean, "next_seq": saved.next_seq}
    buffer, encoded = io.BytesIO(), np.frombuffer(json.dumps(facts).encode(), dtype=np.uint8)
    np.savez(buffer, allow_pickle=False, facts=encoded, **saved.arrays)
    return buffer.getvalue()


def unpack(blob: bytes) -> Checkpoint:
    """Raises ValueError if the bytes are damaged; the archive's own CRCs tell."""
    try:
        with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
            arrays = dict(archive)
        facts = json.loads(arrays.pop("facts").tobytes())
        return Checkpoint(arrays, facts["next_seq"], Stamp(**facts["stamp"]), facts["clean"])
    except Exception as error:  # Damage can surface anywhere in zipfile or numpy.
        raise ValueError(error) from None
