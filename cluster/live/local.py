"""`runtime.clock = "live"`: the daemons of a deployment, as processes of this machine."""

import logging
import socket
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event

from cluster.live import planning
from cluster.live.collector import Collector
from cluster.live.deployment import LOOPBACK, Deployment, Post, is_deployed
from cluster.live.planning import LiveRun
from cluster.live.player import Player
from cluster.runtimes.child import Child, python_environment
from nodeagent.errors import InputError, RunError
from nodeagent.processes import require_posix
from nodeagent.registry import name_of

MAX_LOCAL_NODES = 100
_MEETING_SECONDS = 2.0

log = logging.getLogger("driftmesh")


class _Nodes:
    """Starts again any that is killed, as systemd would."""

    def __init__(self, run: LiveRun) -> None:
        agents = {
            int(node): name_of(population.agent)
            for population in run.network.populations
            for node in population.nodes
        }
        self._names, self._agents = run.network.names, agents
        self._children = {node: self._spawn(node) for node in agents}
        self._configs: list[Path] = []

    def _spawn(self, node: int) -> Child:
        return Child("cluster.live.node_child", [self._agents[node]], python_environment())

    def await_ready(self) -> None:
        for node, child in self._children.items():
            if child.answer() is None:
                raise RunError(f"node '{self._names[node]}' did not start: {child.last_words()}")

    def start(self, configs: list[Path]) -> None:
        self._configs = configs
        for node, child in self._children.items():
            child.ask(str(configs[node]))

    def supervise(self) -> None:
        for node, child in self._children.items():
            if (status := child.process.poll()) and status > 0:
                cause = child.last_words().removeprefix("error: ")
                raise (InputError if status == 2 else RunError)(f"node '{self._names[node]}': {cause}")
            if status:
                log.warning("Node %r was killed. Starting it again.", self._names[node])
                child.close()
                self._children[node] = self._spawn(node)
                self._children[node].ask(str(self._configs[node]))

    def close(self) -> None:
        for child in self._children.values():
            child.dismiss()
        for child in self._children.values():
            child.close()


@contextmanager
def free_ports(count: int) -> Iterator[list[int]]:
    """On Linux they stay bound, though not listened on, so that no outgoing connection takes one."""
    with ExitStack() as held:
        probes = [held.enter_context(socket.socket()) for _ in range(count)]
        for probe in probes:
            probe.bind((LOOPBACK, 0))
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        ports = [probe.getsockname()[1] for probe in probes]
        if sys.platform != "linux":
            held.close()
        yield ports


def _play(run: LiveRun, deployment: Deployment, post: Post, private: Path, stop: Event) -> None:
    with closing(Player(run, deployment, post, private)) as player:
        player.run(lambda step: None, stop.is_set)


@contextmanager
def run_locally(
    run: LiveRun, folder: Path, on_step: Callable[[int], None]
) -> Iterator[tuple[Deployment, Path]]:
    """Run to the end, then give the deployment and the temporary folder that holds what was collected."""
    require_posix("a live run", 'Leave runtime.clock at "replay", and pass --runtime local.')
    if is_deployed(folder):
        raise InputError(f"{folder}: it holds a deployed network. Choose another --out.")
    if not run.sensed and not run.runtime.pace:
        log.warning("Playing a step every %g s. Change that with runtime.pace.", planning.period(run))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = TemporaryDirectory(prefix="live-", dir=folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot write here ({error.strerror}). Choose another --out.") from error
    with scratch:
        private = Path(scratch.name)
        with free_ports(len(run.network.names) + 2) as ports, closing(_Nodes(run)) as nodes:
            nodes.await_ready()
            places = [(LOOPBACK, port) for port in ports]
            deployment = planning.plan(run, time.time() + _MEETING_SECONDS, places)
            setups = planning.node_setups(run, deployment)
            nodes.start([replace(setup, folder=private / setup.folder).write() for setup in setups])
            _collect(run, deployment, private, folder, nodes, on_step)
        yield deployment, private


def _collect(
    run: LiveRun,
    deployment: Deployment,
    private: Path,
    folder: Path,
    nodes: _Nodes,
    on_step: Callable[[int], None],
) -> None:
    """Ctrl-C ends the run early, with the results so far."""
    with ExitStack() as cleanup, suppress(KeyboardInterrupt):
        collector = cleanup.enter_context(closing(Collector(run, deployment, private, folder)))
        pool, stop = cleanup.enter_context(ThreadPoolExecutor(1)), Event()
        cleanup.callback(stop.set)
        server = deployment.field_server
        playing = pool.submit(_play, run, deployment, server, private, stop) if server else None

        def supervise(step: int) -> None:
            on_step(step)
            nodes.supervise()
            if playing and playing.done():
                playing.result()

        collector.run(supervise)
