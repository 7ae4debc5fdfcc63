"""The track job's CSV files."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cluster.network import as_times
from driftmesh.jobs.track.inputs import Inputs
from driftmesh.jobs.track.results import OBJECT_NAMES, SENSOR_NAMES
from driftmesh.output.formats import as_text, iso_times, write_csv
from nodeagent.arrays import Array, Floats


def _stamps(times: Array) -> Array:
    text = np.full(len(times), "", object)
    text[~np.isnat(times)] = iso_times(times[~np.isnat(times)])
    return text


def write_tracks(path: Path, result: xr.Dataset) -> None:
    columns = {name: result[name].values for name in OBJECT_NAMES if name in result}
    columns = {"object": as_text(result["object"].values)} | columns | {"time": _stamps(columns["time"])}
    write_csv(path, [pd.DataFrame(columns)], exact=True)


def write_sensors(path: Path, result: xr.Dataset) -> None:
    columns = {name.replace("line_", ""): result[name].values for name in SENSOR_NAMES if name in result}
    write_csv(path, [pd.DataFrame({"sensor": as_text(result["sensor"].values)} | columns)], exact=True)


def write_crossings(path: Path, inputs: Inputs) -> None:
    log = inputs.log
    columns = {"sensor": as_text(log.sensors)[log.sensor]}
    if log.objects:
        columns["object"] = as_text(log.objects)[log.number]
    write_csv(path, [pd.DataFrame(columns | {"time": _stamps(as_times(log.start, log.time))})])


def _as_given(inputs: Inputs, places: Floats) -> Floats:
    """Longitude and latitude, if the anchors came on a map."""
    projection = inputs.anchors.projection
    return np.column_stack(projection.inverse(places)) if projection else places


def write_known(path: Path, inputs: Inputs) -> None:
    log, anchors = inputs.log, inputs.anchors
    if anchors.sensors:
        rows = np.array(anchors.sensors)
        x, y = _as_given(inputs, rows[:, 1:]).T
        columns = {"sensor": as_text(log.sensors)[rows[:, 0].astype(int)], "x": x, "y": y}
    else:
        columns = (
            {"object": as_text(log.objects)[list(anchors.objects)]} if log.objects and anchors.objects else {}
        )
        for end, rows in enumerate(np.reshape(anchors.tracks, (-1, 2, 3)).swapaxes(0, 1)):
            x, y = _as_given(inputs, rows[:, 1:]).T
            columns |= {f"t{end}": _stamps(as_times(log.start, rows[:, 0])), f"x{end}": x, f"y{end}": y}
    write_csv(path, [pd.DataFrame(columns)], exact=True)
