"""The findings of a sweep so far: a file of sealed records, only ever added to."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cluster.sweep.trial import Finding
from nodeagent.checkpoint import TornRecordError, read_record, seal
from nodeagent.errors import InputError, RunError

STATE_FILE = "sweep.state"
VERSION = 1

log = logging.getLogger("driftmesh")


class Store:
    """Holds the folder against other sweeps for as long as it is open."""

    def __init__(self, folder: Path) -> None:
        self.findings: dict[str, Finding] = {}
        """By the trial's fingerprint."""
        self._path = folder / STATE_FILE
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("a+b")
        except OSError as error:
            raise InputError(f"{folder}: cannot write here ({error.strerror}). Change --out.") from error
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            self._file.close()
            raise InputError(f"{folder}: another sweep is writing here. Choose another --out.") from error

    def load(self) -> None:
        """What follows a torn record is dropped, and so done again."""
        self._file.seek(0)
        while True:
            whole = self._file.tell()
            try:
                record = read_record(self._file)
            except EOFError:
                return
            except TornRecordError as error:
                log.warning(
                    "%s: a record is damaged: %s. The runs from there on are redone.", self._path, error
                )
                with self._writing():
                    self._file.truncate(whole)
                return
            match record:
                case {"sweep": int(version)} if version > VERSION:
                    raise InputError(
                        f"{self._path}: format version {version} is newer than this driftmesh. Upgrade it."
                    )
                case {
                    "fingerprint": str(key),
                    "scores": dict(scores),
                    "note": str(note),
                    "failed": bool(bad),
                }:
                    self.findings[key] = Finding(scores, note, bad)
                case _:
                    raise InputError(f"{self._path}: this is not the state of a sweep. Pass --overwrite.")

    def clear(self) -> None:
        with self._writing():
            self._file.truncate(0)

    def add(self, fingerprint: str, finding: Finding) -> None:
        self.findings[fingerprint] = finding
        with self._writing():
            self._file.write(seal({"sweep": VERSION, "fingerprint": fingerprint, **vars(finding)}))
            self._file.flush()
            os.fsync(self._file.fileno())

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"{self._path}: cannot write ({error.strerror}). Mend that, then pass --resume."
            ) from error

    def close(self) -> None:
        with suppress(OSError):  # A full disk has been reported already.
            self._file.close()
