"""Runs `driftmesh` as a user would, in this process or in another."""

import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from cluster.runtimes.child import python_environment
from driftmesh.cli.main import main


def call(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    out, err = capsys.readouterr()
    return SimpleNamespace(status=ended.value.code, out=out, err=err)


def settings(**keys):
    """`--set` flags; two underscores stand for a dot."""
    return [part for key, value in keys.items() for part in ("--set", f"{key.replace('__', '.')}={value}")]


def start(*arguments, **options):
    command = [sys.executable, "-m", "driftmesh", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, env=python_environment(), start_new_session=True, **pipes, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


def wait_for_step(folder: Path, step):
    from cluster.control.client import ask

    wait_until((folder / "control.json").exists)
    wait_until(lambda: (ask(folder, {"action": "status"})["step"] or -1) >= step)


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
