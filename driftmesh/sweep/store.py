"""The findings of a sweep so far: a file of sealed records, only ever added to."""

import logging
from pathlib import Path

from cluster.record_file import RecordFile
from driftmesh.sweep.trial import Finding
from nodeagent.checkpoint import TornRecordError, read_record
from nodeagent.errors import InputError

STATE_FILE = "sweep.state"
VERSION = 1

log = logging.getLogger("driftmesh")


class Store(RecordFile):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder / STATE_FILE, folder)
        self.findings: dict[str, Finding] = {}
        """By the trial's fingerprint."""

    def load(self) -> None:
        """What follows a torn record is dropped, and so done again."""
        with self.path.open("rb") as file:
            while True:
                whole = file.tell()
                try:
                    self._take(read_record(file))
                except EOFError:
                    return None
                except TornRecordError as error:
                    log.warning(
                        "%s: a record is damaged: %s. The runs from there on are redone.", self.path, error
                    )
                    return self.truncate(whole)

    def _take(self, record: object) -> None:
        match record:
            case {"sweep": int(version)} if version > VERSION:
                raise InputError(
                    f"{self.path}: format version {version} is newer than this driftmesh. Upgrade it."
                )
            case {"fingerprint": str(key), "scores": dict(scores), "note": str(note), "failed": bool(bad)}:
                self.findings[key] = Finding(scores, note, bad)
            case _:
                raise InputError(f"{self.path}: this is not the state of a sweep. Pass --overwrite.")

    def add(self, fingerprint: str, finding: Finding) -> None:
        self.findings[fingerprint] = finding
        self.write({"sweep": VERSION, "fingerprint": fingerprint, **vars(finding)})
        self.sync()
