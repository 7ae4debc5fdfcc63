"""Plays a network in this process and keeps every step in memory, for tests of agents and links."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cluster.history import StepRecord, by_node
from cluster.network import Network
from cluster.runtimes.base import Snapshot
from cluster.runtimes.local import LocalRuntime
from fieldserver.server import FieldServer, Tick
from fieldserver.world import World
from nodeagent import wire
from nodeagent.arrays import Floats, Ints, Table
from nodeagent.blueprint import freeze, thaw
from nodeagent.host.faults import FaultPlan


@dataclass
class Played:
    records: list[StepRecord]
    runtime: LocalRuntime

    def grid(self, table: str, column: str) -> Floats:
        """A column as (step, node), NaN where a node has no row."""
        grid = np.full((len(self.records), len(self.runtime.server.owner)), np.nan)
        for step, record in enumerate(self.records):
            if rows := record.tables.get(table):
                grid[step, rows["node"]] = rows[column]
        return grid

    def traffic(self, name: str) -> Ints:
        """`sent`, `bytes`, `delivered` or `dropped`, as (step, node)."""
        return np.array([record.traffic[name] for record in self.records], np.int64)


def play(
    network: Network,
    actors: int = 1,
    faults: FaultPlan | None = None,
    reload_at: int | range | None = None,
    on_step: Callable[[], None] = lambda: None,
) -> Played:
    """After the step or steps `reload_at`, every host is built anew from its encoded checkpoint."""
    reloads = [reload_at] if isinstance(reload_at, int) else reload_at or ()
    owner, runtime = network.place(actors, in_process=True), LocalRuntime()
    roles = [network.role(host, owner, faults or FaultPlan()) for host in range(owner.max() + 1)]
    runtime.start(FieldServer(_unplayed(network.world), owner), roles, None)
    records, commands = [], Table()
    for step in range(network.steps):
        runtime.submit(Tick(step, commands, checkpoint=step in reloads))
        world, reports = runtime.collect()
        records.append(StepRecord.merge(world, reports))
        commands = by_node([report.commands for report in reports])
        on_step()
        if step in reloads:
            states = wire.unpack(wire.pack([world.state, [report.state for report in reports]]))
            runtime.start(FieldServer(_unplayed(network.world), owner), roles, Snapshot(*states))
    return Played(records, runtime)


def _unplayed(world: World) -> World:
    """A copy as a worker would get it, so that one network can be played several times."""
    copy: World = thaw(freeze(world))
    return copy
