"""CF trajectory NetCDF, as gliders' data centres write it, turned into one row for each sample.

A file may hold one trajectory, or several as a padded array or as contiguous or indexed ragged arrays.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from driftmesh.readers import limits
from driftmesh.readers.depths import metres_down
from driftmesh.readers.files import decoding
from driftmesh.readers.message_text import counted, listed
from driftmesh.readers.netcdf import choose_variable, decode_times, find_variable, valid_range
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.tables.columns import key
from driftmesh.readers.tables.frames import as_label
from nodeagent.arrays import Array, Floats
from nodeagent.errors import InputError

VEHICLE_NAMES = ("vehicle", "glider", "trajectory", "platform", "platform_id", "id")
_ROLES = {
    "time": (("time", "juld", "precise_time"), "time"),
    "lon": (("lon", "longitude", "precise_lon"), "longitude"),
    "lat": (("lat", "latitude", "precise_lat"), "latitude"),
    "x": (("x",), "projection_x_coordinate"),
    "y": (("y",), "projection_y_coordinate"),
    "depth": (("depth", "z"), "depth"),
    "pressure": (("pressure", "pres"), "sea_water_pressure"),
}
_PRECISE = ("precise_time", "precise_lon", "precise_lat")
"""ERDDAP gives each sample its profile's time and place, and its own, where known, under these names."""
_USUAL = ("value", "temperature", "temp", "TEMP")
_BAD_FLAGS = (3, 4)
"""Suspect and bad, in both the QARTOD and the Argo scheme."""


@dataclass(frozen=True)
class Rows:
    """One file's samples. Whatever is not known is NaN or NaT."""

    vehicle: Array
    time: Array
    place: Floats
    """(n, 2): longitude and latitude, or else x and y in `plane_unit`."""
    plane_unit: str
    depth: Floats | None
    value: Floats
    units: str | None
    notes: tuple[str, ...]


def read_trajectories(name: str, stem: str, dataset: xr.Dataset, options: ReadOptions) -> Rows:
    found = {role: find_variable(dataset, *clues) for role, clues in _ROLES.items()}
    in_degrees = found["lon"] is not None and found["lat"] is not None
    east, north = (found[role] for role in (("lon", "lat") if in_degrees else ("x", "y")))
    if (time := found["time"]) is None or east is None or north is None:
        raise InputError(
            f"{name}: a trajectory needs time and lat, lon or x, y, "
            f"but there is only {listed(dataset.variables)}. Add them."
        )
    if len({*east.dims, *north.dims}) > max(east.ndim, north.ndim) or len({*east.dims} - {*time.dims}) > 1:
        raise InputError(
            f"{name}: this is a grid, not a fleet's samples. Run it as a scenario with field.kind = 'grid'."
        )
    field = _choose_field(name, dataset, time, found, options.variable)
    limits.ROWS.check(field.size, name)

    def spread(variable: xr.DataArray, values: Array) -> Array:
        return _per_sample(name, dataset, field, xr.Variable(variable.dims, values))

    def numbers(variable: xr.DataArray) -> Floats:
        with decoding(name):
            values = variable.to_numpy().astype(np.float64)
        low, high = valid_range(variable.variable)
        return spread(
            variable, np.where((values >= low) & (values <= high) & (abs(values) < 1e19), values, np.nan)
        )

    times, notes = _times(name, time, options)
    times, place = spread(time, times), np.column_stack([numbers(east), numbers(north)])
    own_time, own_east, own_north = (find_variable(dataset, [label]) for label in _PRECISE)
    if own_time is not None:
        own = spread(own_time, _times(name, own_time, options)[0])
        times = np.where(np.isnat(own), times, own)
    if own_east is not None and own_north is not None:
        own = np.column_stack([numbers(own_east), numbers(own_north)])
        place = np.where(np.isfinite(own).all(axis=1, keepdims=True), own, place)
    depth = None
    if (vertical := found["pressure"] if found["depth"] is None else found["depth"]) is not None:
        depth, said = metres_down(name, str(vertical.name), numbers(vertical), vertical.attrs)
        notes += said
    value = numbers(field)
    value, said = without_flagged(name, value, map(numbers, _quality_flags(dataset, field)))
    codes = [float(code) for code in options.missing if code.lstrip("+-").replace(".", "", 1).isdigit()]
    ids = _identifiers(dataset)
    if ids is None:
        vehicle = np.full(len(value), as_label(dataset.attrs.get("platform_code", stem)) or stem, object)
    else:
        labels = np.array([as_label(one) or stem for one in ids.to_numpy().ravel()], object)
        vehicle = labels.repeat(len(value)) if ids.size == 1 else spread(ids, labels.reshape(ids.shape))
    return Rows(
        vehicle,
        times,
        place,
        "degrees" if in_degrees else str(east.attrs.get("units", "")),
        depth,
        np.where(np.isin(value, codes), np.nan, value),
        str(field.attrs["units"]) if "units" in field.attrs else None,
        notes + said,
    )


