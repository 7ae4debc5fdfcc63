"""Scenarios of live networks whose hosts are all this machine's loopback."""

import socket
from contextlib import ExitStack

import tomli_w


def free_ports(count):
    """The first of so many in a row, below those that outgoing connections are given."""
    for first in range(20_000, 30_000, 50):
        try:
            with ExitStack() as held:
                for port in range(first, first + count):
                    held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first
        except OSError:
            continue
    raise RuntimeError("no free ports")


def loopback_scenario(folder, nodes, steps, pace):
    hosts = {f"n{node}": "127.0.0.1" for node in range(nodes)}
    keys = {
        "seed": 1,
        "steps": steps,
        "network": {"nodes": nodes, "range": 5000},
        "field": {"period": 28284},
        "estimator": {"method": "gradient"},
        "runtime": {"pace": pace},
        "live": {"collector": "127.0.0.1", "port": free_ports(nodes + 2), "hosts": hosts},
    }
    (folder / "desk.toml").write_text(tomli_w.dumps(keys))
    return folder / "desk.toml"
