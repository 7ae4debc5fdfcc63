"""From a job to who listens where, and to each node's setup."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from cluster.faults import fault_plan
from cluster.jobs.base import Job
from cluster.live.deployment import Deployment, Post, is_loopback
from cluster.loading import Draft
from cluster.network import Network
from cluster.scenario import LiveSection
from nodeagent.agent import Group
from nodeagent.daemon.clock import Schedule
from nodeagent.daemon.config import NodeConfig, Peer, Setup
from nodeagent.daemon.sockets import Keys
from nodeagent.errors import suggest
from nodeagent.host.batch import Schema
from nodeagent.sensors import sensor_kind

MAX_NODES = 1000
MIN_PERIOD = 0.002
_MAX_FRAME_BYTES = 64 << 20


def live_section(job: Job) -> LiveSection:
    return job.scenario.live or LiveSection()


def check_live(draft: Draft, job: Job, max_nodes: int = MAX_NODES) -> None:
    """Refuse what no live network can do."""
    runtime, live, names = job.scenario.runtime, live_section(job), job.network.names
    if len(names) > max_nodes:
        raise draft.error(
            "network.nodes", f"each live node is a process, so {max_nodes} is the most. Use fewer, or replay."
        )
    if runtime.actors is not None:
        raise draft.error("runtime.actors", "each live node is a process of its own. Leave it out.")
    if job.sensed and runtime.pace:
        raise draft.error("runtime.pace", "real sensors run in real time. Leave it out, and set the step.")
    if period(job) < MIN_PERIOD:
        raise draft.error("runtime.pace", f"a live step takes at least {MIN_PERIOD:g} s. Slow it down.")
    for section, table in (("hosts", live.hosts), ("sensors", live.sensors)):
        if unknown := sorted(table.keys() - set(names)):
            raise draft.error(
                f"live.{section}", f"there is no node '{unknown[0]}'. {suggest(unknown[0], names)}"
            )
    if not job.sensed and (live.sensor or live.sensors):
        raise draft.error(
            "live.sensor", 'the nodes would read the scenario\'s field. Set field.kind = "sensors" instead.'
        )
    sensors(draft, job)


def period(job: Job) -> float:
    """Wall seconds in a step. A field is played at a step a second, unless its own steps are shorter."""
    if pace := job.scenario.runtime.pace:
        return 1 / pace
    return job.network.step_seconds if job.sensed else min(job.network.step_seconds, 1.0)


def schedule(job: Job, not_before: float) -> Schedule:
    if not job.sensed:
        return Schedule(not_before, period(job), job.network.steps)
    return Schedule(math.ceil(not_before / period(job)) * period(job), period(job), job.scenario.steps)


def sensors(draft: Draft, job: Job) -> list[dict[str, Any] | None]:
    """Each node's sensor, checked. `live.sensor` applies to every node but the relays."""
    live, found = live_section(job), list[dict[str, Any] | None]()
    for node, name in enumerate(job.network.names):
        measures = job.sensed and node in job.network.populations[0].nodes
        place = f"live.sensors.{name}" if name in live.sensors else "live.sensor"
        keys = live.sensors.get(name, live.sensor if measures else None)
        if keys is None and measures:
            raise draft.error(place, f"missing, so node '{name}' has nothing to read. Add it.")
        found.append(None if keys is None else _checked_sensor(draft, keys, place))
    return found


def _checked_sensor(draft: Draft, keys: dict[str, Any], place: str) -> dict[str, Any]:
    kind, given = sensor_kind(keys, f"{draft.origin}: {place}")
    settings = asdict(draft.check(kind, given, f"{place}."))
    for key, value in settings.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise draft.error(f"{place}.{key}", "must be a finite number.")
    return {"kind": keys["kind"], **settings}


def plan(draft: Draft, job: Job, epoch: float, places: Iterable[tuple[str, int]]) -> Deployment:
    """`places` are the login and port of the collector, the field server, then each node."""
    names = ("collector", "field server", *job.network.names)
    collector, field_server, *nodes = (
        Post(name, login.rpartition("@")[2], port, Keys.generate(), login.rpartition("@")[0] or None)
        for name, (login, port) in zip(names, places, strict=True)
    )
    played = None if job.sensed else field_server
    timing = schedule(job, epoch)
    return Deployment(draft.name, Deployment.new_id(), timing, tuple(nodes), collector, played, job.resolved)


