"""Reading users' files in whatever encoding they were saved."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gateway.core.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 16
_HEAD_BYTES = 1 << 18
_TELLING_BYTES = 4096
WESTERN = ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")
ANY_SCRIPT = (*WESTERN, "cp1251", "gb18030", "cp950", "cp932", "cp949")


def open_binary(path: Path) -> io.BufferedReader:
    try:
        return io.BufferedReader(io.FileIO(path), _HEAD_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path and permissions.") from None


def unzipped(raw: io.BufferedReader, path: object) -> tuple[io.BufferedIOBase, bytes]:
    """The content as a stream, through gzip if need be, and its first bytes, still unread."""
    try:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == GZIP_MAGIC else raw
        return stream, stream.peek(_HEAD_BYTES)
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


def encoding_of(head: bytes, among: Sequence[str] = WESTERN) -> str:
    """chardet is shown only the lines beyond ASCII, since rows of digits would drown them."""
    telling = b"".join(line for line in head.splitlines(keepends=True) if not line.isascii())
    if not telling:
        return "utf-8"
    import chardet

    found = chardet.detect(telling, max_bytes=_TELLING_BYTES, include_encodings=among)
    return found["encoding"] or "utf-8"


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
            pieces.append(decoder.decode(chunk, final=not chunk).replace("\0", ""))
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


def read_text(path: Path, limit_mb: int) -> str:
    content = read_bytes(path, limit_mb)
    with io.TextIOWrapper(io.BytesIO(content), encoding_of(content), errors="replace") as text:
        return text.read().rstrip("\x1a")


def open_text(path: Path) -> io.TextIOWrapper:
    raw = open_binary(path)
    return io.TextIOWrapper(raw, encoding_of(raw.peek()), errors="replace")
