"""Sequences of images, read one frame at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fieldserver.projection import Projection
from fieldserver.readers.options import ReadOptions
from nodeagent.arrays import Array, Floats


@dataclass(frozen=True)
class Grid:
    times: Array | None
    """datetime64[ns], UTC, ascending but possibly uneven. None for plain pictures."""
    x: Floats
    y: Floats
    frame: Callable[[int], Floats]
    """The (y, x) image at an index, NaN where missing."""
    name: str
    units: str | None = None
    projection: Projection | None = None
    notes: tuple[str, ...] = ()


def read_grid(sources: Any, options: ReadOptions | None = None) -> Grid:
    """Read a CF NetCDF file over (time, y, x)."""
    source = sources[0] if isinstance(sources, list | tuple) else sources
    dataset = source if isinstance(source, xr.Dataset) else xr.open_dataset(source, cache=False)
    name = (options and options.variable) or next(str(key) for key in dataset if dataset[key].ndim == 3)
    field = dataset[name].transpose("time", "y", "x")
    return Grid(
        field["time"].to_numpy().astype("datetime64[ns]"),
        field["x"].to_numpy().astype(float),
        field["y"].to_numpy().astype(float),
        lambda index: np.asarray(field[index], dtype=np.float64),
        name,
        field.attrs.get("units"),
    )
