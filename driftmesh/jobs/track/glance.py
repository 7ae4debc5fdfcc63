"""What a live view shows of a track job: each node's latest object, and one node's lines."""

from collections.abc import Mapping

import numpy as np

from driftmesh.jobs.track.words import STATUS_WORDS
from driftmesh.report.figures import Map, Points, Segments
from nodeagent.arrays import Table, take
from nodeagent.track.frames import across
from nodeagent.track.status import Status


def latest_objects(tables: Mapping[str, Table]) -> Table:
    if not (rows := tables.get("tracks")):
        return {}
    rows = take(rows, np.diff(rows["node"], append=-1) != 0)
    real = {name: np.where(rows["status"] == Status.OK, rows[name], np.nan) for name in "uv"}
    return {"node": rows["node"], "status": STATUS_WORDS[rows["status"]], **real}


def latest_track(tables: Mapping[str, Table], names: tuple[str, ...]) -> Map | None:
    """Across the lines. It is a map of its own, since the nodes of real tripwires have no known places."""
    lines, tracks = tables.get("lines"), tables.get("tracks")
    if not (lines and tracks and len(good := np.flatnonzero(tracks["status"] == Status.OK))):
        return None
    x, y, u, v = (tracks[name][good[-1]] for name in "xyuv")
    normals = np.column_stack([np.cos(lines["angle"]), np.sin(lines["angle"])])
    with np.errstate(all="ignore"):  # A line may be unknown, or lie along the track.
        seconds = (lines["offset"] - normals @ [x, y]) / (normals @ [u, v])
        crossings = [x, y] + seconds[:, None] * [u, v]
    met = np.flatnonzero(np.isfinite(crossings).all(axis=1))
    met = met[np.argsort(seconds[met])]
    if not len(met) or not (size := np.ptp(crossings[met], axis=0).max()) > 1e-9 * abs(crossings[met]).max():
        return None
    places, along = crossings[met], size * across(normals[met])
    middle, half = (places[0] + places[-1]) / 2, np.maximum(np.ptp(places, axis=0) / 2 + size / 10, size / 4)
    (left, bottom), (right, top) = middle - half, middle + half
    layers = [
        Segments("lines", np.stack([places - along, places + along], axis=1).reshape(-1, 2), style="solid"),
        Segments("track", places[[0, -1]], style="dashed"),
    ]
    points = Points("crossings", places, [names[sensor] for sensor in lines["sensor"][met]])
    return Map("The latest track", (left, right, bottom, top), "m", [*layers, points])
