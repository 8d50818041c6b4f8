"""False alarms on recorded buses, and faults injected into them.

python -m benchmarks.integrity DATA/can
"""

import random
import sys
from collections import Counter
from pathlib import Path

from benchmarks.tables import print_table
from gateway.app.pipelines import Pipeline
from gateway.app.settings import load_settings
from gateway.core.values.readings import Role
from gateway.inputs.can.decoding.fields import as_rows
from gateway.inputs.can.frame import Frame, Frames
from gateway.inputs.can.logs.reader import LogReader

LOGS = {
    "Leaf drive": ("nissan-leaf", "nissan_leaf/ze1_62kwh_drive.log.gz"),
    "Leaf start-up": ("nissan-leaf", "nissan_leaf/ze0_24kwh_startup.log.gz"),
    "Bolt": ("chevy-bolt", "chevy_bolt/bolt_60s.log.gz"),
    "Tesla drive": ("tesla-model-s", "tesla_model_s/drive_2017-02-19_retimed.log.gz"),
    "Prohelion": ("prohelion", "prohelion/pack.log.gz"),
    "inGO": ("ingo", "ingo_13s/charge.log.gz"),
}
# A stream's first and last frames have no neighbours to be judged by.
_MARGIN_SHARE = 0.05
_LOSSES = "counter", "sweep", "timing"


class Recorded:
    def __init__(self, folder: Path, name: str) -> None:
        self._profile, file = LOGS[name]
        self.frames = [frame for batch in LogReader(folder / file) for frame in batch]
        mapping = self._pipeline().mapping
        self._messages = {mapped.can_id: mapped for mapped in mapping.messages}
        self.missing, self.corrupt, self.total = self._totals(self.frames)
        margin = int(_MARGIN_SHARE * len(self.frames))
        self._sound = [
            place
            for place, (_, _, can_id, data) in enumerate(self.frames[:-margin])
            if place > margin
            and can_id in self._messages
            and len(data) == self._messages[can_id].message.length
        ]

    def _pipeline(self) -> Pipeline:
        return Pipeline("pack", load_settings(profile=self._profile).packs[self._profile])

    def _totals(self, frames: list[Frame]) -> tuple[int, Counter[str], int]:
        pipeline = self._pipeline()
        pipeline.feed(Frames.of(frames))
        pipeline.finish()
        bus = pipeline.status().bus
        corrupt = {cause: n for cause, n in bus["causes"].items() if cause not in _LOSSES}
        return bus["missing"], Counter(corrupt), bus["frames"]

    def _share(self, places: list[int], seed: int) -> list[int]:
        return random.Random(seed).sample(places, max(len(places) // 50, min(len(places), 20)))

    def losses(self, seed: int) -> tuple[int, int]:
        """Frames removed, and the rise in those reported missing."""
        gone = set(self._share(self._sound, seed))
        missing = self._totals(
            [frame for place, frame in enumerate(self.frames) if place not in gone]
        )[0]
        return len(gone), missing - self.missing

    def flips(self, seed: int) -> tuple[int, int]:
        """Any bit of a frame with a checksum; without one, a cell's bit worth over 50 mV."""
        choices = {
            place: bits for place in self._sound if (bits := self._flippable(self.frames[place]))
        }
        frames, chosen, draw = (
            list(self.frames),
            self._share(list(choices), seed),
            random.Random(seed),
        )
        for place in chosen:
            *head, data = frames[place]
            flipped = int.from_bytes(data, "little") ^ 1 << draw.choice(choices[place])
            frames[place] = (*head, flipped.to_bytes(len(data), "little"))
        corrupt = self._totals(frames)[1]
        return len(chosen), corrupt["checksum"] or corrupt.total() - self.corrupt.total()

    def _flippable(self, frame: Frame) -> list[int]:
        mapped, data = self._messages[frame[2]], frame[3]
        if any(each.settings.checksum for each in self._messages.values()):
            return list(range(8 * len(data))) if mapped.settings.checksum else []
        found = []
        for source in mapped.sources:
            bits = source.field.bits
            if source.role == Role.CELL and all(
                b.raw(as_rows([data])).item() in v for b, v in source.conditions
            ):
                worth_v = {
                    bit: bits.raw(as_rows([(1 << bit).to_bytes(len(data), "little")])).item()
                    * source.field.scale
                    for bit in bits.occupied
                }
                found += sorted(bit for bit in worth_v if worth_v[bit] > 0.05)
        return found


def row(folder: Path, name: str) -> tuple[object, ...]:
    log, shown = Recorded(folder, name), []
    for inject in (log.losses, log.flips):
        injected, caught = map(sum, zip(*map(inject, range(5)), strict=True))
        shown.append(f"{caught} of {injected} ({caught / injected:.1%})")
    corrupt = ", ".join(f"{count} {cause}" for cause, count in log.corrupt.items()) or 0
    return name, log.total, log.missing, corrupt, *shown


if __name__ == "__main__":
    heads = ("Log", "Frames", "Missing", "Corrupt", "Removed frames reported", "Bit flips reported")
    print_table(
        "As recorded, then with faults in 2 % of frames",
        heads,
        (row(Path(sys.argv[1]), name) for name in LOGS),
    )
