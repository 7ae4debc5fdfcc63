"""The jobs a network can do. Each turns a scenario into a network, and a finished run into results."""

JOBS = {
    "flow": "cluster.jobs.flow.job:FlowJob",
    "motion": "cluster.jobs.motion.job:MotionJob",
    "map": "cluster.jobs.map.job:MapJob",
    "track": "cluster.jobs.track.job:TrackJob",
}
"""Each job's class, imported only when it is wanted."""
