"""Scenarios of live networks whose hosts are all this machine's loopback."""

import atexit
import socket
from contextlib import ExitStack

import tomli_w

_BLOCK = 50
_claims = ExitStack()
atexit.register(_claims.close)


def free_ports(count):
    """The first of so many in a row, below those that outgoing connections are given.

    A test may bind them only much later. The block's last port stays bound until this process ends, so that
    no test beside it is given the same block meanwhile.
    """
    assert count < _BLOCK
    for first in range(20_000, 30_000, _BLOCK):
        try:
            with ExitStack() as claim, ExitStack() as held:
                claim.enter_context(socket.socket()).bind(("127.0.0.1", first + _BLOCK - 1))
                for port in range(first, first + count):
                    held.enter_context(socket.socket()).bind(("127.0.0.1", port))
                _claims.push(claim.pop_all())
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
