"""Adds the scenario's relays to a motion network, and to its map."""

from dataclasses import replace

import numpy as np

from cluster.network import Network, Population
from driftmesh.report.figures import Map, Points
from driftmesh.scenario.relays import RelaysSection, relay_names
from fieldserver.motion.world import SensorWorld
from fieldserver.relayed import RelayedWorld, relay_links
from nodeagent.arrays import Floats
from nodeagent.blueprint import qualified_name
from relay.motion import MotionRelay, PoolSettings, RelayedSensor, RelayedSettings


def with_relays(network: Network, world: SensorWorld, section: RelaysSection, corners: Floats) -> Network:
    places, reach = section.places(corners[0], corners[1] - corners[0]), section.range or np.inf
    if not len(places):
        return network
    (population,), sensors = network.populations, len(network.names)
    return replace(
        network,
        world=RelayedWorld(world, places, reach),
        populations=(
            Population(
                RelayedSensor,
                RelayedSettings(qualified_name(population.agent), population.settings, sensors),
                population.nodes,
            ),
            Population(
                MotionRelay, PoolSettings(population.agent.rounds + 1), sensors + np.arange(len(places))
            ),
        ),
        names=network.names + relay_names(len(places), set(network.names)),
        positions=np.concatenate([network.positions, places]),
        links=np.concatenate([network.links, relay_links(world.positions(0), places, reach)]),
    )


def draw_relays(figure: Map, network: Network) -> Map:
    if len(network.populations) == 1:
        return figure
    nodes = network.populations[1].nodes
    relays = Points(
        "relays", network.positions[nodes], network.names[nodes[0] :], status=np.full(len(nodes), "relay")
    )
    return replace(figure, layers=[*figure.layers, relays])
