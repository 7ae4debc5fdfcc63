"""Where the sensors stand."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from fieldserver.projection import Projection, local_projection
from fieldserver.readers.options import ReadOptions
from nodeagent.arrays import Floats
from nodeagent.errors import InputError


@dataclass(frozen=True)
class Stations:
    ids: tuple[str, ...]
    positions: Floats
    """(station, 2), metres east and north."""
    projection: Projection | None = None
    notes: tuple[str, ...] = ()


def load_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    try:
        return pd.read_csv(source, dtype={"id": str})
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}. Check the path.") from error


def read_stations(source: Any, options: ReadOptions | None = None) -> Stations:
    """Read a table of `id,x,y` or `id,lat,lon`."""
    frame = load_frame(source)
    ids = tuple(frame["id"].astype(str))
    if "lat" in frame:
        projection = local_projection(frame["lon"], frame["lat"])
        return Stations(ids, projection.forward(frame["lon"], frame["lat"]), projection)
    return Stations(ids, frame[["x", "y"]].to_numpy(float))
