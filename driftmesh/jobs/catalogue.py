"""Finds the job that a scenario names, and builds it."""

from cluster.faults import fault_plan
from driftmesh.jobs.base import Job
from driftmesh.scenario.draft import Draft
from nodeagent.blueprint import load_class
from nodeagent.errors import suggest

JOBS = {
    "flow": "driftmesh.jobs.flow.job:FlowJob",
    "motion": "driftmesh.jobs.motion.job:MotionJob",
    "map": "driftmesh.jobs.map.job:MapJob",
    "track": "driftmesh.jobs.track.job:TrackJob",
}
"""Each job's class, imported only when it is wanted."""


def prepare(draft: Draft) -> Job:
    name = str(draft.keys.get("job", "motion"))
    if name not in JOBS:
        raise draft.error("job", f"there is no job '{name}'. {suggest(name, JOBS)}")
    job: Job = load_class(JOBS[name])(draft)
    fault_plan(job.scenario.links, job.network.names, job.network.seed)  # Finds misspelt nodes early.
    return job
