"""Reading users' files in whatever encoding they were saved, and writing without loss."""

import codecs
import gzip
import io
import os
import shutil
import signal
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import BinaryIO

from gateway.errors import InputError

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
    pieces, size = [""], least_bytes - _CHUNK_BYTES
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
            pieces, size = [rest[:longest_line]], 0
            yield text


def decode(content: bytes) -> str:
    text = content.decode(detect_encoding(content), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: Path, limit_mb: int) -> str:
    return decode(read_bytes(path, limit_mb))


def open_text(path: Path) -> io.TextIOWrapper:
    raw = open_binary(path)
    return io.TextIOWrapper(raw, detect_encoding(raw.peek(4096)), errors="replace")


@contextmanager
def _unwinding_on_termination() -> Iterator[None]:
    """SIGTERM and SIGHUP raise SystemExit meanwhile, so that `finally` blocks run."""

    def leave(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    numbers = [
        number
        for number in signal.Signals
        if number.name in ("SIGTERM", "SIGHUP")
        and signal.getsignal(number) is signal.SIG_DFL
        and threading.current_thread() is threading.main_thread()
    ]
    for number in numbers:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def replacing(path: Path, is_secret: bool = False) -> Iterator[BinaryIO]:
    """Write a file that takes the place of `path`, and its mode, only once it is complete."""
    if path.exists() and not path.is_file():  # Devices and pipes cannot be replaced.
        with _create(path, path) as stream:
            yield stream
        return
    final = path.resolve()
    partial = final.with_name(f".{final.name}.{os.getpid()}.part")
    with _unwinding_on_termination():
        try:
            with _create(partial, path, 0o600 if is_secret else 0o666) as stream:
                if final.exists() and not is_secret:
                    shutil.copymode(final, partial)
                yield stream
            partial.replace(final)
        finally:
            if partial.exists():
                partial.unlink()


def _create(path: Path, shown: Path, mode: int = 0o666) -> BinaryIO:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode))
    except OSError as error:
        raise InputError(f"{shown}: cannot write: {error.strerror}. Choose another.") from None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())


@contextmanager
def keeping_backup(path: Path, tell: Callable[[str], None]) -> Iterator[None]:
    """If the block changes the file, its earlier content remains as NAME.1.bak or the next free."""
    if not path.is_file() or not path.stat().st_size:
        yield
        return
    names = (path.with_name(f"{path.name}.{number}.bak") for number in count(1))
    backup = next(name for name in names if not os.path.lexists(name))
    with _unwinding_on_termination():
        shutil.copy2(path, backup)
        try:
            yield
        finally:
            if path.is_file() and path.read_bytes() == backup.read_bytes():
                backup.unlink()
            else:
                tell(f"The earlier file is kept as {backup}.")


def refuse_overwriting(output: Path | None, *inputs: Path | None) -> None:
    if output and output.is_file() and any(i and i.exists() and output.samefile(i) for i in inputs):
        raise InputError(f"{output}: this is one of the inputs. Choose another output.")


def refuse_sharing(*outputs: Path | None) -> None:
    """Refuses a command's outputs if two are the same file."""
    seen: set[Path] = set()
    for output in filter(None, outputs):
        if output.resolve() in seen and (output.is_file() or not output.exists()):
            raise InputError(
                f"{output}: two results would be written here. Give each its own name."
            )
        seen.add(output.resolve())
