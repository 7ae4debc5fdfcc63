"""What every image format boils down to: two axes, times, and a way to read one frame."""

import datetime
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from driftmesh.readers import limits
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.positions import look_like_degrees
from driftmesh.readers.rasters.palettes import Indexed
from driftmesh.readers.times.calendar import BadStampError
from driftmesh.readers.times.stamps import read_stamps
from fieldserver.projection import Projection
from nodeagent.arrays import Array, Floats
from nodeagent.errors import InputError

FrameReader = Callable[[int], Array]

NO_ECHO_DBZ = -32.0
_EARTH_RADIUS = 6_371_000.0
_UNEVEN = 0.02
_STAMP_IN_NAME = re.compile(
    r"(?<!\d)((?:19|20)\d\d)[-_]?(\d\d)[-_]?(\d\d)(?:-S|[-T_. ])?(\d\d)"
    r"(?:[-:_]?(\d\d)(?:[-:_]?(\d\d))?|(?<=\d{10})|Z)(?!\d)"
)
_GOES_START = re.compile(r"_G\d\d_s(20\d{11})\d(?!\d)")


@dataclass(frozen=True)
class Axis:
    """One coordinate as the input has it, for writing results back."""

    name: str
    values: Array
    """Cell centres, in the input's own order and unit."""
    metres: Floats
    """The same cells in metres east or north (pixels for a plain picture)."""
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def ascending(self) -> slice:
        """Puts the cells in ascending order, and back again."""
        return slice(None, None, -1 if self.metres[0] > self.metres[-1] else 1)


@dataclass(frozen=True)
class Plane:
    x: Axis
    y: Axis
    projection: Projection | None = None
    in_pixels: bool = False
    notes: tuple[str, ...] = ()
    degrees: tuple[Floats, Floats] | None = None
    """Each cell's longitude and latitude over the file's (row, column), where no projection gives them."""


@dataclass(frozen=True)
class Raster:
    """The frames of one file."""

    name: str
    form: str
    plane: Plane
    count: int
    times: Array | None
    open: Callable[[], AbstractContextManager[FrameReader]]
    """Gives a reader of (row, column) frames in the file's order. It can be pickled for another process."""
    variable: str
    units: str | None = None
    notes: tuple[str, ...] = ()
    indexed: Callable[[int], Indexed | None] | None = None
    """For pictures with a palette: reads a frame's indices and colours."""


@dataclass(frozen=True)
class Packing:
    """How stored codes stand for values."""

    gain: float = 1.0
    offset: float = 0.0
    missing: tuple[float, ...] = ()
    undetected: float | None = None
    """The code for 'looked, and found nothing', which is dry and not missing."""
    in_decibels: bool = False

    def unpack(self, codes: Array) -> Floats:
        values = codes.astype(np.float64)
        values *= self.gain
        values += self.offset
        if self.undetected is not None:
            values[codes == self.undetected] = NO_ECHO_DBZ if self.in_decibels else 0.0
        for code in self.missing:
            values[codes == code] = np.nan
        return values


@contextmanager
def stateless(read: FrameReader) -> Iterator[FrameReader]:
    """For formats that are opened anew for each frame."""
    yield read


def check_size(name: str, rows: int, columns: int) -> None:
    limits.PIXELS.check(rows * columns, name)
    if min(rows, columns) < 2:
        raise InputError(f"{name}: an image of {columns} x {rows} pixels is too small. Give at least 2 x 2.")


def centres(edge: float, size: float, count: int) -> Floats:
    return edge + size * (np.arange(count, dtype=np.float64) + 0.5)


def pixel_plane(rows: int, columns: int) -> Plane:
    """A picture's first row is its top, so y counts up from the last."""
    x, y = np.arange(columns, dtype=np.float64), np.arange(rows, dtype=np.float64)[::-1]
    return Plane(Axis("x", x, x, {"units": "pixel"}), Axis("y", y, y, {"units": "pixel"}), in_pixels=True)


