"""Any program that prints readings: one and then exits, or a line now and then for ever."""

import errno
import os
import select
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from nodeagent.processes import kill_group
from nodeagent.sensors.base import LineSplitter, Sensor, TextSettings

_PLAIN_OUTPUT = {"PYTHONUNBUFFERED": "1", "TERM": "dumb", "NO_COLOR": "1", "PAGER": "cat"}


@dataclass(frozen=True, kw_only=True)
class CommandSettings(TextSettings):
    command: tuple[str, ...]
    """The program and its arguments. No shell reads them."""
    timeout: float = 300.0
    """It is ended after so many seconds of silence."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.command, str) or not self.command:
            raise ValueError('command must list the program and its arguments, such as ["cat", "/tmp/rain"]')
        if not self.timeout > 0:
            raise ValueError(f"timeout must be above 0, not {self.timeout}")

    def open(self) -> Sensor:
        return CommandSensor(self)


class CommandSensor(Sensor):
    """Starts the program shortly before each step, unless it is still running."""

    def __init__(self, settings: CommandSettings) -> None:
        self._settings = settings
        super().__init__()

    def _work(self) -> None:
        if not self._await_prompt():
            return
        command = self._settings.command
        with _printing_to_terminal(command) as (process, terminal):
            try:
                self._listen(process, terminal)
            finally:
                kill_group(process)
        if process.returncode and not self._closed.is_set():
            self.trouble = f"{command[0]} ended with status {process.returncode}"

    def _listen(self, process: subprocess.Popen[bytes], terminal: int) -> None:
        settings, lines, heard = self._settings, LineSplitter(), time.monotonic()
        while not self._closed.is_set():
            if time.monotonic() - heard > settings.timeout:
                raise TimeoutError(f"{settings.command[0]} printed nothing for {settings.timeout:g} s")
            if not select.select([terminal], [], [], 0.1)[0]:
                continue
            data, heard = _read(terminal), time.monotonic()
            for line in lines.feed(data or b"\n"):
                if (value := settings.parse(line)) is not None:
                    self._record(value)
            if not data:
                process.wait(1)
                return


@contextmanager
def _printing_to_terminal(command: tuple[str, ...]) -> Iterator[tuple[subprocess.Popen[bytes], int]]:
    """Python, C and most others hold back kilobytes of what they print to a pipe, but not to a terminal."""
    if sys.platform == "win32":
        raise OSError("a command sensor needs Linux or macOS")
    terminal, output = os.openpty()
    try:
        with os.fdopen(output, "wb") as stream:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=stream,
                env=os.environ | _PLAIN_OUTPUT,
                start_new_session=True,
            )
        with process:
            yield process, terminal
    finally:
        os.close(terminal)


def _read(terminal: int) -> bytes:
    """Empty at the end, which Linux signals as an error."""
    try:
        return os.read(terminal, 65536)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return b""
