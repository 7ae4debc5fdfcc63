"""The motion job, from scenario to outcome."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from cluster.history import History
from cluster.jobs.base import Job, Method, Outcome, choose_method
from cluster.jobs.motion import files
from cluster.jobs.motion.dataset import STATUS_WORDS, motion_dataset
from cluster.jobs.motion.scenario import MotionScenario, NetworkSection
from cluster.jobs.motion.scores import final_motion, motion_scores, motion_words
from cluster.jobs.motion.setting import build_setting
from cluster.loading import Draft
from cluster.network import Crew, Network
from cluster.report.motion import motion_figures
from fieldserver.layouts import connecting_range, count_islands, links_within
from fieldserver.motion.world import RecordedField, SensorWorld
from nodeagent.arrays import Floats, Ints, Table
from nodeagent.motion.gradient import GradientAgent, GradientSettings

METHODS = {"gradient": Method(GradientAgent, GradientSettings)}
"""The first is the default."""


class MotionJob(Job):
    scenario: MotionScenario

    def __init__(self, draft: Draft) -> None:
        self.scenario = scenario = draft.check(MotionScenario, draft.keys)
        method = choose_method(draft, scenario.estimator, METHODS)
        self.setting = setting = build_setting(draft, scenario)
        self.notes = list(setting.notes)
        sites, positions = setting.sites, setting.sites.first_places
        reach = scenario.network.range or connecting_range(positions)
        if scenario.network.range is None:
            self.notes.append(
                f"Chose a range of {reach:g} m, which connects the network. Set it with --range."
            )
        self.world = SensorWorld(
            setting.field, sites.places, reach, setting.step_seconds, setting.noise, scenario.seed
        )
        self.network = Network(
            world=self.world,
            crews=(Crew(method.agent, method.settings, np.arange(len(positions))),),
            names=sites.names,
            positions=positions,
            range=reach,
            links=links_within(self.world.positions(0), reach),
            steps=setting.steps,
            step_seconds=setting.step_seconds,
            start=setting.start,
            seed=scenario.seed,
            moving=self.world.moving,
        )
        if not self.world.moving and (islands := count_islands(len(positions), self.network.links)) > 1:
            self.notes.append(f"At a range of {reach:g} m the network falls into {islands:,} separate parts.")
        unused = NetworkSection.model_fields.keys() - sites.keys - {"range"}
        for key in sorted(unused & scenario.network.model_fields_set):
            self.notes.append(f"network.{key} does not apply to this layout.")
        self.resolved = scenario.model_dump(mode="json", exclude_none=True, exclude={"network": unused})
        self.resolved |= {"steps": setting.steps, "estimator": method.keys}
        self.resolved["network"]["range"] = reach
        self._writers = {"estimates.csv": files.write_estimates, "vectors.geojson": files.write_vectors}
        if sites.projection is None:
            del self._writers["vectors.geojson"]  # GeoJSON is in degrees, and these places have none.
        if scenario.output.inputs or draft.data:
            self._save_inputs(redirect=bool(draft.data))
        self.file_names = tuple(self._writers)

    def _save_inputs(self, redirect: bool) -> None:
        """Data given in memory is saved too, so that the resolved scenario can repeat the run."""
        self._writers["readings.csv"] = files.write_tracks if self.world.moving else files.write_readings
        if not self.world.moving:
            self._writers["stations.csv"] = files.write_stations
        if redirect:
            self.resolved["field"] = {"kind": "readings", "file": "readings.csv"}
            stations = {} if self.world.moving else {"stations": "stations.csv"}
            self.resolved["network"] = {"range": self.network.range, **stations}

    def conclude(self, history: History) -> Outcome:
        result = motion_dataset(self.network, self.world, self.setting, history)
        motion, scores = final_motion(result), motion_scores(result)
        backdrop = None if isinstance(self.world.field, RecordedField) else self._backdrop
        return Outcome(
            dataset=result,
            words=motion_words(result, motion, scores),
            scores=scores,
            facts={"range": self.network.range, "motion": motion},
            files={name: partial(writer, result=result) for name, writer in self._writers.items()},
            figures=partial(motion_figures, result, self._links, backdrop),
        )

    def glance(self, tables: Mapping[str, Table]) -> Table:
        rows = tables.get("motion")
        return {**rows, "status": STATUS_WORDS[rows["status"]]} if rows else {}

    def _links(self, step: int) -> Ints:
        world = self.world
        return links_within(world.positions(step), world.range) if world.moving else self.network.links

    def _backdrop(self, step: int, x: Floats, y: Floats) -> Floats:
        points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        return self.world.field.values(step, points).reshape(len(y), len(x))
