"""The track job's result as a CF dataset over `object` and `sensor`."""

from typing import Any

import numpy as np
import xarray as xr

from cluster.network import as_times
from driftmesh.jobs.track.inputs import Inputs
from driftmesh.jobs.track.results.views import View
from driftmesh.jobs.track.summary import STATUS_WORDS
from nodeagent.arrays import Floats, Table
from nodeagent.track.frames import across, eastward
from nodeagent.track.geometry import known, points
from nodeagent.track.status import Status

_REAL_ONLY = ("speed", "sigma_speed", "bearing", "line_bearing", "sigma_line_bearing")
_OBJECTS = {
    "time": ("the middle of the object's crossings", None),
    "x": ("position at `time`", "m"),
    "y": ("position at `time`", "m"),
    "u": ("velocity towards +x", "m s-1"),
    "v": ("velocity towards +y", "m s-1"),
    "status": ("ok, or why the track is not to be trusted", None),
    "sigma_x": ("standard error of x", "m"),
    "sigma_y": ("standard error of y", "m"),
    "sigma_u": ("standard error of u", "m s-1"),
    "sigma_v": ("standard error of v", "m s-1"),
    "speed": ("speed", "m s-1"),
    "sigma_speed": ("standard error of speed", "m s-1"),
    "bearing": ("direction the object moves towards, clockwise from +y", "degree"),
    "crossings": ("sensors that saw the object", None),
    "used": ("crossings that the track was fitted to", None),
    "spread": ("RMS distance of all nodes' positions from this one", "m"),
    "lat": ("latitude at `time`", "degrees_north"),
    "lon": ("longitude at `time`", "degrees_east"),
}
_SENSORS = {
    "line_x": ("a point of the line, amid its crossings", "m"),
    "line_y": ("a point of the line, amid its crossings", "m"),
    "line_bearing": ("direction of the line, clockwise from +y, from 0 to 180", "degree"),
    "line_status": ("ok, or why the line is not to be trusted", None),
    "sigma_line_offset": ("standard error across the line at that point", "m"),
    "sigma_line_bearing": ("standard error of line_bearing", "degree"),
    "line_dx": ("from that point to the +x end of the stretch that objects crossed", "m"),
    "line_dy": ("from that point to the +x end of the stretch that objects crossed", "m"),
    "line_crossings": ("objects that the sensor saw", None),
    "line_rejected": ("crossings set aside as false", None),
    "awake": ("share of the time that the sensor was awake", "1"),
    "sentinel": ("1 if the sensor kept watch at the end", None),
}
OBJECT_NAMES, SENSOR_NAMES = tuple(_OBJECTS), tuple(_SENSORS)


def _object_columns(inputs: Inputs, view: View) -> Table:
    tracks, start = view.tracks, inputs.log.start
    # Whole microseconds survive every file format, and positions are moved to match.
    time = as_times(start, np.where(tracks["crossings"], tracks["time"], np.nan))
    time = (time + np.timedelta64(500, "ns")).astype("datetime64[us]").astype("datetime64[ns]")
    x, y, u, v = tracks["track"].T
    later, speed = inputs.log.seconds(time) - tracks["time"], np.hypot(u, v)
    heading = tracks["track"][:, 2:] / np.maximum(speed, 1e-300)[:, None]
    variances = np.einsum("npp->pn", tracks["covariance"])
    along = np.einsum("np,npq,nq->n", heading, tracks["covariance"][:, 2:, 2:], heading)
    columns = {"time": time, "x": x + u * later, "y": y + v * later, "u": u, "v": v, "speed": speed}
    columns |= {f"sigma_{name}": np.sqrt(abs(part)) for name, part in zip("xyuv", variances, strict=True)}
    columns |= {"sigma_speed": np.sqrt(abs(along)), "bearing": np.degrees(np.arctan2(u, v)) % 360}
    if inputs.anchors.projection and view.calibration.status == Status.OK:
        places = np.column_stack([columns["x"], columns["y"]])
        columns["lon"], columns["lat"] = inputs.anchors.projection.inverse(places)
    return (
        columns | {"status": STATUS_WORDS[tracks["status"]]} | {k: tracks[k] for k in ("crossings", "used")}
    )


