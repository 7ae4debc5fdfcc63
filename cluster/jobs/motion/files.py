"""The motion job's CSV and GeoJSON files, each written from the result dataset."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cluster.output import as_text, iso_times, write_csv, write_json

ESTIMATE_COLUMNS = ("u", "v", "var_u", "cov_uv", "var_v", "speed", "bearing", "status")
_ROWS_AT_ONCE = 200_000


def _long_form(result: xr.Dataset, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
    """`time`, `node` and the columns, a row for each node and time."""
    names, times = as_text(result["node"].values), iso_times(result["time"].values)
    stride = max(1, _ROWS_AT_ONCE // len(names))
    for start in range(0, len(times), stride):
        steps = slice(start, start + stride)
        keys = {"time": times[steps].repeat(len(names)), "node": np.tile(names, len(times[steps]))}
        yield pd.DataFrame(keys | {name: result[name][steps].values.ravel() for name in columns})


def _position_columns(result: xr.Dataset) -> tuple[str, str]:
    return ("lat", "lon") if "lat" in result.coords else ("x", "y")


def write_estimates(path: Path, result: xr.Dataset) -> None:
    write_csv(path, _long_form(result, ESTIMATE_COLUMNS))


def write_stations(path: Path, result: xr.Dataset) -> None:
    places = {name: result[name].values for name in _position_columns(result)}
    write_csv(path, [pd.DataFrame({"id": as_text(result["node"].values), **places})], exact=True)


def write_readings(path: Path, result: xr.Dataset) -> None:
    table = pd.DataFrame(result["reading"].values, columns=as_text(result["node"].values))
    table.insert(0, "time", iso_times(result["time"].values), allow_duplicates=True)
    write_csv(path, [table], exact=True)


def write_tracks(path: Path, result: xr.Dataset) -> None:
    """Readings with a position each, for nodes that move."""
    parts = _long_form(result, (*_position_columns(result), "reading"))
    write_csv(
        path, (part.dropna().rename(columns={"node": "id", "reading": "value"}) for part in parts), exact=True
    )


def write_vectors(path: Path, result: xr.Dataset) -> None:
    """Each node as a point, with its latest `ok` estimate or else its last status."""
    ok = result["status"].values == "ok"
    steps = len(ok) - 1 - ok[::-1].argmax(axis=0)
    latest = result.isel(time=xr.DataArray(steps, dims="node"))
    columns = {name: latest[name].values for name in ("node", *ESTIMATE_COLUMNS)}
    columns["time"] = iso_times(latest["time"].values)
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [lon, lat]} if np.isfinite(lon) else None,
            "properties": {name: column[node] for name, column in columns.items()},
        }
        for node, (lon, lat) in enumerate(zip(latest["lon"].values, latest["lat"].values, strict=True))
    ]
    write_json(path, {"type": "FeatureCollection", "features": features})