def named_places(draft: Draft, job: Job) -> Iterator[tuple[str, int]]:
    """As the scenario's `live` section has them."""
    live, names = live_section(job), job.network.names
    if absent := [name for name in names if name not in live.hosts]:
        more = f", nor have {len(absent) - 1} more" if absent[1:] else ""
        raise draft.error(
            "live.hosts",
            f"node '{absent[0]}' has no host{more}. Add a line such as NODE = \"pi@HOST\" for each.",
        )
    if live.collector is None:
        raise draft.error(
            "live.collector", "missing. Give this computer's name or address, as the nodes know it."
        )
    logins = {login.rpartition("@")[2]: login for login in live.hosts.values()}
    if twice := sorted(set(live.hosts.values()) - set(logins.values())):
        raise draft.error(
            "live.hosts", f"the host of '{twice[0]}' is also listed with another user. Choose one."
        )
    if len({is_loopback(host) for host in (live.collector, *logins)}) > 1:
        raise draft.error(
            "live", "other hosts cannot reach a loopback address. Use names that all can reach."
        )
    yield from ((live.collector, live.port), (live.collector, live.port + 1))
    housed: Counter[str] = Counter()
    for login in (live.hosts[name] for name in names):
        yield login, live.port + 2 + housed[login]
        housed[login] += 1


def upgrade(draft: Draft, earlier: Deployment, fresh: Deployment) -> Deployment:
    """The fresh plan, with the keys and the epoch of the network that is already running."""
    remedy = "Start a new network with another --out, or with --overwrite."
    if [post.name for post in earlier.nodes] != [post.name for post in fresh.nodes[: len(earlier.nodes)]]:
        raise draft.error("network", f"an upgrade can only add nodes after the deployed ones. {remedy}")

    def nature(deployment: Deployment) -> tuple[object, ...]:
        return deployment.scenario["job"], deployment.schedule.period, deployment.field_server is None

    if nature(earlier) != nature(fresh):
        raise draft.error(
            "job", f"an upgrade cannot change the job, the step or the samples' source. {remedy}"
        )
    kept = (replace(new, keys=old.keys) for old, new in zip(earlier.nodes, fresh.nodes, strict=False))
    played = earlier.field_server and fresh.field_server
    return replace(
        fresh,
        id=earlier.id,
        schedule=replace(fresh.schedule, epoch=earlier.schedule.epoch),
        nodes=(*kept, *fresh.nodes[len(earlier.nodes) :]),
        collector=replace(fresh.collector, keys=earlier.collector.keys),
        field_server=played and replace(played, keys=(earlier.field_server or played).keys),
    )


def _frame_bytes(network: Network) -> int:
    largest = 0
    for population in network.populations:
        group = Group(
            population.nodes[:1],
            network.positions,
            network.range,
            network.step_seconds,
            network.seed,
            network.moving,
        )
        kinds = population.agent(group, population.settings).kinds  # type: ignore[call-arg]
        schemas = [Schema(name, kind) for name, kind in kinds.items()]
        addresses = len(network.names) + 1
        sizes = (s.max_rows * s.record.itemsize * (addresses if s.addressed else 1) for s in schemas)
        largest = max(largest, sum(sizes))
    return min(largest + 4096, _MAX_FRAME_BYTES)


def node_setups(draft: Draft, job: Job, deployment: Deployment) -> Iterator[Setup]:
    """In node order. The caller says which folders they live in."""
    network, live, frame_bytes = job.network, live_section(job), _frame_bytes(job.network)
    owner = np.arange(len(network.names), dtype=np.int32)
    faults = fault_plan(job.scenario.links, network.names, network.seed)
    posts, server = deployment.nodes, deployment.field_server
    is_relay = ~np.isin(owner, network.populations[0].nodes)
    for node, sensor in enumerate(sensors(draft, job)):
        role = network.role(node, owner, faults)
        # A played world may bring any two nodes together. Real stations only ever hear those in range.
        others = [int(other) for other in (owner if server else np.unique(role.links)) if other != node]
        standby = network.moving & (is_relay != is_relay[node])
        peers = (
            Peer(other, posts[other].name, **vars(posts[other].address), standby=bool(standby[other]))
            for other in others
        )
        config = NodeConfig(
            name=posts[node].name,
            listen=posts[node].listen,
            schedule=deployment.schedule,
            peers=tuple(peers),
            collector=deployment.collector.address,
            field_server=server.address if server else None,
            sensor=sensor,
            timeout=live.timeout,
            checkpoint_seconds=job.scenario.runtime.checkpoint_seconds,
            spool_bytes=live.spool_bytes,
            frame_bytes=frame_bytes,
        )
        yield Setup(config, role, posts[node].keys, Path(str(node)))
