"""Which dimensions of a CF variable run east and north, and where their cells lie in metres."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from driftmesh.readers.message_text import quoted
from driftmesh.readers.netcdf import find_variable
from driftmesh.readers.positions import METRES_PER, look_like_degrees, named_projection
from driftmesh.readers.rasters.raster import Axis, Plane, degree_plane
from fieldserver.projection import Projection, local_projection
from nodeagent.arrays import Floats
from nodeagent.errors import InputError

_CRS_ATTRIBUTES = ("crs_wkt", "spatial_ref", "proj4", "proj4_params", "proj_string", "projection")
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
    cell = _middle_cell(dataset, dims)
    if x is None or y is None:
        return _plane_without_axes(field, dims, cell)
    mapping = _grid_mapping(dataset, field)
    projection = _projection(dataset, mapping, crs)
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
        is_rotated = "grid_north_pole_latitude" in mapping
        projection = None if is_rotated else plane.projection
        notes += ("The grid's pole is rotated, so +y is not true north.",) * is_rotated
    elif not unit.startswith("pixel"):
        y_unit = unit if (crs or "").lower() == unit else str(y.attrs.get("units", unit)).lower()
        east = east * _metres_per(name, unit, mapping, projection)
        north = north * _metres_per(name, y_unit, mapping, projection)
    axes = [_axis(dim, one, metres) for dim, one, metres in ((dims[1], x, east), (dims[0], y, north))]
    plane = Plane(axes[0], axes[1], projection, unit.startswith("pixel"), notes)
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


def _metres_per(name: str, unit: str, mapping: dict[Hashable, Any], projection: Projection | None) -> float:
    if unit in METRES_PER:
        return METRES_PER[unit]
    if unit.startswith("rad") and "perspective_point_height" in mapping:
        return float(mapping["perspective_point_height"])  # A geostationary satellite's scan angles.
    if projection is not None and (not unit or "foot" in unit):
        return projection.unit
    raise InputError(f"{name}: the axes are in {quoted(unit)}. Give --crs metres, --crs km or --crs degrees.")


def _grid_mapping(dataset: xr.Dataset, field: xr.DataArray) -> dict[Hashable, Any]:
    named = str(field.attrs.get("grid_mapping", field.encoding.get("grid_mapping", ""))).split(":")[0]
    marked = [
        label for label, one in dataset.variables.items() if {"grid_mapping_name", "crs_wkt"} & set(one.attrs)
    ]
    return next((dict(dataset[label].attrs) for label in (named, *marked) if label in dataset.variables), {})


def _projection(dataset: xr.Dataset, mapping: dict[Hashable, Any], crs: str | None) -> Projection | None:
    if crs and crs.lower() not in (*METRES_PER, "degrees"):
        return named_projection(crs)
    written = [source[key] for source in (mapping, dataset.attrs) for key in _CRS_ATTRIBUTES if key in source]
    if not mapping and not written:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS(str(written[0])) if written else CRS.from_cf(mapping)
    except (CRSError, KeyError):
        return None  # Motion needs only the axes' unit.
    return Projection(system.to_wkt()) if system.is_projected else None


def _middle_cell(dataset: xr.Dataset, dims: list[Hashable]) -> Floats | None:
    """From 2-D longitudes and latitudes: the metres (east, north) of one step along columns, then rows."""
    lon = find_variable(dataset, ("lon", "longitude", "longitudes", "lons"), "longitude")
    lat = find_variable(dataset, ("lat", "latitude", "latitudes", "lats"), "latitude")
    if lon is None or lat is None or not set(lon.dims) == set(lat.dims) == set(dims):
        return None
    middle = {dim: slice(dataset.sizes[dim] // 2 - 1, dataset.sizes[dim] // 2 + 1) for dim in dims}
    degrees = [one.isel(middle).transpose(*dims).to_numpy().astype(np.float64).ravel() for one in (lon, lat)]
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
