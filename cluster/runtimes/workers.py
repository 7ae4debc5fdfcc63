"""The field server and the hosts as they run in a process of their own, whether Ray or we started it.

A worker is called twice for each attempt at a run: `open`, then `work`. Everything else, its orders
included, comes through its mailbox.
"""

import traceback
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cluster.history import StepRecord
from cluster.runtimes.mailbox import Mailbox, StoppedError
from fieldserver.server import FieldServer, Tick
from nodeagent import wire
from nodeagent.arrays import Ints, Mask, Table, take
from nodeagent.blueprint import freeze, freeze_with_plugins, thaw, thaw_with_plugins
from nodeagent.checkpoint import seal
from nodeagent.daemon.sockets import Address
from nodeagent.errors import InputError
from nodeagent.host.host import Host, Report, Role
from nodeagent.host.radio import NODE_COUNTS

DRIVER, FIELD_SERVER = "driver", "field server"


def host_name(index: int) -> str:
    return f"host {index}"


def worker_names(hosts: int, field_servers: int) -> list[str]:
    servers = [f"{FIELD_SERVER} {index}" for index in range(field_servers)]
    return [*servers, *map(host_name, range(hosts))]


@dataclass(frozen=True)
class Orders:
    work: FieldServer | Role
    source: str
    """Who starts each of its steps: the driver, or the field server of a host."""
    watched: Ints | None
    """See `Sharing`."""


def encode(value: object) -> bytes:
    return wire.pack(freeze(value))


def decode(data: bytes) -> Any:
    return thaw(wire.unpack(data))


def encode_orders(orders: Orders, state: object) -> bytes:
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
    def _serve(self, orders: Orders, state: Any) -> None: ...


class FieldServerWorker(Worker):
    def _serve(self, orders: Orders, state: Any) -> None:
        server = orders.work
        assert isinstance(server, FieldServer)
        if state is not None:
            server.world.restore(state)
        watched = _as_mask(orders.watched, len(server.owner))
        while True:
            tick: Tick = decode(self.mailbox.collect(orders.source))
            feeds, report = server.serve(tick)
            for index, feed in zip(server.hosts, feeds, strict=True):
                self.mailbox.post(host_name(index), encode(feed))
            if watched is None:
                self.mailbox.post(DRIVER, encode(report))
            else:
                self.mailbox.post(DRIVER, encode(replace(report, log=_rows_of(watched, report.log))))
                self.mailbox.post(DRIVER, seal(vars(StepRecord(tick.step, report.log, {}, {}))))


class NodeWorker(Worker):
    def _serve(self, orders: Orders, state: Any) -> None:
        assert isinstance(orders.work, Role)
        host, mailbox = Host(orders.work, state), self.mailbox
        watched = _as_mask(orders.watched, len(orders.work.owner))
        while True:
            host.begin(decode(mailbox.collect(orders.source)))
            for turn in range(host.rounds):
                for peer, frame in host.emit(turn).items():
                    mailbox.post(host_name(peer), frame)
                host.absorb(
                    turn, [host.decode(peer, mailbox.collect(host_name(peer))) for peer in host.peers]
                )
            report = host.finish()
            if watched is None:
                mailbox.post(DRIVER, encode(report))
            else:
                mailbox.post(DRIVER, encode(_excerpt(report, watched)))
                mailbox.post(DRIVER, seal(vars(StepRecord.join([StepRecord.of(report)]))))


def _as_mask(nodes: Ints | None, size: int) -> Mask | None:
    return None if nodes is None else np.bincount(nodes, minlength=size) > 0


def _rows_of(watched: Mask, tables: dict[str, Table]) -> dict[str, Table]:
    return {
        name: take(table, watched[table["node"]].nonzero()[0]) if "node" in table else table
        for name, table in tables.items()
    }


def _excerpt(report: Report, watched: Mask) -> Report:
    """What `driftmesh status` shows of a report. One node that is not watched carries the rest's traffic."""
    shown = watched[report.traffic["node"]]
    traffic = take(report.traffic, shown.nonzero()[0])
    if not shown.all():
        rest = {
            name: report.traffic[name].sum(dtype=np.int64) - traffic[name].sum(dtype=np.int64)
            for name in NODE_COUNTS
        }
        rest["node"] = report.traffic["node"][shown.argmin()]
        traffic = {name: np.append(column, rest[name]) for name, column in traffic.items()}
    links = report.links and take(report.links, watched[report.links["node"]].nonzero()[0])
    return replace(report, tables=_rows_of(watched, report.tables), traffic=traffic, links=links)


def worker_type(name: str) -> type[Worker]:
    return FieldServerWorker if name.startswith(FIELD_SERVER) else NodeWorker