def without_flagged(name: str, value: Floats, flags: Iterable[Floats]) -> tuple[Floats, tuple[str, ...]]:
    flagged = np.zeros(len(value), bool)
    for column in flags:
        flagged |= np.isin(column, _BAD_FLAGS) & np.isfinite(value)
    if not flagged.any():
        return value, ()
    note = f"{name}: {counted(int(flagged.sum()), 'value')} flagged suspect or bad, and so taken as missing."
    return np.where(flagged, np.nan, value), (note,)


def flag_names(label: str) -> set[str]:
    """The usual keys of a quantity's quality flags."""
    return {key(name) for name in (f"{label}_qc", f"{label}_qc_agg", f"qartod_{label}_primary_flag")}


def has_depths(dataset: xr.Dataset) -> bool:
    found = find_variable(dataset, ["depth"], "depth"), find_variable(dataset, [], "sea_water_pressure")
    return any(one is not None and one.size > 1 for one in found)


def _identifiers(dataset: xr.Dataset) -> xr.DataArray | None:
    marked = [
        label for label, one in dataset.variables.items() if one.attrs.get("cf_role") == "trajectory_id"
    ]
    if marked:
        return dataset[marked[0]]
    # IOOS files have a `platform` that only carries attributes, so a lone number names nothing.
    found = find_variable(dataset, VEHICLE_NAMES)
    return found if found is not None and (found.ndim or found.dtype.kind in "SUO") else None


def _choose_field(
    name: str,
    dataset: xr.Dataset,
    time: xr.DataArray,
    roles: dict[str, xr.DataArray | None],
    wanted: str | None,
) -> xr.DataArray:
    taken = {str(one.name) for one in (*roles.values(), _identifiers(dataset)) if one is not None}
    fields = [
        str(label)
        for label, one in dataset.data_vars.items()
        if one.ndim
        and one.dtype.kind in "iuf"
        and label not in taken
        and not {"sample_dimension", "instance_dimension"} & set(one.attrs)
        and (wanted or set(time.dims) <= set(one.dims))
    ]
    if not fields:
        raise InputError(
            f"{name}: none of {listed(dataset.data_vars)} holds measurements. Name one with --variable."
        )
    usual = [one for one in fields if one in _USUAL] or [
        one for one in fields if dataset[one].attrs.get("standard_name") == "sea_water_temperature"
    ]
    return dataset[choose_variable(name, fields, wanted, usual)]


def _quality_flags(dataset: xr.Dataset, field: xr.DataArray) -> list[xr.DataArray]:
    named = flag_names(str(field.name)) | {*map(key, str(field.attrs.get("ancillary_variables", "")).split())}
    return [
        dataset[label]
        for label in map(str, dataset.variables)
        if key(label) in named
        and dataset[label].dims == field.dims
        and dataset[label].dtype.kind in "iuf"
        and ("qc" in label.lower() or "qartod" in label.lower())
    ]


def _times(name: str, time: xr.DataArray, options: ReadOptions) -> tuple[Array, tuple[str, ...]]:
    """In the variable's shape, with NaT where an array is padded."""
    with decoding(name):
        raw = time.to_numpy()
    known = np.isfinite(raw) if raw.dtype.kind in "fM" else np.ones(raw.shape, bool)
    stated = xr.DataArray(raw[known], name=time.name, attrs=time.attrs)
    stated.encoding = time.encoding
    times = np.full(raw.shape, np.datetime64("NaT", "ns"))
    times[known], notes = decode_times(name, stated, options)
    return times, notes


def _per_sample(name: str, dataset: xr.Dataset, field: xr.DataArray, variable: xr.Variable) -> Array:
    """A variable's value at each of the field's samples, following ragged arrays from their instances."""
    for link in dataset.variables.values():
        if variable.ndim != 1 or variable.dims[0] in field.dims:
            break
        owner: Hashable = link.attrs.get("instance_dimension")
        with decoding(name):
            if "sample_dimension" in link.attrs and link.dims == variable.dims:
                counts, samples = link.to_numpy().astype(np.int64), link.attrs["sample_dimension"]
                if counts.min() < 0 or counts.sum() != dataset.sizes[samples]:
                    raise ValueError("its row sizes do not add up to its samples")
                return _per_sample(name, dataset, field, xr.Variable(samples, variable.values.repeat(counts)))
            if owner == variable.dims[0] and link.dims != variable.dims:
                index = link.to_numpy().astype(np.int64)
                return _per_sample(name, dataset, field, xr.Variable(link.dims, variable.values[index]))
    if not set(variable.dims) <= set(field.dims):
        raise InputError(
            f"{name}: a coordinate runs over {listed(variable.dims)}, "
            f"but the values over {listed(field.dims)}. "
            "Give time, position and depth for each sample."
        )
    blank = xr.DataArray(np.zeros(field.shape, bool), dims=field.dims)
    return xr.DataArray(variable).broadcast_like(blank).transpose(*field.dims).to_numpy().ravel()
