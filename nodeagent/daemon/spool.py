"""The spool: a bounded queue of reports on disk, kept until the collector has stored them.

Reports are numbered without gaps across restarts, and appended to segment files named after their first
number. A restart sends the oldest segment again, so the collector must ignore what it already has. When
the spool is full the oldest segment goes; when the disk is, reports wait in memory.
"""

import os
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

from nodeagent import wire
from nodeagent.checkpoint import TornRecordError, read_record, seal

_SEGMENTS, _SEGMENT_BYTES = 16, 1 << 20
_MEMORY_BYTES = 8 << 20
_SYNC_SECONDS = 1.0


def _records(path: Path, offset: int = 0) -> Iterator[tuple[dict[str, Any], int]]:
    """Each whole record, with where it ends. Nothing is written after a torn one."""
    with suppress(EOFError, TornRecordError, OSError), path.open("rb") as file:
        file.seek(offset)
        while True:
            yield wire.unpack(read_record(file)), file.tell()


class Spool:
    def __init__(self, folder: Path, limit: int) -> None:
        self._folder, self._limit = folder, limit
        self.trouble: str | None = None
        """Why the disk took no more, while that is so."""
        self.discarded = 0
        """Reports that were pushed out before they were collected."""
        self._sizes = {path: path.stat().st_size for path in sorted(folder.glob("[0-9]" * 16))}
        self._file: BinaryIO | None = None
        self._synced_at = 0.0
        self._unwritten: deque[tuple[int, bytes]] = deque()
        self._unwritten_bytes = 0
        self.last: dict[str, Any] | None = None
        """The newest report found at the start."""
        while self._sizes and self.last is None:
            newest = next(reversed(self._sizes))
            for record, _ in _records(newest):
                self.last = record
            if self.last is None:
                self._remove(newest)
        self.made: int = self.last["serial"] + 1 if self.last else 0
        self._wanted = int(next(iter(self._sizes)).name) if self._sizes else 0
        self._cursor: tuple[Path | None, int] = (None, 0)
        self._offered: tuple[int, tuple[Path | None, int]] = (0, self._cursor)

    @property
    def backlog(self) -> int:
        return self.made - self._wanted

    def append(self, report: dict[str, Any]) -> None:
        packed = wire.pack({**report, "serial": self.made})
        self._unwritten.append((self.made, packed))
        self._unwritten_bytes += len(packed)
        self.made += 1
        try:
            while self._unwritten:
                self._write(*self._unwritten[0])
                self._take_unwritten()
            self.trouble = None
        except OSError as error:
            self.trouble = error.strerror or str(error)
            self.close()
            while self._unwritten_bytes > min(self._limit, _MEMORY_BYTES) and len(self._unwritten) > 1:
                self._take_unwritten()
                self.discarded += 1
        while sum(self._sizes.values()) > self._limit and len(self._sizes) > 1:
            self._remove(next(iter(self._sizes)))
            first = int(next(iter(self._sizes)).name)
            self.discarded += max(0, first - self._wanted)
            self._wanted = max(self._wanted, first)

    def _take_unwritten(self) -> None:
        self._unwritten_bytes -= len(self._unwritten.popleft()[1])

    def _write(self, serial: int, packed: bytes) -> None:
        if self._file is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._path = self._folder / f"{serial:016}"
            self._file = self._path.open("wb")
        try:
            self._file.write(seal(packed))
            self._file.flush()
            if time.monotonic() - self._synced_at >= _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced_at = time.monotonic()
        except OSError:
            if self._path not in self._sizes:
                self._remove(self._path)
            raise
        self._sizes[self._path] = self._file.tell()
        if self._file.tell() >= min(_SEGMENT_BYTES, self._limit // _SEGMENTS):
            self.close()

    def _remove(self, path: Path) -> None:
        self._sizes.pop(path, None)
        with suppress(OSError):
            path.unlink()

    def offer(self, max_bytes: int) -> list[dict[str, Any]]:
        """The oldest reports that are not yet confirmed: at least one, if there are any."""
        reports, size, cursor = [], 0, self._cursor
        for record, length, cursor in self._waiting():  # noqa: B007
            reports.append(record)
            if (size := size + length) >= max_bytes:
                break
        self._offered = (reports[-1]["serial"] + 1 if reports else self.made, cursor)
        if not reports:
            self.confirm()  # Any that are still owed were torn.
        return reports

    def _waiting(self) -> Iterator[tuple[dict[str, Any], int, tuple[Path | None, int]]]:
        cursor = self._cursor
        for path in self._sizes if self.backlog else ():
            start = self._cursor[1] if path == self._cursor[0] else 0
            for record, end in _records(path, start):
                cursor = (path, end)
                if record["serial"] >= self._wanted:
                    yield record, end - start, cursor
                start = end
        for _, packed in self._unwritten:
            yield wire.unpack(packed), len(packed), cursor

    def confirm(self) -> None:
        """The collector has stored all that was last offered."""
        wanted, self._cursor = self._offered
        self._wanted = max(self._wanted, wanted)
        while self._unwritten and self._unwritten[0][0] < self._wanted:
            self._take_unwritten()
        # The newest segment stays, to tell the next start where the numbers and the steps had got to.
        for path, following in pairwise(list(self._sizes)):
            if int(following.name) <= self._wanted:
                self._remove(path)

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError), self._file:
                os.fsync(self._file.fileno())
            self._file = None
