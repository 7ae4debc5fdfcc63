"""The field server and the hosts as they run in a process of their own, whether Ray or we started it.

A worker is called twice for each attempt at a run: `open`, then `work`. Everything else, its orders
included, comes through its mailbox.
"""

import traceback
from abc import ABC, abstractmethod
from typing import Any

from cluster.runtimes.mailbox import Mailbox, StoppedError
from fieldserver.server import FieldServer, Tick
from nodeagent import wire
from nodeagent.blueprint import freeze, freeze_with_plugins, thaw, thaw_with_plugins
from nodeagent.daemon.sockets import Address
from nodeagent.errors import InputError
from nodeagent.host.host import Host

DRIVER, FIELD_SERVER = "driver", "field server"


def host_name(index: int) -> str:
    return f"host {index}"


def encode(value: object) -> bytes:
    return wire.pack(freeze(value))


def decode(data: bytes) -> Any:
    return thaw(wire.unpack(data))


def encode_orders(orders: object, state: object) -> bytes:
    """A worker's first message: what it is to run, and the state to begin from."""
    return wire.pack([freeze_with_plugins(orders), state])


class Worker(ABC):
    def open(self, interface: str, hosts: int) -> Address:
        """Listen under a new key, so that nothing from an earlier attempt can arrive."""
        if hasattr(self, "mailbox"):
            self.mailbox.close()
        self.mailbox: Mailbox = Mailbox(interface, hosts)
        return self.mailbox.address

    def work(self, directory: dict[str, Address]) -> dict[str, str]:
        """Serve until told to stop. Returns why the input was `refused` or the work `failed`, if so."""
        self.mailbox.introduce(directory)
        try:
            orders, state = wire.unpack(self.mailbox.collect(DRIVER))
            self._serve(thaw_with_plugins(orders), state)
        except StoppedError:
            pass
        except InputError as error:
            return {"refused": str(error)}
        except Exception:  # A bug would only recur after a restart, so it is reported instead.
            return {"failed": traceback.format_exc()}
        return {}

    @abstractmethod
    def _serve(self, orders: Any, state: Any) -> None: ...


class FieldServerWorker(Worker):
    def _serve(self, orders: FieldServer, state: Any) -> None:
        if state is not None:
            orders.world.restore(state)
        while True:
            tick: Tick = decode(self.mailbox.collect(DRIVER))
            feeds, report = orders.serve(tick)
            for index, feed in enumerate(feeds):
                self.mailbox.post(host_name(index), encode(feed))
            self.mailbox.post(DRIVER, encode(report))


class NodeWorker(Worker):
    def _serve(self, orders: Any, state: Any) -> None:
        host, mailbox = Host(orders, state), self.mailbox
        while True:
            host.begin(decode(mailbox.collect(FIELD_SERVER)))
            for turn in range(host.rounds):
                for peer, frame in host.emit(turn).items():
                    mailbox.post(host_name(peer), frame)
                host.absorb(
                    turn, [host.decode(peer, mailbox.collect(host_name(peer))) for peer in host.peers]
                )
            mailbox.post(DRIVER, encode(host.finish()))


def worker_type(name: str) -> type[Worker]:
    return FieldServerWorker if name == FIELD_SERVER else NodeWorker
