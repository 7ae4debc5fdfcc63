"""Which dimensions of a CF variable run east and north, and where their cells lie in metres."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from driftmesh.readers.message_text import quoted
from driftmesh.readers.netcdf import find_variable
from driftmesh.readers.netcdf_crs import grid_mapping, stated_projection
from driftmesh.readers.positions import METRES_PER, look_like_degrees
from driftmesh.readers.rasters.raster import Axis, Plane, degree_plane
from fieldserver.projection import Projection, local_projection
from nodeagent.arrays import Floats
from nodeagent.errors import InputError

LONGITUDES = ("lon", "longitude", "longitudes", "lons", "xlong", "nav_lon")
LATITUDES = ("lat", "latitude", "latitudes", "lats", "xlat", "nav_lat")
_NO_PROJECTION = (
    "The grid's projection could not be understood, so its metres are taken as ground metres, "
    "and +y as north. Give it with --crs."
)
_CLUES = {
    "x": re.compile(
        r"(?i)xc?|r?lon|(grid_)?longitude|projection_x_\w+|degrees?_?e(ast)?"
        r"|east(ing)?|west_east|col(umn)?s?"
    ),
    "y": re.compile(
        r"(?i)yc?|r?lat|(grid_)?latitude|projection_y_\w+|degrees?_?n(orth)?"
        r"|north(ing)?|south_north|rows?"
    ),
}


def role(dataset: xr.Dataset, dim: Hashable) -> str | None:
    """`x`, `y` or None, from a dimension's attributes or name."""
    attrs = dataset[dim].attrs
    for clue in (attrs.get("axis"), attrs.get("standard_name"), attrs.get("units"), dim):
        for axis, pattern in _CLUES.items():
            if pattern.fullmatch(str(clue)):
                return axis
    return None


def find_plane(
    name: str, dataset: xr.Dataset, field: xr.DataArray, dims: list[Hashable], crs: str | None
) -> Plane:
    """`dims` are the field's row and column dimensions."""
    y, x = (_coordinate(dataset, dim, axis) for dim, axis in zip(dims, "yx", strict=True))
    places = _cell_degrees(dataset, dims)
    cell = None if places is None else _middle_cell(places)
    if x is None or y is None or (cell is not None and _only_count(x) and _only_count(y)):
        return replace(
            _plane_without_axes(field, dims, cell), degrees=None if cell is None else _loaded(places)
        )
    mapping = grid_mapping(dataset, field)
    projection = stated_projection(dataset, field, str(x.attrs.get("units", "")), crs)
    degrees = None
    unit = (crs if crs and crs.lower() in (*METRES_PER, "degrees") else str(x.attrs.get("units", ""))).lower()
    east, north = x.to_numpy().astype(np.float64), y.to_numpy().astype(np.float64)
    notes: tuple[str, ...] = ()
    if not unit and projection is None:
        is_named = "lon" in str(x.name).lower() or (crs is not None)
        unit = "degrees" if is_named or look_like_degrees(east, north) else "m"
        notes = (
            ()
            if is_named
            else (f"The axes give no unit, and were read as {unit}. If that is wrong, give --crs.",)
        )
    if unit.startswith("deg"):
        plane = degree_plane(name, east, north)
        east, north, notes = plane.x.metres, plane.y.metres, (*notes, *plane.notes)
        projection = plane.projection
        if "grid_north_pole_latitude" in mapping:
            projection, degrees = None, _unrotated(mapping, plane.x.values, plane.y.values)
        elif str(x.attrs.get("standard_name", x.name)) in ("grid_longitude", "rlon"):
            projection = None
    elif not unit.startswith("pixel"):
        y_unit = unit if (crs or "").lower() == unit else str(y.attrs.get("units", unit)).lower()
        east = east * _metres_per(name, unit, projection)
        north = north * _metres_per(name, y_unit, projection)
    axes = [_axis(dim, one, metres) for dim, one, metres in ((dims[1], x, east), (dims[0], y, north))]
    if projection is None and degrees is None and cell is not None:
        degrees = _loaded(places)
    elif projection is None and degrees is None and mapping and not crs:
        notes += (_NO_PROJECTION,)
    plane = Plane(axes[0], axes[1], projection, unit.startswith("pixel"), notes, degrees)
    return plane if cell is None else _unmirrored(plane, cell)


def _axis(dim: Hashable, coordinate: xr.DataArray, metres: Floats) -> Axis:
    attrs = {key: value for key, value in coordinate.attrs.items() if key != "bounds"}
    return Axis(str(dim), coordinate.to_numpy(), metres, attrs)


def _coordinate(dataset: xr.Dataset, dim: Hashable, axis: str) -> xr.DataArray | None:
    along = [
        label for label, one in dataset.variables.items() if one.dims == (dim,) and one.dtype.kind in "iuf"
    ]
    fitting = [dim] if dim in along else [label for label in along if role(dataset, label) == axis]
    if fitting:
        return dataset[fitting[0]]
    meshed = find_variable(dataset, [axis])
    if meshed is None or meshed.ndim != 2 or dim not in meshed.dims:
        return None
    line = meshed.transpose(..., dim)[0]
    return line if (meshed.variable == line.variable).all() else None


