"""The map job's tables: waypoints, surfacings and samples."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from cluster.jobs.map.setting import Setting
from cluster.network import Network
from cluster.output import as_text, iso_times, write_csv
from nodeagent.arrays import Array, Floats, Table, take


def _times(setting: Setting, seconds: Array) -> Array:
    return iso_times(setting.start + np.rint(seconds * 1e6).astype("timedelta64[us]"))


def _places(setting: Setting, xy: Floats) -> dict[str, Array]:
    places = {"x": xy[:, 0], "y": xy[:, 1]}
    if setting.projection:
        places["lon"], places["lat"] = setting.projection.inverse(xy)
    return places


def _stamped(setting: Setting, network: Network, rows: Table) -> dict[str, Array]:
    time = _times(setting, (rows["step"] + 1) * network.step_seconds)
    return {"time": time, "vehicle": np.array(network.names, object)[rows["node"]]}


def waypoint_table(setting: Setting, network: Network, surfacings: Table) -> pd.DataFrame:
    """Where each vehicle would go from its latest surfacing."""
    latest = np.unique(surfacings["node"][::-1], return_index=True)[1]
    rows = take(surfacings, len(surfacings["node"]) - 1 - latest)
    place = _places(setting, rows["waypoint"].round(1))
    return pd.DataFrame(_stamped(setting, network, rows) | place | {"heading": rows["heading"]})


def surfacing_table(setting: Setting, network: Network, rows: Table, bandwidth: float) -> pd.DataFrame:
    contact = {
        "relay": np.array([*network.names, ""], object)[rows["relay"]],
        "bytes": rows["bytes"],
        "air_time": (8 * rows["bytes"] / bandwidth).round(3),
        "heading": rows["heading"],
    }
    return pd.DataFrame(_stamped(setting, network, rows) | _places(setting, rows["place"].round(1)) | contact)


def write_table(path: Path, table: pd.DataFrame) -> None:
    names = {name: as_text(table[name]) for name in ("vehicle", "relay") if name in table}
    write_csv(path, [table.assign(**names)])


def write_samples(path: Path, setting: Setting, parts: Iterable[Table]) -> None:
    """In the form that `driftmesh map` reads."""

    def frames() -> Iterator[pd.DataFrame]:
        names = as_text(setting.vehicles)
        for rows in parts:
            keys = {"time": _times(setting, rows["time"]), "vehicle": names[rows["node"]]}
            place = _places(setting, np.column_stack([rows["x"], rows["y"]]))
            place = {name: place[name] for name in (("lat", "lon") if setting.projection else ("x", "y"))}
            yield pd.DataFrame(keys | place | {"depth": rows["depth"], "value": rows["value"]})

    write_csv(path, frames(), exact=True)