def projected_plane(x: Floats, y: Floats, projection: Projection | None) -> Plane:
    axes = [
        Axis(name, metres, metres, {"standard_name": f"projection_{name}_coordinate", "units": "m"})
        for name, metres in (("x", x), ("y", y))
    ]
    return Plane(axes[0], axes[1], projection)


def unplaced_plane(name: str, x: Floats, y: Floats) -> Plane:
    """For coordinates that come with neither a unit nor a projection."""
    in_degrees = look_like_degrees(x, y)
    plane = degree_plane(name, x, y) if in_degrees else projected_plane(x, y, None)
    unit = "degrees" if in_degrees else "m"
    note = f"The axes give no unit, and were read as {unit}. If that is wrong, give --crs."
    return replace(plane, notes=(note, *plane.notes))


def degree_plane(name: str, lon: Floats, lat: Floats) -> Plane:
    """Rows and columns stay straight on a plate carrée map, made true to scale at the middle latitude."""
    if np.abs(lat).max() > 90.5:
        raise InputError(
            f"{name}: latitudes reach {np.abs(lat).max():g}. If they are metres, give --crs metres."
        )
    east = np.unwrap(lon, period=360)
    lon_0, lat_0 = (round(float(axis[0] + axis[-1]) / 2, 6) for axis in (east, lat))
    x = _EARTH_RADIUS * np.cos(np.radians(lat_0)) * np.radians(east - lon_0)
    y = _EARTH_RADIUS * np.radians(lat - lat_0)
    crs = f"+proj=eqc +lat_ts={lat_0} +lat_0={lat_0} +lon_0={lon_0} +R={_EARTH_RADIUS:.0f} +units=m"
    return Plane(
        Axis("lon", lon, x, {"standard_name": "longitude", "units": "degrees_east"}),
        Axis("lat", lat, y, {"standard_name": "latitude", "units": "degrees_north"}),
        Projection(crs),
    )


def check_axes(name: str, plane: Plane) -> tuple[str, ...]:
    """Refuses axes that do not run one way, and notes those that are uneven."""
    notes = []
    for axis in (plane.x, plane.y):
        steps = np.diff(axis.metres[axis.ascending])
        if not (np.isfinite(steps) & (steps > 0)).all():
            raise InputError(
                f"{name}: the coordinate '{axis.name}' has gaps or does not run one way. Sort the grid."
            )
        if np.ptp(steps) > _UNEVEN * steps.mean():
            notes.append(
                f"Cells along '{axis.name}' are uneven, from {steps.min():.4g} to {steps.max():.4g} m."
            )
    return tuple(notes)


def time_in_name(stem: str, options: ReadOptions) -> tuple[Array | None, tuple[str, ...]]:
    """The stamp in a name such as `rain_201609281600` or `2016-09-28T16-00`, and notes.

    A --time-format such as `%y%j%H%M` is tried on each run of digits in the name.
    """
    if options.time_format:
        labels = re.findall(r"\d+(?:[-_T]\d+)*", stem) + re.findall(r"\d+", stem)
    elif found := _GOES_START.search(stem):
        # This is tried first, because its day of the year may pass for a month and a day.
        labels, options = [found[1]], replace(options, time_format="%Y%j%H%M%S")
    elif found := _STAMP_IN_NAME.search(stem):
        labels = ["{}-{}-{}T{}:{}:{}".format(*found.groups("00"))]
    else:
        labels = []
    for label in labels:
        with suppress(BadStampError):
            stamps = read_stamps([label], np.zeros(1, np.int64), "", None, options)
            return stamps.times, ("Times were read from the files' names.", *stamps.notes)
    return None, ()


def utc(text: str, layout: str) -> Array:
    """One stamp from a file's own metadata, as an array."""
    return np.array([datetime.datetime.strptime(text, layout)], "datetime64[ns]")
