"""The `driftmesh-node` command. It runs whichever agent its configuration names."""

import argparse
import fcntl
import logging
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from nodeagent.errors import InputError


def main(arguments: Sequence[str] | None = None, role: str = "node") -> None:
    description = f"Run one {role} of a live driftmesh network."
    parser = argparse.ArgumentParser(f"driftmesh-{role}", description=description)
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a node.json made by `driftmesh deploy`")
    parser.add_argument("--check", action="store_true", help="only check that it could start")
    parser.add_argument("--verbose", action="store_true", help="also say why each message is dropped")
    options = parser.parse_args(arguments)
    logging.basicConfig(level=logging.DEBUG if options.verbose else logging.INFO, format="%(message)s")
    # Before NumPy is imported: a node's matrices are small, and each thread costs memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        _run(options.config, options.check)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def _run(path: Path, only_check: bool) -> None:
    from nodeagent.daemon.config import load_setup
    from nodeagent.daemon.daemon import Daemon
    from nodeagent.host.host import Host
    from nodeagent.sensors import check_sensor

    setup = load_setup(path)
    if setup.config.sensor:
        check_sensor(setup.config.sensor, str(path))
    if only_check:
        Host(setup.role)
        print(f"Node {setup.config.name!r} can start.")
        return
    with path.open("rb") as lock:  # Two daemons would tear each other's spool.
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"{path}: this node is already running. Stop it first.") from error
        daemon = Daemon(setup)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: setattr(daemon, "stopping", True))
        daemon.run()


if __name__ == "__main__":
    main()