def _sensor_columns(view: View) -> Table:
    calibration, tracks, seen = view.calibration, view.tracks, np.isfinite(view.grouped.seconds)
    found = known(calibration.lines) & calibration.usable
    angle, offset = np.where(found, calibration.lines.T, np.nan)
    normal = np.column_stack([np.cos(angle), np.sin(angle)])
    direction, kept = across(normal), tracks["kept"] & view.good[:, None]
    places = np.stack(points(tracks["track"], view.grouped.seconds - tracks["time"][:, None]), axis=-1)
    along = ((places - calibration.origin) * direction).sum(axis=-1)
    low, high = np.zeros((2, len(angle)))
    for sensor in np.flatnonzero(kept.any(axis=0)):
        low[sensor], high[sensor] = np.quantile(along[kept[:, sensor], sensor], [0, 1])
    middle = (low + high) / 2
    x, y = (calibration.origin + normal * offset[:, None] + direction * middle[:, None]).T
    east, north = eastward(direction).T
    blocks = np.einsum("ipiq->ipq", calibration.covariance.reshape(len(angle), 2, -1, 2))
    sideways = np.column_stack([-middle, np.ones(len(angle))])
    sigma = np.sqrt(abs(np.einsum("ip,ipq,iq->i", sideways, blocks, sideways)))
    return {
        "line_x": x,
        "line_y": y,
        "line_dx": east * (high - middle),
        "line_dy": north * (high - middle),
        "line_bearing": np.degrees(np.arctan2(abs(east), north)),
        "line_status": STATUS_WORDS[
            np.where(found | (not calibration.usable), calibration.status, Status.TOO_FEW)
        ],
        "sigma_line_offset": np.where(found, sigma, np.nan),
        "sigma_line_bearing": np.where(found, np.degrees(calibration.line_errors[:, 0]), np.nan),
        "line_crossings": seen.sum(axis=0),
        "line_rejected": (seen & found & ~kept & view.good[:, None]).sum(axis=0),
        "sentinel": view.sentinels.astype(np.int8),
    }


def track_dataset(inputs: Inputs, view: View, node: int, spread: Floats, awake: Floats) -> xr.Dataset:
    calibration, log = view.calibration, inputs.log
    anchored = calibration.status == Status.OK
    columns = _object_columns(inputs, view) | _sensor_columns(view) | {"spread": spread, "awake": awake}
    variables: dict[str, Any] = {}
    for axis, described in (("object", _OBJECTS), ("sensor", _SENSORS)):
        for name, (meaning, units) in described.items():
            if name in columns and (anchored or name not in _REAL_ONLY):
                units = units if anchored else {"m": "1", "m s-1": "s-1"}.get(units or "", units)
                variables[name] = (
                    axis,
                    columns[name],
                    {"long_name": meaning} | ({"units": units} if units else {}),
                )
    since = view.grouped.seconds - log.seconds(columns["time"])[:, None]
    variables["crossing"] = (
        ("object", "sensor"),
        since,
        {"long_name": "seconds from `time` to the crossing"},
    )
    kept = view.tracks["kept"].astype(np.int8)
    variables["kept"] = (
        ("object", "sensor"),
        kept,
        {"long_name": "1 if the track was fitted to the crossing"},
    )
    objects = log.objects or [str(number + 1) for number in range(len(spread))]
    coordinates = {
        "object": ("object", np.array(objects, str), {"long_name": "object name"}),
        "sensor": ("sensor", np.array(log.sensors), {"long_name": "sensor name"}),
    }
    attributes: dict[str, Any] = {
        "calibration": str(STATUS_WORDS[calibration.status]),
        "frame": "metres" if anchored else "arbitrary: known only up to an affine map",
        "node": log.sensors[node],
        "noise": float(calibration.noise) if calibration.usable else np.nan,
    }
    if inputs.anchors.projection and anchored:
        attributes["crs"] = inputs.anchors.projection.crs
    return xr.Dataset(variables, coordinates, attributes)
