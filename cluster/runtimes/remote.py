"""The `zmq` and `ray` runtimes: the same workers and mailboxes, started in two ways."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from multiprocessing.connection import wait
from typing import Any
from urllib.parse import urlsplit

from cluster.runtimes.base import Runtime, Snapshot, WorkerLostError
from cluster.runtimes.child import FILES_PER_CHILD, Child, python_environment
from cluster.runtimes.mailbox import FILES_PER_PEER, Mailbox
from cluster.runtimes.ray_session import RayChild
from cluster.runtimes.workers import DRIVER, Orders, decode, encode, encode_orders, worker_names
from fieldserver.server import FieldServer, Tick, WorldReport
from nodeagent.daemon.sockets import Address
from nodeagent.errors import InputError, RunError
from nodeagent.host.host import Report, Role
from nodeagent.processes import allow_open_files

_NODE_STEPS_IN_FLIGHT = 2_000_000
_LONGEST_WINDOW = 8


class RemoteRuntime(Runtime):
    _files_per_host: int
    """How many the driver keeps open."""

    def __init__(self) -> None:
        self._children: dict[str, Child] = {}
        self._mailbox: Mailbox | None = None
        self._workers: list[str] = []
        self._servers: list[str] = []

    @abstractmethod
    def _child_names(self) -> list[str]: ...

    @abstractmethod
    def _spawn(self, name: str) -> Child: ...

    @property
    def mailbox(self) -> Mailbox:
        assert self._mailbox is not None, "the runtime has not been started"
        return self._mailbox

    def make_room(self, hosts: int) -> None:
        allow_open_files(self._files_per_host * hosts, f"{hosts:,} actors")

    def start(self, server: FieldServer, roles: Sequence[Role], snapshot: Snapshot | None) -> None:
        self.make_room(len(roles))
        self.window = max(2, min(_LONGEST_WINDOW, _NODE_STEPS_IN_FLIGHT // len(server.owner)))
        servers = server.divide(self.sharing.field_servers)
        self._workers = worker_names(len(roles), len(servers))
        self._servers = self._workers[: len(servers)]
        answers = self._open()
        if self._mailbox:
            self._mailbox.close()
        self._mailbox = Mailbox(answers[0]["interface"], len(roles))
        directory = {name: parts for answer in answers for name, parts in answer["addresses"].items()}
        self.mailbox.introduce({name: Address(*parts) for name, parts in directory.items()})
        endpoints = (directory[name][0] for name in self._workers[len(servers) :])
        self.machines = dict(Counter(urlsplit(endpoint).hostname for endpoint in endpoints))
        directory[DRIVER] = (self.mailbox.address.endpoint, self.mailbox.address.key)
        for child in self._children.values():
            child.ask("work", directory)
        states = (
            [*[snapshot.world] * len(servers), *snapshot.hosts] if snapshot else [None] * len(self._workers)
        )
        sources = [DRIVER] * len(servers)
        sources += [name for name, each in zip(self._servers, servers, strict=True) for _ in each.hosts]
        works: list[FieldServer | Role] = [*servers, *roles]
        for name, work, source, state in zip(self._workers, works, sources, states, strict=True):
            self.mailbox.post(name, encode_orders(Orders(work, source, self.sharing.watched), state))

    def _open(self) -> list[Any]:
        """Stop any earlier attempt, replace the children that died, and have every worker listen anew."""
        asked: set[str] = set()
        fresh: set[str] = set()
        answers: dict[str, Any] = {}
        while waiting := [name for name in self._child_names() if name not in answers]:
            for name in waiting:
                if name not in self._children:
                    self._children[name] = self._spawn(name)
                    fresh.add(name)
                child = self._children[name]
                if not child.busy:
                    child.ask("open", [len(self._workers) - len(self._servers), len(self._servers)])
                    asked.add(name)
                if not child.connection.poll():
                    continue
                if (answer := child.answer()) is None:
                    if name in fresh:
                        raise RunError(f"{name} could not start: {child.last_words()}")
                    self._children.pop(name).close()
                elif name in asked:
                    if answer.get("refused"):
                        raise InputError(answer["refused"])
                    answers[name] = answer
            busy = [child.connection for child in self._children.values() if child.busy]
            if self._mailbox and busy:
                for worker in self._workers:
                    self._mailbox.stop(worker)
            if busy:
                wait(busy, timeout=0.3)
        return list(answers.values())

    def _check_children(self) -> None:
        for name, child in self._children.items():
            if child.connection.poll():
                answer = child.answer() or {}
                if answer.get("refused"):
                    raise InputError(answer["refused"])
                if answer.get("failed"):
                    raise RunError(f"a worker failed:\n{answer['failed']}")
                raise WorkerLostError(answer.get("lost", name))

    def submit(self, tick: Tick) -> None:
        for name in self._servers:
            self.mailbox.post(name, encode(tick))

    def _from_each_worker(self) -> list[bytes]:
        return [self.mailbox.collect(name, self._check_children) for name in self._workers]

    def collect(self) -> tuple[WorldReport, list[Report]]:
        reports = list(map(decode, self._from_each_worker()))
        return WorldReport.join(reports[: len(self._servers)]), reports[len(self._servers) :]

    def collect_sealed(self) -> list[bytes]:
        return [] if self.sharing.watched is None else self._from_each_worker()

    def close(self) -> None:
        for child in self._children.values():
            child.dismiss()
        for child in self._children.values():
            child.close()
        if self._mailbox:
            self._mailbox.close()


class ZmqRuntime(RemoteRuntime):
    _files_per_host = FILES_PER_PEER + FILES_PER_CHILD

    def _child_names(self) -> list[str]:
        return self._workers

    def _spawn(self, name: str) -> Child:
        return Child("cluster.runtimes.zmq_child", [name], python_environment())


class RayRuntime(RemoteRuntime):
    _files_per_host = FILES_PER_PEER

    def __init__(self, address: str | None) -> None:
        super().__init__()
        self._address = address

    def _child_names(self) -> list[str]:
        return ["Ray"]

    def _spawn(self, name: str) -> Child:
        return RayChild("cluster.runtimes.ray_child", self._address)

    @cached_property
    def _cluster_size(self) -> dict[str, int]:
        child = self._children["Ray"] = self._children.get("Ray") or self._spawn("Ray")
        child.ask("size", None)
        if (answer := child.answer()) is None:
            raise RunError(f"cannot join the Ray cluster at {self._address}: {child.last_words()}")
        return dict(answer)

    def cores(self) -> int:
        return self._cluster_size["cores"] if self._address else super().cores()

    def machine_count(self) -> int:
        return self._cluster_size["machines"] if self._address else 1
