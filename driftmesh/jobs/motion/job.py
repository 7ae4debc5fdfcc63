"""The motion job, from scenario to outcome."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from cluster.history import History
from cluster.network import Network, Population
from driftmesh.jobs.base import Job, Outcome
from driftmesh.jobs.methods import choose_method
from driftmesh.jobs.motion import files
from driftmesh.jobs.motion.figures import draw_relays, forecast_chart, motion_figures
from driftmesh.jobs.motion.inputs import build_inputs
from driftmesh.jobs.motion.keys import MotionScenario, NetworkSection
from driftmesh.jobs.motion.results import STATUS_WORDS, motion_blocks
from driftmesh.jobs.motion.scores import SCORE_MEANINGS, Scorer
from driftmesh.jobs.motion.summary import describe_motion, fault_tables, faulty_sensors
from driftmesh.output.spill import gather
from driftmesh.report.page import Chart, Map
from driftmesh.scenario.draft import Draft
from driftmesh.scenario.relays import RelaysSection, relay_names
from fieldserver.layouts import connecting_range, count_islands, links_within
from fieldserver.motion.world import RecordedField, SensorWorld
from fieldserver.relayed import RelayedWorld, relay_links
from nodeagent.arrays import Floats, Ints, Table
from nodeagent.registry import name_of
from relay.motion import MotionRelay, PoolSettings, RelayedSensor, RelayedSettings


class MotionJob(Job):
    scenario: MotionScenario
    score_meanings = SCORE_MEANINGS

    def __init__(self, draft: Draft) -> None:
        self.scenario = scenario = draft.check(MotionScenario, draft.keys)
        self.method = method = choose_method(draft, scenario)
        self.inputs = inputs = build_inputs(draft, scenario)
        self.notes = list(inputs.notes)
        sites, positions = inputs.sites, inputs.sites.first_places
        reach = scenario.network.range or connecting_range(positions)
        if scenario.network.range is None:
            self.notes.append(
                f"Chose a range of {reach:g} m, which connects the network. Set it with --range."
            )
        self.world = SensorWorld(
            inputs.field, sites.places, reach, inputs.step_seconds, inputs.noise, scenario.seed
        )
        self._first_links = links_within(self.world.positions(0), reach)
        self.network = Network(
            world=self.world,
            populations=(Population(method.agent, method.settings, np.arange(len(positions))),),
            names=sites.names,
            positions=positions,
            range=reach,
            links=self._first_links,
            steps=inputs.steps,
            step_seconds=inputs.step_seconds,
            start=inputs.start,
            seed=scenario.seed,
            moving=self.world.moving,
        )
        if not self.world.moving and (islands := count_islands(len(positions), self.network.links)) > 1:
            self.notes.append(f"At a range of {reach:g} m the network falls into {islands:,} separate parts.")
        self.network = with_relays(self.network, self.world, scenario.relays, sites.corners)
        if scenario.relays.range and len(self.network.populations) == 1:
            self.notes.append("relays.range does nothing without relays. Set relays.count.")
        unused = NetworkSection.model_fields.keys() - sites.keys - {"range"}
        for key in sorted(unused & scenario.network.model_fields_set):
            self.notes.append(f"network.{key} does not apply to this layout.")
        self.resolved = scenario.model_dump(mode="json", exclude_none=True, exclude={"network": unused})
        self.resolved |= {"steps": inputs.steps, "estimator": method.keys}
        self.resolved["network"]["range"] = reach
        self.sensed = scenario.field.kind == "sensors"
        if self.sensed and scenario.steps is None:
            del self.resolved["steps"]  # They go on for ever.
        self.lead: float = getattr(method.settings, "forecast", 0) or 0
        self.file_names = ["estimates.csv"]
        if self.lead:
            self.file_names.append("forecast.csv")
        if sites.projection:  # GeoJSON is in degrees, which other places do not have.
            self.file_names.append("vectors.geojson")
        if scenario.output.inputs or draft.data:
            self.file_names += ["readings.csv"] if self.world.moving else ["readings.csv", "stations.csv"]
        if draft.data:
            # Data given in memory is saved, so that the resolved scenario can repeat the run.
            self.resolved["field"] = {"kind": "readings", "file": "readings.csv"}
            stations = {} if self.world.moving else {"stations": "stations.csv"}
            self.resolved["network"] = {"range": reach, **stations}

    def conclude(self, history: History) -> Outcome:
        if self.sensed:
            readings = history.grids("samples", {"value": np.float64("nan")})["value"]
            self.world = replace(self.world, field=RecordedField(readings[:, : len(self.inputs.sites.names)]))
        names = self.inputs.sites.names
        scorer = Scorer(len(names))
        blocks = motion_blocks(self.network, self.world, self.inputs, history, self.lead)
        result = gather(map(scorer.add, blocks), self.network.times, history.path.with_name("result.nc"))
        steps, notes = files.csv_steps(self.network.steps, len(names), self.scenario.output.csv_rows)
        writers: dict[str, Callable[..., None]] = {
            "estimates.csv": partial(files.write_estimates, steps=steps),
            "forecast.csv": partial(files.write_forecast, steps=steps),
            "vectors.geojson": partial(files.write_vectors, latest_ok=scorer.latest_ok),
            "readings.csv": files.write_tracks if self.world.moving else files.write_readings,
            "stations.csv": files.write_stations,
        }
        faults = faulty_sensors(scorer, names)
        return Outcome(
            dataset=result,
            sentences=describe_motion(scorer, self.lead),
            scores=scorer.scores,
            facts={"range": self.network.range, "motion": scorer.motion, "faulty_sensors": faults},
            files={name: partial(writers[name], result=result) for name in self.file_names},
            figures=partial(self._figures, result, scorer),
            tables=fault_tables(faults),
            notes=notes,
        )

    def _figures(self, result: xr.Dataset, scorer: Scorer) -> tuple[list[Map], list[Chart]]:
        backdrop = None if isinstance(self.world.field, RecordedField) else self._backdrop
        maps, charts = motion_figures(result, self._links, backdrop)
        maps[0] = draw_relays(maps[0], self.network)
        return maps, [*charts, *([forecast_chart(scorer, self.lead)] if self.lead else [])]

    def node_states(self, tables: Mapping[str, Table]) -> Table:
        rows = tables.get("motion")
        return {**rows, "status": STATUS_WORDS[rows["status"]]} if rows else {}

    def _links(self, step: int) -> Ints:
        world = self.world
        return links_within(world.positions(step), world.range) if world.moving else self._first_links

    def _backdrop(self, step: int, x: Floats, y: Floats) -> Floats:
        points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        return self.world.field.values(step, points).reshape(len(y), len(x))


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
                RelayedSettings(name_of(population.agent), population.settings, sensors),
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
