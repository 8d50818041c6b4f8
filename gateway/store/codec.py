"""A record as bytes and back, by the names of `schema.py`.

The bytes are zlib of a JSON document, a newline, and the arrays' contents, padded with zeros.
zlib's own checksum shows damage.
"""

import json
import zlib
from collections.abc import Callable
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from gateway.store.schema import EXACT_TABLES, FIELDS

Record = TypeVar("Record")
_ARRAY = "@array"
_SYMMETRIC = "@symmetric"  # the shape of covariances, of which only the lower triangle is stored
_SHUFFLED = "@shuffled"  # all first bytes, then all second ones and so on, which packs better
# SQLite overwrites a row of unchanged size in place, which spares the card a third of the writes.
_PAGE_BYTES = 4096
_hints = cache(get_type_hints)


def to_bytes(record: object, is_exact: bool = False) -> bytes:
    """Tables are most of a state, and seven digits are plenty for them, unless it `is_exact`."""
    contents = bytearray()

    def plain(value: Any, name: str = "") -> Any:
        if isinstance(value, np.ndarray):
            is_rounded = not is_exact and value.ndim > 1 and name not in EXACT_TABLES
            stored = value.astype("<f4") if is_rounded and value.dtype.kind == "f" else value
            is_symmetric = is_rounded and _is_covariance(stored)
            stored = stored[np.tril_indices(len(stored))] if is_symmetric else stored
            place = [stored.dtype.str, stored.shape, len(contents)]
            contents.extend(
                np.frombuffer(stored.tobytes(), np.uint8).reshape(-1, stored.itemsize).T.tobytes()
            )
            return {_ARRAY: place, _SYMMETRIC: value.shape if is_symmetric else (), _SHUFFLED: True}
        if type(value) in FIELDS:
            return {
                name: plain(getattr(value, own), name) for name, own in FIELDS[type(value)].items()
            }
        if type(value) is dict:
            return {name: plain(each) for name, each in value.items()}
        if type(value) in (list, tuple):
            return [plain(each) for each in value]
        if isinstance(value, tuple):
            raise TypeError(f"{type(value).__name__} is not in the stored schema")
        return value.item() if isinstance(value, np.generic) else value

    document = json.dumps(plain(record), separators=(",", ":")).encode()
    packed = zlib.compress(document + b"\n" + contents)
    return packed + bytes(-len(packed) % _PAGE_BYTES)


def from_bytes(
    kind: type[Record], stored: bytes, mend: Callable[[dict[str, Any]], None] | None = None
) -> Record:
    """Raises ValueError if the bytes are damaged. `mend` brings each older table up to date."""
    try:
        document, _, contents = zlib.decompress(stored).partition(b"\n")
    except zlib.error as error:
        raise ValueError(error) from None

    def table(entries: dict[str, Any]) -> Any:
        if _ARRAY in entries:
            return _array(contents, entries)
        if mend:
            mend(entries)
        return entries

    record: Record = built(kind, json.loads(document, object_hook=table))
    return record


def built(hint: Any, value: Any) -> Any:
    """Plain tables and lists as the type that the hint names."""
    if not isinstance(value, dict | list):
        return value
    origin = get_origin(hint)
    inner = get_args(hint)
    if origin in (Union, UnionType):
        return built(next(each for each in inner if each is not NoneType), value)
    if isinstance(value, list):
        return (tuple if origin is tuple else list)(built(inner[0], each) for each in value)
    if origin is dict:
        return {name: built(inner[1], each) for name, each in value.items()}
    hints = _hints(hint)
    present = ((name, own) for name, own in FIELDS[hint].items() if name in value)
    return hint(**{own: built(hints[own], value[name]) for name, own in present})


def _is_covariance(array: NDArray[Any]) -> bool:
    """Rounding leaves one a little askew."""
    if array.ndim != 3 or array.shape[0] != array.shape[1]:
        return False
    return np.allclose(array, array.swapaxes(0, 1), rtol=1e-5, atol=1e-14)


def _array(contents: bytes, entries: dict[str, Any]) -> NDArray[Any]:
    dtype, shape, start = entries[_ARRAY]
    size = np.dtype(dtype).itemsize
    raw = np.frombuffer(contents, np.uint8, size * int(np.prod(shape)), start)
    if _SHUFFLED in entries:
        raw = raw.reshape(size, -1).T
    array = np.frombuffer(raw.tobytes(), dtype).reshape(shape)
    if whole_shape := entries[_SYMMETRIC]:
        half = array
        array = np.empty(whole_shape)
        rows, columns = np.tril_indices(len(array))
        array[rows, columns] = half
        array[columns, rows] = half
    return array.astype(float if array.dtype.kind == "f" else array.dtype)
