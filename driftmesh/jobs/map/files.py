"""The map job's tables: waypoints, surfacings and samples."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from cluster.network import Network
from driftmesh.jobs.map.inputs import Inputs
from driftmesh.output.formats import as_text, iso_times, write_csv
from nodeagent.arrays import Array, Floats, Table, take


def _times(inputs: Inputs, seconds: Array) -> Array:
    return iso_times(inputs.start + np.rint(seconds * 1e6).astype("timedelta64[us]"))


def _places(inputs: Inputs, xy: Floats) -> dict[str, Array]:
    places = {"x": xy[:, 0], "y": xy[:, 1]}
    if inputs.projection:
        places["lon"], places["lat"] = inputs.projection.inverse(xy)
    return places


def _stamped(inputs: Inputs, network: Network, rows: Table) -> dict[str, Array]:
    time = _times(inputs, (rows["step"] + 1) * network.step_seconds)
    return {"time": time, "vehicle": np.array(network.names, object)[rows["node"]]}


def waypoint_table(inputs: Inputs, network: Network, surfacings: Table) -> pd.DataFrame:
    """Where each vehicle would go from its latest surfacing."""
    latest = np.unique(surfacings["node"][::-1], return_index=True)[1]
    rows = take(surfacings, len(surfacings["node"]) - 1 - latest)
    place = _places(inputs, rows["waypoint"].round(1))
    return pd.DataFrame(_stamped(inputs, network, rows) | place | {"heading": rows["heading"]})


def surfacing_table(inputs: Inputs, network: Network, rows: Table, bandwidth: float) -> pd.DataFrame:
    contact = {
        "relay": np.array([*network.names, ""], object)[rows["relay"]],
        "bytes": rows["bytes"],
        "air_time": (8 * rows["bytes"] / bandwidth).round(3),
        "heading": rows["heading"],
    }
    return pd.DataFrame(_stamped(inputs, network, rows) | _places(inputs, rows["place"].round(1)) | contact)


def write_table(path: Path, table: pd.DataFrame) -> None:
    names = {name: as_text(table[name]) for name in ("vehicle", "relay") if name in table}
    write_csv(path, [table.assign(**names)])


def write_samples(path: Path, inputs: Inputs, parts: Iterable[Table]) -> None:
    """In the form that `driftmesh map` reads."""

    def frames() -> Iterator[pd.DataFrame]:
        names = as_text(inputs.vehicles)
        for rows in parts:
            keys = {"time": _times(inputs, rows["time"]), "vehicle": names[rows["node"]]}
            place = _places(inputs, np.column_stack([rows["x"], rows["y"]]))
            place = {name: place[name] for name in (("lat", "lon") if inputs.projection else ("x", "y"))}
            yield pd.DataFrame(keys | place | {"depth": rows["depth"], "value": rows["value"]})

    write_csv(path, frames(), exact=True)
