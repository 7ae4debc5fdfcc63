"""A child process that is Ray's driver: on a private, loopback-only Ray, or on a cluster that it joins.

It is a process of its own because Ray reads its switches on import, which a notebook may have done already.
"""

import logging
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from cluster.runtimes.child import Child, python_environment, watch_lifeline
from nodeagent.errors import InputError

RAY_SWITCHES = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
"""No usage reports, and no copy of the working folder under `uv run`."""


class RayChild(Child):
    """Runs a module whose program begins with `enter_ray`."""

    def __init__(self, module: str, address: str | None) -> None:
        environment = python_environment() | RAY_SWITCHES
        self._home = None if address else _private_home()
        if self._home:
            environment |= {"HOME": str(self._home), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
            environment["TMPDIR"] = str(self._home)  # What killed workers leave behind then goes with it.
        super().__init__(module, ["join", address] if address else ["private", str(self._home)], environment)

    def close(self) -> None:
        super().close()
        if self._home:
            shutil.rmtree(self._home, ignore_errors=True)


def check_address(address: str) -> None:
    """Refuse at once an address that Ray would go on trying for minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "://" in address or not host or not port.isdigit() or int(port) > 65535:
        raise InputError(f"--address {address}: expected `auto` or HOST:PORT, on a machine of the cluster.")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except OSError as error:
        raise InputError(
            f"--address {address}: nothing answers there ({error}). Is the cluster up?"
        ) from error


def _private_home() -> Path:
    """A home in which Ray does not probe cloud metadata addresses, which it has no flag to stop."""
    # Ray puts Unix sockets here, and their paths are limited to about a hundred characters.
    short = len(tempfile.gettempdir()) <= 20
    home = Path(tempfile.mkdtemp(prefix="dm-", dir=None if short else "/tmp"))
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return home


def enter_ray(leave_cluster: Callable[[], None] = lambda: None) -> None:
    """In the child: start or join Ray, and see that a private one ends with the parent."""
    mode, place = sys.argv[2:4]
    watch_lifeline(lambda: _end_private_ray(place) if mode == "private" else leave_cluster())
    import ray

    quiet: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if mode == "private":
        ray.init("local", include_dashboard=False, object_store_memory=80 << 20, _temp_dir=place, **quiet)
    else:
        ray.init(place, **quiet)


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def _is_raylet(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.name() == "raylet"
    return False


def _end_private_ray(home: str) -> None:
    """Kill our own descendants, by id. Stopping them first keeps any from starting another meanwhile."""
    stopped: set[psutil.Process] = set()
    while running := set(psutil.Process().children(recursive=True)) - stopped:
        for process in running:
            with suppress(psutil.Error):
                process.suspend()
        stopped |= running
    # Ray ends a driver that is waiting on its raylet as soon as that dies, so all else comes first.
    shutil.rmtree(home, ignore_errors=True)
    for process in sorted(stopped, key=_is_raylet):
        with suppress(psutil.Error):
            process.kill()
    while any(map(_is_running, stopped)):
        time.sleep(0.02)
