"""Reading users' files in whatever encoding they were saved."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from gateway.core.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 16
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


def unzipped(raw: io.BufferedReader, path: object) -> tuple[io.BufferedIOBase, bytes]:
    """The content as a stream, through gzip if need be, and its first bytes, still unread."""
    try:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == GZIP_MAGIC else raw
        return stream, stream.peek(_CHUNK_BYTES)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({error}). Copy it again.") from None


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """The file's content, unzipped if need be."""
    limit = limit_mb * 2**20
    with open_binary(path) as raw:
        try:
            content = unzipped(raw, path)[0].read(limit + 1)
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


def text_blocks(
    stream: io.BufferedIOBase,
    encoding: str,
    least_bytes: int,
    longest_line: int,
    damaged: Callable[[str], None],
) -> Iterator[str]:
    """Blocks of whole lines, without their last line break. The first block is small.

    If the stream breaks off, `damaged` is told why, and the lines before that are still given.
    """
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding)(errors="replace"), translate=True
    )
    pieces = [""]
    size = least_bytes - _CHUNK_BYTES
    while True:
        try:
            chunk = stream.read1(_CHUNK_BYTES)
            pieces.append(decoder.decode(chunk, final=not chunk))
        except (OSError, EOFError, zlib.error, UnicodeError) as error:
            damaged(f"it is damaged or cut short ({error})")
            yield "".join(pieces).rpartition("\n")[0]
            return
        if not chunk:
            yield "".join(pieces).rstrip("\x1a").removesuffix("\n")
            return
        if (size := size + len(chunk)) >= least_bytes:
            text, _, rest = "".join(pieces).rpartition("\n")
            pieces = [rest[:longest_line]]
            size = 0
            yield text


def decode(content: bytes) -> str:
    text = content.decode(detect_encoding(content), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, limit_mb: int) -> str:
    return decode(read_bytes(path, limit_mb))


def open_text(path: Path) -> io.TextIOWrapper:
    raw = open_binary(path)
    return io.TextIOWrapper(raw, detect_encoding(raw.peek(4096)), errors="replace")
