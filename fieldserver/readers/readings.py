"""What the sensors measured, on one regular time step."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fieldserver.readers.options import ReadOptions
from fieldserver.readers.stations import Stations, load_frame, read_stations
from nodeagent.arrays import Array, Floats
from nodeagent.errors import InputError


@dataclass(frozen=True)
class Readings:
    stations: Stations
    times: Array
    """datetime64[ns], UTC, on a regular step."""
    step_seconds: float
    values: Floats
    """(time, station), NaN where missing."""
    tracks: Floats | None = None
    """(time, station, 2) in metres, for sensors that move."""
    units: str | None = None
    notes: tuple[str, ...] = ()


def read_readings(sources: Any, stations: Any = None, options: ReadOptions | None = None) -> Readings:
    """Read tables of `time` and a column per station."""
    if stations is None:
        raise InputError("The readings hold no positions. Give them with --stations FILE.")
    known = stations if isinstance(stations, Stations) else read_stations(stations, options)
    frame = pd.concat(
        [load_frame(one) for one in (sources if isinstance(sources, list | tuple) else [sources])]
    )
    frame = frame.set_index(pd.to_datetime(frame["time"], utc=True).dt.tz_localize(None)).drop(columns="time")
    step = pd.Timedelta(np.diff(frame.index.to_numpy()).min())
    frame = frame.asfreq(step)
    rows = [known.ids.index(name) for name in frame.columns]
    used = replace(known, ids=tuple(frame.columns), positions=known.positions[rows])
    return Readings(used, frame.index.to_numpy("datetime64[ns]"), step.total_seconds(), frame.to_numpy(float))
