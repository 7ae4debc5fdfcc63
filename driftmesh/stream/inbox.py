"""The entries that have come since the checkpoint. Each is on disk before its source is told so."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cluster.record_file import RecordFile
from driftmesh.stream.arrivals import Arrivals
from nodeagent.checkpoint import TornRecordError, read_record


@dataclass(frozen=True)
class Entry:
    number: int
    arrivals: Arrivals
    listened: float
    now: int
    """Both clocks as they stood, for `Gatherer.add`."""


class Inbox:
    def __init__(self, folder: Path) -> None:
        self._path, self._previous = folder / "inbox", folder / "inbox.previous"
        self._file = RecordFile(self._path, folder.parent)

    def add(self, entry: Entry) -> None:
        self._file.write(vars(entry) | {"arrivals": vars(entry.arrivals)})
        self._file.sync()

    def entries(self, after: int) -> Iterator[Entry]:
        """Read them all before adding any. One that a crash cut short was never acknowledged, and goes."""
        for path in filter(Path.exists, (self._previous, self._path)):
            with path.open("rb") as file, suppress(EOFError):
                while True:
                    start = file.tell()
                    try:
                        stored = read_record(file)
                    except TornRecordError:
                        if path == self._path:
                            self._file.truncate(start)
                        break
                    if stored["number"] > after:
                        yield Entry(**stored | {"arrivals": Arrivals(**stored["arrivals"])})

    def rotate(self) -> None:
        """Call after a checkpoint. The entries before it are kept once, in case it proves damaged."""
        self._file.close()
        self._path.replace(self._previous)
        self._file = RecordFile(self._path, self._path.parents[1])

    def close(self) -> None:
        self._file.close()
