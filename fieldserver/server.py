"""The field server: plays a world and gives each host its own nodes' samples, and nothing more."""

from dataclasses import dataclass, field

import numpy as np

from fieldserver.world import World
from nodeagent.agent import State
from nodeagent.arrays import Array, Ints, Table, take
from nodeagent.host.faults import FaultPlan
from nodeagent.host.host import Feed


@dataclass(frozen=True)
class Tick:
    """The driver's order to play one step. `faults`, `checkpoint` and `by_link` go into each `Feed`."""

    step: int
    commands: Table = field(default_factory=dict)
    faults: FaultPlan | None = None
    checkpoint: bool = False
    by_link: bool = False
    samples: Table | None = None
    """Readings that have just come from outside. They take the place of the world's own."""


@dataclass(frozen=True)
class WorldReport:
    log: dict[str, Table]
    positions: Array | None
    state: State | None


@dataclass
class FieldServer:
    world: World
    owner: Array
    """The host of each node."""

    def serve(self, tick: Tick) -> tuple[list[Feed], WorldReport]:
        played = self.world.advance(tick.step, tick.commands)
        feeds = [
            Feed(
                tick.step,
                samples,
                None if played.links is None else links_of(host, played.links, self.owner),
                played.positions,
                tick.faults,
                tick.checkpoint,
                tick.by_link,
            )
            for host, samples in enumerate(
                self._share(played.samples if tick.samples is None else tick.samples)
            )
        ]
        return feeds, WorldReport(
            played.log, played.positions, self.world.save() if tick.checkpoint else None
        )

    def _share(self, samples: Table) -> list[Table]:
        hosts = int(self.owner.max()) + 1
        if not samples:
            return [{} for _ in range(hosts)]
        node = samples["node"]
        if (node[1:] < node[:-1]).any():
            samples = take(samples, np.argsort(node, kind="stable"))
        if hosts == 1:
            return [samples]
        owner = self.owner[samples["node"]]
        return [take(samples, np.flatnonzero(owner == host)) for host in range(hosts)]


def links_of(host: int, links: Ints, owner: Array) -> Ints:
    """The links with at least one end on a host."""
    chosen: Ints = links[(owner[links[:, 0]] == host) | (owner[links[:, 1]] == host)]
    return chosen
