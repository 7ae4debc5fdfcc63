"""The driver's durable state: a journal of finished steps, and a checkpoint that points into it."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cluster.history import StepRecord
from cluster.runtimes.base import Snapshot
from nodeagent.arrays import Array, Table
from nodeagent.checkpoint import load_checkpoint, save_checkpoint, seal
from nodeagent.errors import InputError, RunError


@dataclass(frozen=True)
class Mark:
    """A point between two steps from which the run can go on."""

    fingerprint: str
    """Of everything that decides the result, so that only the same run resumes here."""
    owner: Array
    links: dict[str, Any]
    """The scenario's `links` section, with the faults injected by hand so far."""
    step: int = 0
    journal_bytes: int = 0
    commands: Table = field(default_factory=dict)
    snapshot: Snapshot | None = None


class Journal:
    def __init__(self, folder: Path) -> None:
        self.path, self._checkpoint = folder / "journal", folder / "state"
        with self._writing():
            folder.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("ab")
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            self._file.close()
            raise InputError(
                f"{folder.parent}: another run is writing here. Choose another --out."
            ) from error

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"{self.path}: cannot write ({error.strerror}). The last checkpoint is kept: "
                "mend that, then pass --resume."
            ) from error

    def append(self, record: StepRecord) -> None:
        with self._writing():
            self._file.write(seal(vars(record)))

    def sync(self) -> int:
        """Put the journal on disk, and give its length."""
        with self._writing():
            self._file.flush()
            os.fsync(self._file.fileno())
        return self.path.stat().st_size

    def save(self, mark: Mark) -> None:
        save_checkpoint(self._checkpoint, {**vars(mark), "snapshot": mark.snapshot and vars(mark.snapshot)})

    def load(self) -> Mark | None:
        if (saved := load_checkpoint(self._checkpoint)) is None:
            return None
        return Mark(**{**saved, "snapshot": saved["snapshot"] and Snapshot(**saved["snapshot"])})

    def rewind(self, mark: Mark) -> None:
        if self.sync() < mark.journal_bytes:
            raise InputError(f"{self.path}: it is shorter than its checkpoint says. Start afresh.")
        self._file.truncate(mark.journal_bytes)

    def close(self) -> None:
        with suppress(OSError):  # What a full disk refuses now lies after the checkpoint anyway.
            self._file.close()
