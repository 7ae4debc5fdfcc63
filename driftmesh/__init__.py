"""The public names of driftmesh. The packages behind them are internal, and may change."""

from cluster.api import run
from cluster.jobs.flow.entry import estimate_flow
from cluster.jobs.map.entry import map_field
from cluster.jobs.motion.entry import estimate_motion
from cluster.jobs.track.entry import track_objects
from cluster.nowcast import to_pysteps
from nodeagent.errors import InputError, RunError

__all__ = [
    "InputError",
    "RunError",
    "estimate_flow",
    "estimate_motion",
    "map_field",
    "run",
    "to_pysteps",
    "track_objects",
]
