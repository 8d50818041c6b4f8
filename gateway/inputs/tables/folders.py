"""The table files that some paths stand for: themselves, or what a folder or a zip holds."""

import io
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path, PurePosixPath

from gateway.core.errors import InputError
from gateway.inputs.files import open_binary

MAX_FILES = 10_000
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}


@dataclass
class TableFile:
    path: Path
    size: int
    """In bytes, as `position` counts them."""
    member: str | None = None
    """Its name in the zip at `path`."""
    named: bool = True
    """The user named it, and not only its folder."""
    position: int = 0
    """How much of it has been read."""

    def __str__(self) -> str:
        return f"{self.path}/{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        return PurePosixPath(self.member).name if self.member else self.path.name

    @contextmanager
    def open(self) -> Iterator[io.BufferedReader]:
        with open_binary(self.path) as raw:
            if self.member is None:
                yield raw
                return
            try:
                with zipfile.ZipFile(raw).open(self.member) as packed:
                    yield io.BufferedReader(packed, 1 << 16)  # type: ignore[arg-type]
            except (zipfile.BadZipFile, RuntimeError, zlib.error, ValueError) as error:
                raise InputError(f"{self}: cannot be unpacked ({error}). Unzip it.") from None


def table_files(paths: Sequence[Path]) -> list[TableFile]:
    """In the order given, and by name within a folder or a zip. Hidden files are left out."""
    files = list(islice((file for path in paths for file in _within(path, True)), MAX_FILES + 1))
    if len(files) > MAX_FILES:
        raise InputError(f"{paths[0]}: over the limit of {MAX_FILES:,} files. Give fewer.")
    if not files:
        raise InputError(f"{paths[0]}: there is no file in it. Check the path.")
    return files


def _within(path: Path, named: bool) -> Iterator[TableFile]:
    if path.is_dir():
        for inner in sorted(path.iterdir()):
            if _is_shown(inner.name) and (inner.is_file() or not inner.is_symlink()):
                yield from _within(inner, False)
    elif not path.is_file():
        yield from [TableFile(path, 0)] * named
    elif members := _members(path):
        for member in members:
            yield TableFile(path, member.file_size, member.filename, named and len(members) == 1)
    else:
        yield TableFile(path, path.stat().st_size, named=named)


def _members(path: Path) -> list[zipfile.ZipInfo]:
    """Those of a zip that is no workbook."""
    try:
        with open_binary(path) as raw:
            members = zipfile.ZipFile(raw).infolist() if raw.peek(2)[:2] == b"PK" else []
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        return []
    if _WORKBOOK_PARTS & {member.filename for member in members}:
        return []
    shown = (m for m in members if m.file_size and all(map(_is_shown, m.filename.split("/"))))
    return sorted(shown, key=lambda member: member.filename)


def _is_shown(name: str) -> bool:
    return not name.startswith((".", "~$", "__MACOSX"))
