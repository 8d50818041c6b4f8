"""Writing files without loss."""

import os
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import BinaryIO

from gateway.core.errors import InputError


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
