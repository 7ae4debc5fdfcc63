"""The public names of driftmesh. With `driftmesh.extend`, they are all that later releases promise to keep.

Each is imported when it is first used, because a Pi that runs a plug-in has this file but not pandas or Ray.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from nodeagent.errors import InputError, RunError

if TYPE_CHECKING:
    from driftmesh.api import run
    from driftmesh.jobs.flow.api import estimate_flow
    from driftmesh.jobs.map.api import map_field
    from driftmesh.jobs.motion.api import estimate_motion, nowcast
    from driftmesh.jobs.track.api import track_objects
    from driftmesh.output.pysteps import to_pysteps
    from driftmesh.stream.api import Stream

__all__ = [
    "InputError",
    "RunError",
    "Stream",
    "estimate_flow",
    "estimate_motion",
    "map_field",
    "nowcast",
    "run",
    "to_pysteps",
    "track_objects",
]
_MODULES = {
    "Stream": "driftmesh.stream.api",
    "estimate_flow": "driftmesh.jobs.flow.api",
    "estimate_motion": "driftmesh.jobs.motion.api",
    "map_field": "driftmesh.jobs.map.api",
    "nowcast": "driftmesh.jobs.motion.api",
    "run": "driftmesh.api",
    "to_pysteps": "driftmesh.output.pysteps",
    "track_objects": "driftmesh.jobs.track.api",
}

if not TYPE_CHECKING:  # A type checker would otherwise accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'driftmesh' has no attribute {name!r}")
        return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
