"""A pack's journal, learned model and chronicle, in the state directory's `learning` folder."""

import os
from hashlib import sha256
from pathlib import Path
from urllib.parse import quote, unquote

from gateway import log
from gateway.cell.prior import Prior
from gateway.cell.uncertain_model import UncertainModel
from gateway.errors import InputError, suggest
from gateway.learning.history import NO_ROWS
from gateway.learning.scheduler import Memory
from gateway.storage import model_file
from gateway.storage.chronicle import Chronicle
from gateway.storage.journal import Journal
from gateway.values.description import PackDescription

_ROWS_READ = 30_000


def _as_file_name(pack: str) -> str:
    return (
        quote(pack, safe="")
        if len(quote(pack, safe="")) < 200
        else sha256(pack.encode()).hexdigest()
    )


class Archive:
    """It belongs to the pack's name and capacity, so a replayed history can seed a live bus.

    A disk that fails costs only what would have been learned.
    """

    def __init__(self, state_dir: Path, pack: PackDescription | str) -> None:
        """A pack that is given only by its files' stem has no prior to check the model against."""
        self._prior: Prior | None = None
        if isinstance(pack, str):
            stem, journal_mb = pack, 0.0
        else:
            stem = f"{_as_file_name(pack.name)}@{pack.model.capacity_ah:.6g}Ah"
            self._prior, journal_mb = pack.prior, pack.estimator.journal_mb
        self._folder = state_dir / "learning"
        self.journal = Journal(self._folder / f"{stem}.journal", int(journal_mb * 2**20))
        self._model_path = self._folder / f"{stem}.model"
        self.chronicle = Chronicle(self._folder / f"{stem}.chronicle")
        self.paths = self._model_path, *self.journal.paths, self.chronicle.path
        self._failing = False

    @classmethod
    def of_pack(cls, state_dir: Path, name: str | None) -> "Archive":
        """The one last written to under that name, which may be left out if there is one pack."""
        journals = sorted(
            (state_dir / "learning").glob("*.journal"), key=lambda path: path.stat().st_mtime
        )
        stems = {unquote(path.stem.rpartition("@")[0]): path.stem for path in journals}
        if not stems:
            raise InputError(f"{state_dir}: nothing has been learned here. Check --state-dir.")
        name = unquote(_as_file_name(name)) if name else next(iter(stems)) * (len(stems) == 1)
        if name not in stems:
            raise InputError(f"{state_dir}: say which pack with --pack. {suggest(name, stems)}")
        return cls(state_dir, stems[name])

    def read(self) -> Memory:
        try:
            return Memory(self.journal.read(_ROWS_READ), 0, self.stored_model())
        except OSError as error:
            log.warning("what was learned cannot be read", reason=str(error))
            return Memory(NO_ROWS)

    def stored_model(self) -> UncertainModel | None:
        """None if it is damaged, or came from another cell or other limits: it is learned again."""
        if not self._model_path.exists():
            return None
        try:
            knowledge, learned_from = model_file.unpack(
                self._model_path.read_bytes(), self._model_path
            )
        except ValueError:
            log.warning("the learned model is damaged, and will be fitted again")
            return None
        return (
            None if self._prior and learned_from != self._prior.describes(knowledge) else knowledge
        )

    def write(self, new: Memory, wall_offset_s: float) -> None:
        rows = new.rows.copy()
        rows[:, 0] += wall_offset_s
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self.journal.append(rows, new.taken_back)
            if new.knowledge is not None:
                self._write_model(new.knowledge)
        except OSError as error:
            if not self._failing:
                log.warning("what was learned cannot be saved", reason=str(error))
            self._failing = True
        else:
            self._failing = False

    def _write_model(self, knowledge: UncertainModel) -> None:
        unfinished = self._model_path.with_suffix(".new")
        with unfinished.open("wb") as file:
            file.write(
                model_file.pack(knowledge, self._prior.describes(knowledge) if self._prior else "")
            )
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(self._model_path)

    def forget(self) -> list[Path]:
        """Sets the files aside, and returns their new names."""
        found = (path for path in self.paths if path.exists())
        return [path.replace(path.with_name(f"{path.name}.forgotten")) for path in found]
