"""A lock between processes that works alike on Linux, macOS and Windows."""

import sqlite3
from contextlib import ExitStack, closing, suppress
from pathlib import Path


class FileLock:
    """Held until it is released or its process ends, however that happens.

    Python has no portable call for this, but SQLite has one for each system. The file is an empty database.
    """

    def __init__(self, path: Path) -> None:
        """Raises `BlockingIOError` if somebody holds it already, and `OSError` if it cannot be made."""
        self._path = path
        try:
            with ExitStack() as cleanup:
                database = cleanup.enter_context(closing(sqlite3.connect(path, timeout=0)))
                database.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
                self._held = cleanup.pop_all()
        except sqlite3.Error as error:
            taken = error.sqlite_errorcode == sqlite3.SQLITE_BUSY
            raise (BlockingIOError if taken else OSError)(None, f"cannot lock a file: {error}") from error

    def release(self) -> None:
        self._held.close()
        with suppress(OSError):
            self._path.unlink()
