import subprocess
import sys

import pytest

from cluster.file_lock import FileLock
from cluster.runtimes.child import python_environment

HOLD = """
import pathlib, sys
from cluster.file_lock import FileLock
lock = FileLock(pathlib.Path(sys.argv[1]))
print(flush=True)
input()
"""


def test_a_lock_has_one_holder_and_ends_with_its_process(tmp_path):
    path, pipes = tmp_path / "lock", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, path], env=python_environment(), **pipes) as holder:
        assert holder.stdout.readline()
        with pytest.raises(BlockingIOError):
            FileLock(path)
        holder.kill()
    lock = FileLock(path)
    with pytest.raises(BlockingIOError):
        FileLock(path)
    lock.release()
    assert not list(tmp_path.iterdir())
