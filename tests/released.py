"""Runs the first release's own code, which is taken from the repository's history."""

import atexit
import functools
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pytest

FIRST_RELEASE = "09d4321"


@functools.cache
def released_source():
    """A folder with the whole project as it was released. Skips the test where there is no such history."""
    command = ["git", "-C", Path(__file__).parents[1], "archive", FIRST_RELEASE]
    archive = subprocess.run(command, capture_output=True, check=False) if shutil.which("git") else None
    if archive is None or archive.returncode:
        pytest.skip(f"needs a git clone whose history reaches back to {FIRST_RELEASE}")
    folder = Path(tempfile.mkdtemp(prefix="driftmesh-released-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))
    return folder


def released_environment():
    """The environment in which Python imports the released packages in place of today's."""
    return os.environ | {"PYTHONPATH": str(released_source()), "PYTHONSAFEPATH": "1"}


def start_released(*arguments, **options):
    """Start the released `driftmesh` command. The options are those of `subprocess.Popen`."""
    command = [sys.executable, "-m", "cluster.cli", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, **{"env": released_environment(), **pipes, **options})
