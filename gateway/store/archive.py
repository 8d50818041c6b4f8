"""A pack's journal, learned model and chronicle, in the state directory's `learning` folder."""

import os
import shutil
from hashlib import sha256
from itertools import count
from pathlib import Path
from urllib.parse import quote, unquote

from gateway.core import log
from gateway.core.arrays import Floats
from gateway.core.errors import InputError, suggest
from gateway.core.learning.scheduler import Memory
from gateway.core.model.uncertain_model import UncertainModel
from gateway.core.values.description import is_same_size
from gateway.store import model_file
from gateway.store.chronicle import Chronicle
from gateway.store.journal import Journal

_INTERVALS_READ = 30_000


def _as_file_name(pack: str) -> str:
    quoted = quote(pack, safe="")
    return quoted if len(quoted) < 200 else sha256(pack.encode()).hexdigest()


def _stored(state_dir: Path) -> list[tuple[str, float]]:
    """The name and capacity of each archive, the last written first."""
    paths = (state_dir / "learning").glob("*@*Ah.journal")
    newest_first = sorted(paths, key=lambda path: -path.stat().st_mtime)
    parts = (path.stem.removesuffix("Ah").rpartition("@") for path in newest_first)
    return [(unquote(name), float(capacity)) for name, _, capacity in parts]


class Archive:
    """It belongs to the pack's name and capacity, so a replayed history can seed a live bus.

    A disk that fails costs only what would have been learned.
    """

    def __init__(
        self, state_dir: Path, name: str, capacity_ah: float, journal_mb: float = 0
    ) -> None:
        self._state_dir, self._name, self._capacity_ah = state_dir, name, capacity_ah
        self._folder, stem = state_dir / "learning", f"{_as_file_name(name)}@{capacity_ah:.6g}Ah"
        self.journal = Journal(self._folder / f"{stem}.journal", int(journal_mb * 2**20))
        self._model_path = self._folder / f"{stem}.model"
        self.chronicle = Chronicle(self._folder / f"{stem}.chronicle")
        self.paths = self._model_path, *self.journal.paths, self.chronicle.path
        self.damaged: list[Path] = []
        """The files that were set aside for it, under their new names."""
        self.problem: str | None = None
        """Why the last write failed, if it did."""

    @classmethod
    def of_pack(cls, state_dir: Path, name: str | None, capacity_ah: float | None) -> "Archive":
        """The name may be left out if there is one pack. Without a capacity, the last written."""
        if not (stored := _stored(state_dir)):
            raise InputError(f"{state_dir}: nothing has been learned here. Check --state-dir.")
        names = list(dict(stored))
        name = unquote(_as_file_name(name)) if name else names[0] * (len(names) == 1)
        if name not in names:
            raise InputError(f"{state_dir}: say which pack with --pack. {suggest(name, names)}")
        sizes_ah = [size_ah for other, size_ah in stored if other == name]
        own = cls(state_dir, name, capacity_ah or sizes_ah[0])
        if not (found := own if own.journal.paths[1].exists() else own._forerunner()):
            raise InputError(
                f"{state_dir}: nothing has been learned of '{name}' at {capacity_ah:g} Ah, only "
                f"at {sizes_ah[0]:g} Ah. Leave out the config to act on that."
            )
        return found

    def _forerunner(self) -> "Archive | None":
        """The same pack's, from before its capacity was corrected: by a little, or as advised."""
        for name, capacity_ah in _stored(self._state_dir):
            other = Archive(self._state_dir, name, capacity_ah)
            if name == unquote(_as_file_name(self._name)):
                stored = other.stored_model()
                sizes_ah = capacity_ah, stored[0].cell.capacity_ah if stored else capacity_ah
                if any(is_same_size(size_ah, self._capacity_ah) for size_ah in sizes_ah):
                    return other
        return None

    def read(self) -> Memory:
        try:
            is_new = not any(self._folder.glob(f"{self.journal.paths[1].name}*"))
            if is_new and (forerunner := self._forerunner()):
                for old, new in zip(forerunner.paths, self.paths, strict=True):
                    if old.exists():
                        shutil.copyfile(old, new)
            intervals, damaged = self.journal.read(_INTERVALS_READ)
            if damaged:
                self.damaged += _set_aside("damaged", *self.journal.paths)
                self.write(Memory(intervals), 0.0)
            if (model := self.stored_model()) is None:
                self.damaged += _set_aside("damaged", self._model_path)
            return Memory(intervals, 0, model)
        except OSError as error:
            log.warning("what was learned cannot be read", reason=str(error))
            return Memory()

    def intervals(self) -> Floats:
        """The journal's sound ones. Unlike `read`, it changes nothing."""
        try:
            return self.journal.read(_INTERVALS_READ)[0]
        except OSError:
            return Memory().intervals

    def stored_model(self) -> tuple[UncertainModel, str] | None:
        """With the prior that it was learned from. None if it is missing or damaged."""
        try:
            return model_file.unpack(self._model_path.read_bytes(), self._model_path)
        except (FileNotFoundError, ValueError):
            return None

    def write(self, new: Memory, wall_offset_s: float) -> None:
        intervals = new.intervals.copy()
        intervals[:, 0] += wall_offset_s
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self.journal.append(intervals, new.taken_back)
            if new.model and new.model[0].source == "learned":
                self._write_model(*new.model)
            elif new.model:
                _set_aside("replaced", self._model_path)
        except OSError as error:
            if not self.problem:
                log.warning("what was learned cannot be saved", reason=str(error))
            self.problem = str(error)
        else:
            self.problem = None

    def _write_model(self, model: UncertainModel, learned_from: str) -> None:
        unfinished = self._model_path.with_suffix(".new")
        with unfinished.open("wb") as file:
            file.write(model_file.pack(model, learned_from))
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(self._model_path)

    def forget(self) -> list[Path]:
        """Sets the files aside, and returns their new names."""
        found = (path for path in self.paths if path.exists())
        return [path.replace(path.with_name(f"{path.name}.forgotten")) for path in found]


def _set_aside(reason: str, *paths: Path) -> list[Path]:
    def spare(path: Path) -> Path:
        names = (path.with_name(f"{path.name}.{reason}-{n}") for n in count(1))
        return next(name for name in names if not name.exists())

    return [path.replace(spare(path)) for path in paths if path.exists()]
