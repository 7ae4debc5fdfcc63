"""The motion job's result as a CF dataset over (time, node)."""

from typing import Any

import numpy as np
import xarray as xr

from cluster.history import History
from cluster.jobs.motion.setting import Setting
from cluster.network import Network
from fieldserver.motion.world import SensorWorld
from nodeagent.arrays import Array
from nodeagent.motion.estimate import Status

STATUS_WORDS = np.array([status.name.lower() for status in Status])
_ESTIMATED = ("u", "v", "var_u", "cov_uv", "var_v")
# CF has no standard name for the motion of a pattern, and it is not the wind.
_DESCRIPTIONS = {
    "u": ("field motion towards +x (east)", "m s-1"),
    "v": ("field motion towards +y (north)", "m s-1"),
    "var_u": ("variance of u", "m2 s-2"),
    "cov_uv": ("covariance of u and v", "m2 s-2"),
    "var_v": ("variance of v", "m2 s-2"),
    "speed": ("speed of field motion", "m s-1"),
    "bearing": ("direction the field moves towards, clockwise from north", "degree"),
    "status": ("ok, or why the motion is not known", None),
    "reading": ("the node's own reading", None),
    "u_true": ("true or reference motion towards +x", "m s-1"),
    "v_true": ("true or reference motion towards +y", "m s-1"),
}


def bearing_of(u: Any, v: Any) -> Any:
    """Degrees clockwise from north, in [0, 360), towards which (u, v) points."""
    return (np.degrees(np.arctan2(u, v)) + 360) % 360


def motion_dataset(network: Network, world: SensorWorld, setting: Setting, history: History) -> xr.Dataset:
    blanks: dict[str, np.generic] = {
        **dict.fromkeys(_ESTIMATED, np.float64("nan")),
        "status": np.uint8(Status.DOWN),
    }
    grids = {
        name: grid[:, : len(setting.sites.names)] for name, grid in history.grids("motion", blanks).items()
    }
    steps = range(network.steps)
    grids |= {
        "speed": np.hypot(grids["u"], grids["v"]),
        "bearing": bearing_of(grids["u"], grids["v"]),
        "status": STATUS_WORDS[grids["status"]],
        "reading": np.array([world.readings(step) for step in steps]),
    }
    if world.field.motion(0, world.positions(0)) is not None:
        truth = np.array([world.field.motion(step, world.positions(step)) for step in steps])
        grids |= {"u_true": truth[..., 0], "v_true": truth[..., 1]}
    variables = {}
    for name, grid in grids.items():
        meaning, units = _DESCRIPTIONS[name]
        units = setting.units if name == "reading" else units
        variables[name] = (
            ("time", "node"),
            grid,
            {"long_name": meaning} | ({"units": units} if units else {}),
        )
    attributes: dict[str, Any] = {"step_seconds": network.step_seconds, "range": network.range}
    if setting.sites.projection:
        attributes["crs"] = setting.sites.projection.crs
    return xr.Dataset(variables, _coordinates(network.times, setting), attributes)


def _coordinates(times: Array, setting: Setting) -> dict[str, Any]:
    sites = setting.sites
    axes = ("time", "node")[3 - sites.places.ndim :]
    coordinates: dict[str, Any] = {
        "time": ("time", times, {"standard_name": "time"}),
        "node": ("node", np.array(sites.names), {"long_name": "node name"}),
        "x": (axes, sites.places[..., 0], {"standard_name": "projection_x_coordinate", "units": "m"}),
        "y": (axes, sites.places[..., 1], {"standard_name": "projection_y_coordinate", "units": "m"}),
    }
    if sites.projection:
        lon, lat = (part.reshape(sites.places.shape[:-1]) for part in sites.projection.inverse(sites.places))
        coordinates["lon"] = (axes, lon, {"standard_name": "longitude", "units": "degrees_east"})
        coordinates["lat"] = (axes, lat, {"standard_name": "latitude", "units": "degrees_north"})
    return coordinates
