"""Hands a motion result to pysteps."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fieldserver.projection import Projection
from nodeagent.arrays import Floats
from nodeagent.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_NEAREST_NODES = 8


def to_pysteps(
    result: "xr.Dataset",
    x: ArrayLike,
    y: ArrayLike,
    frame_seconds: float,
    *,
    time: Any = None,
    crs: str | None = None,
) -> Floats:
    """The motion as pysteps takes it: (2, rows, columns), in pixels per frame along columns and rows.

    `x` and `y` are the metres of each column's and row's centre, in the order of the image's array; a
    descending `y` is pysteps' `yorigin="upper"`. They are in the result's coordinates, or in the
    projection `crs` if the stations were given in degrees. `frame_seconds` is the time between images.
    The estimates are the last ones at or before `time`, by default the last of all.
    """
    columns, rows = np.asarray(x, float), np.asarray(y, float)
    for name, axis in (("x", columns), ("y", rows)):
        if axis.ndim != 1 or len(axis) < 2 or abs(np.sign(np.diff(axis)).sum()) != len(axis) - 1:
            raise InputError(f"{name} must be one row of at least two pixel centres, rising or falling.")
    if not frame_seconds > 0:
        raise InputError(f"frame_seconds must be above 0, not {frame_seconds}.")
    past = result.sel(time=slice(None, time))
    if not past.sizes["time"]:
        raise InputError(f"the result begins after {time}.")
    velocity = _between_nodes(past.isel(time=-1), np.stack(np.meshgrid(columns, rows), axis=-1), crs)
    pixel_sizes = np.stack(np.meshgrid(np.gradient(columns), np.gradient(rows)))
    motion: Floats = np.moveaxis(velocity, -1, 0) / pixel_sizes
    return motion * frame_seconds


def _between_nodes(now: "xr.Dataset", pixels: Floats, crs: str | None) -> Floats:
    """The nearest `ok` nodes' velocities, weighted by inverse variance and inverse squared distance."""
    from scipy.spatial import KDTree

    known = now.isel(node=now["status"].values == "ok")
    if not known.sizes["node"]:
        raise InputError(f"no node knows the motion at {now['time'].values}. Choose another time.")
    places, velocity = (np.column_stack([known[name] for name in names]) for names in ("xy", "uv"))
    if crs is not None:
        if "crs" not in now.attrs:
            raise InputError("crs needs stations in degrees. Leave it out, and give x and y in their metres.")
        # Moving both ends of each vector allows for the turn and stretch between the projections.
        ends = (Projection(now.attrs["crs"]).inverse(points) for points in (places, places + velocity))
        places, tips = (Projection(crs).forward(*degrees) for degrees in ends)
        velocity = tips - places
    distance, node = KDTree(places).query(pixels, k=list(range(1, min(_NEAREST_NODES, len(places)) + 1)))
    variance = (known["var_u"] + known["var_v"]).values
    weight = 1 / (variance[node] * (distance**2 + np.max(distance, axis=-1).min() ** 2 + 1e-9))
    blended: Floats = (weight[..., None] * velocity[node]).sum(axis=-2) / weight.sum(axis=-1, keepdims=True)
    return blended
