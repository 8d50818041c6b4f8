"""All that a pack's pipeline has learned, as bytes and back."""

import io
import json
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gateway.alignment.current import ASLEEP_CORRELATION_S, ASLEEP_SIGMA_C
from gateway.arrays import Floats
from gateway.estimation.sample import Sample
from gateway.monitor.events import Finding
from gateway.monitor.payloads import PAYLOADS
from gateway.pipeline import Pipeline

# Over a gap this short the load is taken to have carried on.
_BRIDGED_S = 60.0
_UNKNOWN_AWAY_S = 4 * 3600.0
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


def identity(pipeline: Pipeline) -> str:
    """Equal for two configs that describe the same pack."""
    mapping, capacity_ah = pipeline.receiver.mapping, pipeline.estimator.model.capacity_ah
    cell = Path(pipeline.settings.cell).stem.lower()
    can_id = min(m.can_id for m in mapping.messages if any(s.role == "cell" for s in m.sources))
    return (
        f"{len(mapping.of_role('cell'))} {mapping.basis}, {capacity_ah:.6g} Ah, {cell}, {can_id:#x}"
    )


def _learned(pipeline: Pipeline) -> dict[str, Floats]:
    return pipeline.estimator.learned() | pipeline.self_discharge.learned()


def capture(pipeline: Pipeline, stamp: Stamp, clean: bool) -> bytes:
    facts = {"stamp": asdict(stamp), "clean": clean, "next_seq": pipeline.reporter.next_seq}
    arrays = {
        **_learned(pipeline),
        "started": pipeline.estimator.started,
        "meter": pipeline.meter.save(),
        "facts": np.frombuffer(json.dumps(facts).encode(), dtype=np.uint8),
    }
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _unpack(blob: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    """Raises ValueError if the bytes are damaged; the archive's own CRCs tell."""
    try:
        with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
            arrays = dict(archive)
        return arrays, json.loads(arrays["facts"].tobytes())
    except Exception as error:  # Damage can surface anywhere in zipfile or numpy.
        raise ValueError(error) from None


def restore_counters(pipeline: Pipeline, blob: bytes) -> None:
    """These belong to the pack's topics, so they go on even if the pack itself is another."""
    arrays, facts = _unpack(blob)
    margin = 0 if facts["clean"] else _SEQ_MARGIN
    for kind in PAYLOADS:
        pipeline.reporter.next_seq[kind] = facts["next_seq"].get(kind, 0) + margin
    pipeline.meter.in_kwh, pipeline.meter.out_kwh = arrays["meter"][:2].tolist()


def restore_estimates(pipeline: Pipeline, blob: bytes, now: Stamp) -> None:
    arrays, facts = _unpack(blob)
    started, saved = arrays["started"], Stamp(**facts["stamp"])
    pipeline.meter.load(arrays["meter"])
    for name, array in _learned(pipeline).items():
        if name in arrays:
            array[:] = arrays[name]
    pipeline.estimator.resume(started)
    pipeline.receiver.aligner.fitted |= started
    away_s = now.since(saved)
    _pass_time(pipeline, _UNKNOWN_AWAY_S if away_s is None else away_s)
    away = "an unknown time" if away_s is None else f"{away_s:.0f} s"
    finding = Finding(
        f"Resumed after {away}; each SoC stands if its voltage agrees.",
        {"away_s": math.nan if away_s is None else round(away_s, 1)},
    )
    pipeline.events.once("checkpoint_restored", finding)


def _pass_time(pipeline: Pipeline, away_s: float) -> None:
    estimator = pipeline.estimator
    load_a = pipeline.meter.recent_current_a if away_s <= _BRIDGED_S else 0.0
    pipeline.meter.recent_current_a = load_a
    asleep_a2 = (ASLEEP_SIGMA_C * estimator.model.capacity_ah) ** 2
    values = Sample(*np.zeros(len(Sample._fields)))._asdict() | {
        "elapsed_s": away_s,
        "mean_current_a": load_a,
        "current_a": load_a,
        "mean_variance_a2": load_a**2,
        "unseen_variance_as2": asleep_a2 * ASLEEP_CORRELATION_S * away_s,
        "voltage_v": math.nan,
        "temperature_c": pipeline.settings.temperatures.assumed_c,
    }
    estimator.step(Sample(*(np.full(len(estimator.started), value) for value in values.values())))
