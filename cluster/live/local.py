"""`runtime.clock = "live"`: the daemons of a deployment, as processes of this machine."""

import logging
import socket
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event

from cluster.jobs.base import Job
from cluster.live import planning
from cluster.live.collector import Collector
from cluster.live.deployment import LOOPBACK, Deployment, Post, is_deployed
from cluster.live.player import Player
from cluster.live.results import publish_collected
from cluster.loading import Draft
from cluster.progress import progress_bar
from cluster.results import Result
from cluster.runtimes.child import Child, python_environment
from nodeagent.blueprint import qualified_name
from nodeagent.errors import InputError, RunError

MAX_LOCAL_NODES = 100
_MEETING_SECONDS = 2.0

log = logging.getLogger("driftmesh")


class _Nodes:
    """Starts again any that is killed, as systemd would."""

    def __init__(self, job: Job) -> None:
        agents = {
            int(node): qualified_name(population.agent)
            for population in job.network.populations
            for node in population.nodes
        }
        self._names, self._agents = job.network.names, agents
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


def _play(job: Job, deployment: Deployment, post: Post, private: Path, stop: Event) -> None:
    with closing(Player(job, deployment, post, private)) as player:
        player.run(lambda step: None, stop.is_set)


def run_live(draft: Draft, job: Job, folder: Path, keep_files: bool, progress: bool, began: float) -> Result:
    planning.check_live(draft, job, MAX_LOCAL_NODES)
    if is_deployed(folder):
        raise InputError(f"{folder}: it holds a deployed network. Choose another --out.")
    for note in job.notes:
        log.warning("%s", note)
    if not job.sensed and not job.scenario.runtime.pace:
        log.warning("Playing a step every %g s. Change that with runtime.pace.", planning.period(job))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = TemporaryDirectory(prefix="live-", dir=folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot write here ({error.strerror}). Choose another --out.") from error
    with scratch:
        private = Path(scratch.name)
        with free_ports(len(job.network.names) + 2) as ports, closing(_Nodes(job)) as nodes:
            nodes.await_ready()
            places = [(LOOPBACK, port) for port in ports]
            deployment = planning.plan(draft, job, time.time() + _MEETING_SECONDS, places)
            setups = planning.node_setups(draft, job, deployment)
            nodes.start([replace(setup, folder=private / setup.folder).write() for setup in setups])
            _collect(job, deployment, private, folder, nodes, progress)
        return publish_collected(job, deployment, private, folder if keep_files else None, began)


def _collect(
    job: Job, deployment: Deployment, private: Path, folder: Path, nodes: _Nodes, progress: bool
) -> None:
    """Ctrl-C ends the run early, with the results so far."""
    with ExitStack() as cleanup, suppress(KeyboardInterrupt):
        collector = cleanup.enter_context(closing(Collector(job, deployment, private, folder)))
        pool, stop = cleanup.enter_context(ThreadPoolExecutor(1)), Event()
        cleanup.callback(stop.set)
        server = deployment.field_server
        playing = pool.submit(_play, job, deployment, server, private, stop) if server else None
        bar = cleanup.enter_context(progress_bar(deployment.schedule.steps, progress))

        def on_step(step: int) -> None:
            bar(step)
            nodes.supervise()
            if playing and playing.done():
                playing.result()

        collector.run(on_step)
