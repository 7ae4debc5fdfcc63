"""Checks every setting of a grid as a run would, and turns it into trials."""

import hashlib
import json
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import cache

import tomli_w

from driftmesh.jobs.base import Job
from driftmesh.jobs.catalogue import prepare
from driftmesh.scenario.draft import Draft
from driftmesh.sweep.grid import Grid, Setting, setting_words
from driftmesh.sweep.inputs import digest_of, files_of, sources_of
from driftmesh.sweep.trial import COSTS, Trial
from nodeagent.errors import InputError

_LAST_SEED = 2**63 - 1


@dataclass(frozen=True)
class Plan:
    name: str
    job: str
    grid: Grid
    trials: dict[Setting, list[Trial]]
    """In the grid's order, with one for each seed."""
    meanings: dict[str, str]
    """Of the scores that are plotted and can be bounded."""
    notes: list[str]

    def seed_by_seed(self) -> Iterator[tuple[Setting, Trial]]:
        """In this order an interrupted sweep already covers the whole grid."""
        for number in range(self.grid.seeds):
            yield from ((setting, trials[number]) for setting, trials in self.trials.items())


def make_plan(base: Draft, grid: Grid, on_setting: Callable[[int, Job], None]) -> Plan:
    """`on_setting` is given the number of settings checked, and the job of the last."""
    trials: dict[Setting, list[Trial]] = {}
    notes: dict[str, None] = {}
    digest = cache(digest_of)
    # Each value is met early, so that a wrong one is refused before the whole grid has been read.
    for setting in sorted(grid.settings, key=lambda indices: sum(map(bool, indices))):
        draft, job = _checked(base, grid, setting)
        on_setting(len(trials) + 1, job)
        notes |= dict.fromkeys(job.notes)
        sources = sources_of(job.scenario.model_dump())
        files, scenario = tuple(files_of(sources)), tomli_w.dumps(draft.keys)
        draft.override({**sources, "seed": 0})
        decisive = json.dumps([draft.keys, list(map(digest, files))], sort_keys=True, default=str)
        trials[setting] = [
            Trial(scenario, sources, files, seed, hashlib.sha256(f"{seed} {decisive}".encode()).hexdigest())
            for seed in range(job.scenario.seed, job.scenario.seed + grid.seeds)
        ]
    meanings = {**job.score_meanings, **COSTS}
    return Plan(base.name, job.scenario.job, grid, dict(sorted(trials.items())), meanings, list(notes))


def _checked(base: Draft, grid: Grid, setting: Setting) -> tuple[Draft, Job]:
    draft, values = deepcopy(base), grid.values(setting)
    try:
        draft.override(deepcopy(values))
        job = prepare(draft)
    except InputError as error:
        raise InputError(f"with {setting_words(values)}: {error}" if values else str(error)) from error
    if job.sensed:
        raise draft.error("field.kind", "real sensors cannot be replayed. Sweep a recording of them.")
    if job.scenario.runtime.clock == "live":
        raise draft.error("runtime.clock", 'a sweep replays. Set it to "replay".')
    if job.scenario.seed + grid.seeds - 1 > _LAST_SEED:
        raise draft.error("seed", f"the last of the seeds would be over {_LAST_SEED}. Start lower.")
    return draft, job
