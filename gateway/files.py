"""Reading users' files in whatever encoding they were saved, and writing without loss."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from gateway.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_binary(path: Path) -> io.BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and permissions.") from None


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """The file's content, unzipped if need be."""
    limit = limit_mb * 2**20
    with open_binary(path) as raw:
        try:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == GZIP_MAGIC else raw
            content = stream.read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: cannot be read ({error}). Copy it again.") from None
    if len(content) > limit:
        raise InputError(
            f"{path}: over the limit of {limit_mb} MB for its kind. Use a smaller file."
        )
    return content


def detect_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:200]
    if start.count(0) > len(start) // 3:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def with_plain_breaks(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def decode(content: bytes) -> str:
    text = content.decode(detect_encoding(content), errors="replace")
    return with_plain_breaks(text).rstrip("\x1a")


def read_text(path: Path, limit_mb: int) -> str:
    return decode(read_bytes(path, limit_mb))


def open_text(path: Path) -> io.TextIOWrapper:
    raw = open_binary(path)
    return io.TextIOWrapper(raw, detect_encoding(raw.peek(4096)), errors="replace")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file that takes the place of `path` only once it is complete."""
    # Devices and pipes cannot be replaced.
    direct = path.exists() and not path.is_file()
    final = path if direct else path.resolve()
    target = final if direct else final.with_name(f".{final.name}.{os.getpid()}.part")
    try:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            stream = target.open("wb")
        except OSError as error:
            raise InputError(f"{path}: cannot write: {error.strerror}. Choose another.") from None
        with stream:
            yield stream
        if not direct:
            target.replace(final)
    finally:
        if not direct and target.exists():
            target.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())


def refuse_overwriting(output: Path | None, *inputs: Path | None) -> None:
    if output and output.exists() and any(i and i.exists() and output.samefile(i) for i in inputs):
        raise InputError(f"{output}: this is one of the inputs. Choose another output.")
