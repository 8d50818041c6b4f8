"""A learned model as bytes and back: a NumPy archive, whose own CRCs show damage."""

import io
import json
from dataclasses import fields
from typing import Any

import numpy as np

from gateway.core.errors import InputError
from gateway.core.model.cell import CellModel, Uncertainty
from gateway.core.model.uncertain_model import Curve, UncertainModel

FORMAT_VERSION = 1
_CURVE_FIELDS = "family", "odds", "ocv_v", "modes_v", "hysteresis_share", "full_v"


def pack(learned: UncertainModel, learned_from: str) -> bytes:
    """`learned_from` describes the prior, since the model means nothing under another."""
    model, (curve,) = learned.cell, learned.curves
    values: dict[str, Any] = {"format_version": FORMAT_VERSION, "learned_from": learned_from}
    values |= _flat("knowledge", learned) | _flat("model", model)
    values |= _flat("uncertainty", model.uncertainty)
    values |= {f"curve.{name}": getattr(curve, name) for name in _CURVE_FIELDS}
    arrays = {name: value for name, value in values.items() if _holds_arrays(value)}
    facts = json.dumps({name: value for name, value in values.items() if name not in arrays})
    buffer = io.BytesIO()
    np.savez_compressed(buffer, facts=np.frombuffer(facts.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def unpack(blob: bytes, source: object) -> tuple[UncertainModel, str]:
    """Raises ValueError if the bytes are damaged."""
    try:
        with np.load(io.BytesIO(blob), allow_pickle=False) as archive:
            values = dict(archive)
        values |= json.loads(values.pop("facts").tobytes())
    except Exception as error:  # Damage can surface anywhere in zipfile or NumPy.
        raise ValueError(error) from None
    if values["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{source}: written in format {values['format_version']}; this release reads up to "
            f"{FORMAT_VERSION}. Upgrade bms-gateway, or use another state directory."
        )

    def part(name: str) -> dict[str, Any]:
        own = {key.partition(".")[2]: v for key, v in values.items() if key.startswith(f"{name}.")}
        return {
            key: tuple(v) if isinstance(v, list) or np.ndim(v) > 2 else v for key, v in own.items()
        }

    model = CellModel(**part("model"), uncertainty=Uncertainty(**part("uncertainty")))
    learned = UncertainModel(**part("knowledge"), cell=model, curves=(Curve(**part("curve")),))
    return learned, values["learned_from"]


def _holds_arrays(value: Any) -> bool:
    return isinstance(value[0] if isinstance(value, tuple) else value, np.ndarray)


def _flat(prefix: str, record: Any) -> dict[str, Any]:
    names = (field.name for field in fields(record))
    nested = "cell", "curves", "uncertainty"
    return {f"{prefix}.{name}": getattr(record, name) for name in names if name not in nested}
