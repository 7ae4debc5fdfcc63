"""The map job, from scenario to outcome."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cluster.history import History
from cluster.jobs.base import Choice, Job, Method, Outcome, choose_method
from cluster.jobs.map import files
from cluster.jobs.map.dataset import Canvas, map_dataset, surfacings
from cluster.jobs.map.figures import Figures
from cluster.jobs.map.glance import LevelView
from cluster.jobs.map.recorded import recorded_setting
from cluster.jobs.map.scenario import MapScenario, SamplesSection
from cluster.jobs.map.scores import SCORE_MEANINGS, contact_facts, left_out_notes, map_scores, map_words
from cluster.jobs.map.simulated import simulated_setting
from cluster.loading import Draft
from cluster.network import Network, Population
from cluster.relays import relay_names
from cluster.report.page import Map, TextTable
from fieldserver.map.fleet import RecordedFleet
from nodeagent.arrays import Table
from nodeagent.map.consensus_agent import ConsensusAgent, ConsensusOrders, ConsensusSettings
from nodeagent.map.mission import Mission
from nodeagent.map.record_agent import RecordsAgent, RecordsOrders, RecordsSettings
from relay.consensus import ConsensusRelay
from relay.records import RecordsRelay

METHODS = {
    "records": Method(RecordsAgent, RecordsSettings),
    "consensus": Method(ConsensusAgent, ConsensusSettings),
}
"""The first is the default."""
SATELLITE_BANDWIDTH = 2400.0
"""Bit/s, at which air time is reckoned unless `links.bandwidth` is set."""
_REPORTS_PER_MAP = 7
_PRESENTERS = 3
_SIMULATED_ONLY = {"nodes", "wave_gliders", "pitch"}


class MapJob(Job):
    scenario: MapScenario
    score_meanings = SCORE_MEANINGS

    def __init__(self, draft: Draft) -> None:
        self.scenario = scenario = draft.check(MapScenario, draft.keys)
        method = choose_method(draft, scenario.estimator, METHODS)
        if isinstance(scenario.field, SamplesSection):
            self.setting = recorded_setting(draft, scenario, scenario.field, method.name)
        else:
            self.setting = simulated_setting(draft, scenario, scenario.field, method.name)
        setting, fleet = self.setting, self.setting.fleet
        self.notes = list(setting.notes)
        method = self._with_fitted(method)
        satellite = scenario.relays.satellite
        names = setting.vehicles + relay_names(len(fleet.relays) - satellite, setting.vehicles, satellite)
        self.network = Network(
            world=fleet,
            populations=self._populations(method, self._mission(len(names))),
            names=names,
            positions=np.concatenate([fleet.starts, fleet.relays]),
            range=scenario.relays.range or np.inf,
            links=fleet.links(np.zeros(0, np.int64)),
            steps=setting.steps,
            step_seconds=fleet.dives.step_seconds,
            start=setting.start,
            seed=scenario.seed,
            moving=True,
        )
        self._view = LevelView(self.canvas, len(names))
        self.legend = self._view.legend
        self._resolve(draft, method)

    def _with_fitted(self, method: Choice) -> Choice:
        given = self.scenario.estimator.model_extra or {}
        if not (fitted := {key: value for key, value in self.setting.fitted.items() if key not in given}):
            return method
        chosen = ", ".join(
            f"{key} = {list(value) if key == 'length' else value}" for key, value in fitted.items()
        )
        self.notes.append(f"Fitted to the samples: {chosen}. Change one with --set estimator.KEY=VALUE.")
        return replace(method, settings=replace(method.settings, **fitted))

    def _mission(self, nodes: int) -> Mission:
        setting, output, dives = self.setting, self.scenario.output, self.setting.fleet.dives
        vehicles = len(setting.vehicles)
        report_every = -(-setting.steps // (output.maps * _REPORTS_PER_MAP))
        return Mission(
            volume=setting.volume,
            relays=tuple(range(vehicles, nodes)),
            satellite=nodes - 1 if self.scenario.relays.satellite else None,
            relay_range=self.scenario.relays.range,
            dive=dives.seconds,
            leg=float(np.clip(setting.speed * dives.longest, 1e-3, setting.volume.sides.min() / 3)),
            climate=setting.climate,
            grid=(*output.grid[:2], 1 if setting.volume.flat else output.grid[2]),
            report_every=report_every,
            map_every=report_every * -(-setting.steps // (output.maps * report_every)),
            report_at=setting.steps - 1,
            presenters=(*range(vehicles, nodes), *range(vehicles))[:_PRESENTERS],
        )

    def _populations(self, method: Choice, mission: Mission) -> tuple[Population, ...]:
        orders: RecordsOrders | ConsensusOrders
        relays = np.array(mission.relays, np.int64)
        if isinstance(method.settings, RecordsSettings):
            orders = RecordsOrders(mission, method.settings)
            basis = method.settings.prior(mission.volume).basis
            relay_population = Population(RecordsRelay, orders, relays)
        else:
            orders = ConsensusOrders(mission, method.settings)
            basis = method.settings.functions(mission.volume)
            relay_population = Population(ConsensusRelay, orders, relays)
        self.canvas = Canvas(self.setting, mission, basis)
        vehicle_population = Population(method.agent, orders, np.arange(len(self.setting.vehicles)))
        return (vehicle_population, relay_population) if len(relays) else (vehicle_population,)

    def _resolve(self, draft: Draft, method: Choice) -> None:
        scenario, dives = self.scenario, self.setting.fleet.dives
        unused = _SIMULATED_ONLY if isinstance(scenario.field, SamplesSection) else set()
        for key in sorted(unused & scenario.network.model_fields_set):
            self.notes.append(f"network.{key} does not apply to recorded samples.")
        keys: dict[str, Any] = scenario.model_dump(
            mode="json", exclude_none=True, exclude={"network": unused}
        )
        keys |= {"steps": self.setting.steps, "estimator": method.keys}
        keys["network"] |= {"dive": dives.seconds, "dive_spread": dives.spread}
        keys["network"]["speed"] = float(np.clip(self.setting.speed, 0.001, 10))
        keys["field"]["step"] = dives.step_seconds
        keys["relays"]["count"] = len(self.setting.fleet.relays) - scenario.relays.satellite
        if draft.data:  # Data given in memory is saved, so that the resolved scenario can repeat the run.
            kept = {
                key: keys["field"][key] for key in ("kind", "step", "land", "valid") if key in keys["field"]
            }
            keys["field"] = {**kept, "file": "samples.csv"}
        self.resolved = keys
        self.file_names = (
            "waypoints.csv",
            "surfacings.csv",
            *["samples.csv"] * bool(scenario.output.inputs or draft.data),
        )

    def conclude(self, history: History) -> Outcome:
        setting, network, fleet = self.setting, self.network, self.setting.fleet
        bandwidth = self.scenario.links.bandwidth or SATELLITE_BANDWIDTH
        rows = surfacings(history)
        waypoints = files.waypoint_table(setting, network, rows)
        contacts = files.surfacing_table(setting, network, rows, bandwidth)
        result = _with_waypoints(map_dataset(network, self.canvas, history), waypoints)
        counts = setting.counts or {
            name: int(column.sum()) for name, column in history.table("counts").items() if name != "step"
        }
        scores, facts = map_scores(result, len(setting.vehicles)), contact_facts(contacts, bandwidth)
        samples = (
            [fleet.samples] if isinstance(fleet, RecordedFleet) else (t for _, t in history.tables("samples"))
        )
        writers = {
            "waypoints.csv": partial(files.write_table, table=waypoints),
            "surfacings.csv": partial(files.write_table, table=contacts),
            "samples.csv": partial(files.write_samples, setting=setting, parts=samples),
        }
        notes = left_out_notes(counts)
        if self.canvas.mission.relays and facts["surfacings"] and not facts["contacts"]:
            notes.append("No exchange with a relay was completed, so the relays' map is only the prior.")
        tracks = np.full((network.steps, len(setting.vehicles), 2), np.nan)
        for step, track in history.tables("track"):
            tracks[step] = track["place"]
        return Outcome(
            dataset=result,
            words=map_words(result, scores, facts),
            scores=scores,
            facts={"samples": counts, "contacts": facts},
            files={name: writers[name] for name in self.file_names},
            figures=Figures(result, network, tracks, rows, bandwidth),
            tables=[
                TextTable(
                    "Suggested next waypoints", waypoints.columns.tolist(), waypoints.to_numpy().tolist()
                )
            ],
            notes=notes,
        )

    def glance(self, tables: Mapping[str, Table]) -> Table:
        return self._view.glance(tables)

    def sketch(self, tables: Mapping[str, Table]) -> Map | None:
        return self._view.sketch(tables)


def _with_waypoints(result: xr.Dataset, waypoints: pd.DataFrame) -> xr.Dataset:
    """Over `node`, and NaN for relays and for vehicles that never surfaced."""
    by_node = waypoints.set_index("vehicle").reindex(result["node"].values)
    units = {"x": "m", "y": "m", "lon": "degrees_east", "lat": "degrees_north", "heading": "degree"}
    for name in [name for name in units if name in by_node]:
        about = {"long_name": f"{name} of the suggested next waypoint", "units": units[name]}
        result[f"waypoint_{name}"] = ("node", by_node[name].to_numpy(np.float64), about)
    return result
