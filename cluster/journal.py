"""The driver's durable state: a journal of finished steps, and a checkpoint that points into it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cluster.record_file import RecordFile
from cluster.runtimes.base import Snapshot
from nodeagent.arrays import Array, Table
from nodeagent.checkpoint import load_checkpoint, save_checkpoint
from nodeagent.errors import InputError

VERSION = 2
"""In version 1, which has no such number, a step is always one record of the journal."""


@dataclass(frozen=True)
class Checkpoint:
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


class Journal(RecordFile):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder / "journal", folder.parent)
        self._state_file = folder / "state"

    def save(self, checkpoint: Checkpoint) -> None:
        snapshot = checkpoint.snapshot and vars(checkpoint.snapshot)
        save_checkpoint(self._state_file, {**vars(checkpoint), "snapshot": snapshot, "version": VERSION})

    def load(self) -> Checkpoint | None:
        if (saved := load_checkpoint(self._state_file)) is None:
            return None
        if (version := saved.pop("version", 1)) > VERSION:
            raise InputError(
                f"{self._state_file}: version {version} is newer than this driftmesh. Upgrade it."
            )
        return Checkpoint(**{**saved, "snapshot": saved["snapshot"] and Snapshot(**saved["snapshot"])})

    def rewind(self, checkpoint: Checkpoint) -> None:
        if self.sync() < checkpoint.journal_bytes:
            raise InputError(f"{self.path}: it is shorter than its checkpoint says. Start afresh.")
        self.truncate(checkpoint.journal_bytes)
