"""Drives agents in this process, through the real hosts and codec, for tests of estimators and links."""

from dataclasses import dataclass, replace

import numpy as np

from cluster.history import StepRecord, by_node
from cluster.network import Network, Population
from cluster.runtimes.base import Snapshot
from cluster.runtimes.local import LocalRuntime
from fieldserver.layouts import links_within
from fieldserver.motion.world import RecordedField, SensorWorld
from fieldserver.server import FieldServer, Tick
from nodeagent import wire
from nodeagent.host.faults import FaultPlan


@dataclass
class Played:
    records: list[StepRecord]
    runtime: LocalRuntime

    def grid(self, table, column):
        """A column as (step, node), NaN where a node has no row."""
        grid = np.full((len(self.records), len(self.runtime.server.owner)), np.nan)
        for step, record in enumerate(self.records):
            if rows := record.tables.get(table):
                grid[step, rows["node"]] = rows[column]
        return grid

    def traffic(self, name):
        """`sent`, `bytes`, `delivered` or `dropped`, as (step, node)."""
        return np.array([record.traffic[name] for record in self.records], np.int64)


def play(network, actors=1, faults=None, reload_at=None):
    """Run a network. After step `reload_at`, every host is rebuilt from its encoded checkpoint."""
    owner, runtime = network.place(actors, in_process=True), LocalRuntime()
    roles = [network.role(host, owner, faults or FaultPlan()) for host in range(owner.max() + 1)]
    runtime.start(FieldServer(replace(network.world), owner), roles, None)
    records, commands = [], {}
    for step in range(network.steps):
        runtime.submit(Tick(step, commands, checkpoint=step == reload_at))
        world, reports = runtime.collect()
        records.append(StepRecord.merge(world, reports))
        commands = by_node([report.commands for report in reports])
        if step == reload_at:
            states = wire.unpack(wire.pack([world.state, [report.state for report in reports]]))
            runtime.start(FieldServer(replace(network.world), owner), roles, Snapshot(*states))
    return Played(records, runtime)


def sensor_network(agent, settings, places, readings, reach, step_seconds=60.0):
    """Point sensors at (node, 2) or (step, node, 2) places, which give (step, node) readings."""
    world = SensorWorld(
        RecordedField(np.asarray(readings, float)), np.asarray(places, float), reach, step_seconds
    )
    start = world.positions(0)
    return Network(
        world=world,
        populations=(Population(agent, settings, np.arange(len(start))),),
        names=tuple(f"n{node}" for node in range(len(start))),
        positions=start,
        range=reach,
        links=links_within(start, reach),
        steps=len(readings),
        step_seconds=step_seconds,
        start=np.datetime64("2000-01-01"),
        moving=world.moving,
    )
