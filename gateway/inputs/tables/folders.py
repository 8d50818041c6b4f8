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
_STREAMED = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype", "xl/workbook.xml"}


@dataclass
class TableFile:
    path: Path
    size: int
    """In bytes, as `position` counts them."""
    member: str | None = None
    """Its name in the zip at `path`."""
    archive: zipfile.ZipFile | None = None
    """That zip. Its members share it, since opening one reads the list of them all."""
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
        if self.archive is None or self.member is None:
            with open_binary(self.path) as raw:
                yield raw
            return
        # With other methods, one read can unpack gigabytes.
        if self.archive.getinfo(self.member).compress_type not in _STREAMED:
            raise InputError(f"{self}: it is not packed by a zip's usual method. Unzip it.")
        try:
            with self.archive.open(self.member) as packed:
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
            if is_shown(inner.name) and (inner.is_file() or not inner.is_symlink()):
                yield from _within(inner, False)
    elif not path.is_file():
        yield from [TableFile(path, 0)] * named
    else:
        yield from _members(path, named) or [TableFile(path, path.stat().st_size, named=named)]


def _members(path: Path, named: bool) -> list[TableFile]:
    """Those of a zip that is no workbook."""
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        return []
    if _WORKBOOK_PARTS.intersection(archive.namelist()):
        return []
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    shown = sorted(name for name in sizes if sizes[name] and all(map(is_shown, name.split("/"))))
    return [TableFile(path, sizes[n], n, archive, named and len(shown) == 1) for n in shown]


def is_shown(name: str) -> bool:
    return not name.startswith((".", "~$", "__MACOSX"))
