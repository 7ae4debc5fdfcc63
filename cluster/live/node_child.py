"""The program of a child process that is one live node."""

import os
import signal
import sys
import time
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection

from cluster.runtimes.child import watch_lifeline
from nodeagent import wire
from nodeagent.daemon.main import main as run_node
from nodeagent.registry import class_named


def _stop_in_order() -> None:
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(5)


def main() -> None:
    """Imports first and says so, because the epoch is fixed only when every node is ready."""
    watch_lifeline(_stop_in_order)
    import_module("nodeagent.daemon.daemon")
    with suppress(ImportError):  # A plug-in's code only comes with the node's files.
        class_named(sys.argv[2])
    parent = Connection(int(sys.argv[1]))
    parent.send_bytes(wire.pack("ready"))
    run_node(wire.unpack(parent.recv_bytes()))


if __name__ == "__main__":
    main()
