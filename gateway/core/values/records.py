"""State as bytes and back: nested dataclasses and named tuples of numbers, text and arrays.

The bytes are zlib of: a JSON document, a newline, and the arrays' contents. Records are stored by
their fields' names. So a field may be added if it has a default, and removed at any time, but one
that is renamed or changes its meaning needs a migration.
"""

import json
import zlib
from collections import deque
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

Record = TypeVar("Record")
_ARRAY = "@array"
_SYMMETRIC = "@symmetric"  # the shape of covariances, of which only the lower triangle is stored
_hints = cache(get_type_hints)


def to_bytes(record: object) -> NDArray[np.uint8]:
    contents = bytearray()

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            # Tables are most of a state, and seven digits are plenty for them. Times are 1-D.
            stored = value.astype("<f4") if value.ndim > 1 else value
            is_symmetric = stored.ndim == 3 and np.array_equal(stored, stored.swapaxes(0, 1))
            stored, start = (
                stored[np.tril_indices(len(stored))] if is_symmetric else stored,
                len(contents),
            )
            contents.extend(stored.tobytes())
            return {
                _ARRAY: [stored.dtype.str, stored.shape, start],
                _SYMMETRIC: is_symmetric * value.shape,
            }
        if is_dataclass(value):
            value = {field.name: getattr(value, field.name) for field in fields(value)}
        elif hasattr(value, "_asdict"):
            value = value._asdict()
        if isinstance(value, dict):
            return {name: plain(each) for name, each in value.items()}
        if isinstance(value, list | tuple | deque):
            return [plain(each) for each in value]
        return value.item() if isinstance(value, np.generic) else value

    document = json.dumps(plain(record), separators=(",", ":")).encode()
    return np.frombuffer(zlib.compress(document + b"\n" + contents), np.uint8)


def from_bytes(kind: type[Record], stored: NDArray[Any]) -> Record:
    document, _, contents = zlib.decompress(stored.tobytes()).partition(b"\n")

    def built(hint: Any, value: Any) -> Any:
        if isinstance(value, dict) and _ARRAY in value:
            dtype, shape, start = value[_ARRAY]
            array = np.frombuffer(contents, dtype, int(np.prod(shape)), start).reshape(shape)
            if whole_shape := value[_SYMMETRIC]:
                half, array = array, np.empty(whole_shape)
                rows, columns = np.tril_indices(len(array))
                array[rows, columns] = array[columns, rows] = half
            return array.astype(float if array.dtype.kind == "f" else array.dtype)
        if not isinstance(value, dict | list):
            return value
        origin, inner = get_origin(hint), get_args(hint)
        if origin in (Union, UnionType):
            return built(next(each for each in inner if each is not NoneType), value)
        if isinstance(value, list):
            return origin(built(inner[0], each) for each in value)
        if origin is dict:
            return {name: built(inner[1], each) for name, each in value.items()}
        hints = _hints(hint)
        return hint(**{name: built(hints[name], value[name]) for name in hints.keys() & value})

    record: Record = built(kind, json.loads(document))
    return record