def _metres_per(name: str, unit: str, projection: Projection | None) -> float:
    if unit in METRES_PER:
        return METRES_PER[unit]
    if projection and (angle := re.fullmatch(r"(micro|u)?rad(ians?)?", unit)):
        # A geostationary satellite's scan angles, which PROJ multiplies by its height.
        height = re.search(r'(?:\+h=|(?i:satellite.height)",)([\d.e+]+)', projection.crs)
        if height:
            return float(height[1]) * (1e-6 if angle[1] else 1)
    if projection is not None and (not unit or re.search("foot|feet", unit)):
        return projection.unit
    raise InputError(f"{name}: the axes are in {quoted(unit)}. Give --crs metres, --crs km or --crs degrees.")


def _only_count(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate just numbers the cells."""
    unitless = str(coordinate.attrs.get("units", "")) in ("", "1")
    return (
        unitless
        and np.array_equal(coordinate - coordinate[0], np.arange(coordinate.size))
        and coordinate[0].item() in (0, 1)
    )


def _unrotated(mapping: dict[Hashable, Any], lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
    """The true longitudes and latitudes of a grid about a rotated pole."""
    from pyproj import CRS, Transformer

    rotated = CRS.from_cf({**mapping, "grid_mapping_name": "rotated_latitude_longitude"})
    east, north = np.meshgrid(lon, lat)
    return Transformer.from_crs(rotated, rotated.source_crs, always_xy=True).transform(east, north)


def _cell_degrees(dataset: xr.Dataset, dims: list[Hashable]) -> list[xr.DataArray] | None:
    """The file's own longitudes and latitudes over (row, column), not yet loaded."""
    lon, lat = find_variable(dataset, LONGITUDES, "longitude"), find_variable(dataset, LATITUDES, "latitude")
    if lon is None or lat is None or not set(lon.dims) == set(lat.dims) >= set(dims):
        return None
    first = {dim: 0 for dim in lon.dims if dim not in dims}  # WRF repeats them for each time.
    return [one.isel(first).transpose(*dims) for one in (lon, lat)]


def _loaded(places: list[xr.DataArray] | None) -> tuple[Floats, Floats] | None:
    if places is None:
        return None
    lon, lat = (one.to_numpy().astype(np.float64) for one in places)
    unknown = (np.abs(lat) > 90) | (np.abs(lon) > 360)
    return np.where(unknown, np.nan, lon), np.where(unknown, np.nan, lat)


def _middle_cell(places: list[xr.DataArray]) -> Floats | None:
    """The metres (east, north) of one step along the columns, and of one along the rows."""
    middle = tuple(slice(size // 2 - 1, size // 2 + 1) for size in places[0].shape)
    degrees = [one[middle].to_numpy().astype(np.float64).ravel() for one in places]
    if not np.isfinite(degrees).all() or np.abs(degrees[1]).max() > 90:
        return None
    corners = local_projection(*degrees).forward(*degrees)
    steps: Floats = corners[1:3] - corners[0]
    return steps if np.linalg.det(steps) else None


def _plane_without_axes(field: xr.DataArray, dims: list[Hashable], cell: Floats | None) -> Plane:
    y, x = (np.arange(field.sizes[dim], dtype=np.float64) for dim in dims)
    if cell is None:
        note = "The grid has no coordinates, so distances are in pixels and +y follows the rows."
        return Plane(Axis(str(dims[1]), x, x), Axis(str(dims[0]), y, y), None, True, (note,))
    up = 1.0 if cell[1, 1] >= 0 else -1.0
    right = up * np.sign(np.linalg.det(cell))
    width, height = np.hypot(*cell.T)
    turn = np.degrees(np.arctan2(*(up * cell[1])))
    note = f"Cell sizes come from the middle latitudes and longitudes; there +y has a bearing of {turn:.0f}."
    return Plane(
        Axis(str(dims[1]), x, right * width * x), Axis(str(dims[0]), y, up * height * y), notes=(note,)
    )


def _unmirrored(plane: Plane, cell: Floats) -> Plane:
    """If the axes make a mirror image of the Earth, reverse the one that is at odds with the compass."""
    signs = np.sign([plane.x.metres[1] - plane.x.metres[0], plane.y.metres[1] - plane.y.metres[0]])
    along = cell * signs[:, None] / np.hypot(*cell.T)[:, None]
    if not np.linalg.det(along) < 0:
        return plane
    wrong = plane.x if along[0, 0] < along[1, 1] else plane.y
    righted = replace(wrong, metres=wrong.metres[::-1])
    note = f"'{wrong.name}' runs against the file's latitudes and longitudes, which were trusted instead."
    x, y = (righted if axis is wrong else axis for axis in (plane.x, plane.y))
    return replace(plane, x=x, y=y, notes=(*plane.notes, note))
