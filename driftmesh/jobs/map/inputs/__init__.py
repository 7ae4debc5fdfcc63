"""From a map scenario to its fleet, simulated or recorded."""

from driftmesh.jobs.map.inputs.common import Inputs, grid_points
from driftmesh.jobs.map.inputs.recorded import recorded_inputs
from driftmesh.jobs.map.inputs.simulated import simulated_inputs
from driftmesh.jobs.map.keys import MapScenario, SamplesSection
from driftmesh.scenario.draft import Draft
from nodeagent.map.method import MapSettings

__all__ = ["Inputs", "build_inputs", "grid_points"]


def build_inputs(draft: Draft, scenario: MapScenario, settings: MapSettings) -> Inputs:
    if isinstance(scenario.field, SamplesSection):
        return recorded_inputs(draft, scenario, scenario.field, settings)
    return simulated_inputs(draft, scenario, scenario.field, settings)
