"""A fleet's recorded samples, from tables or CF trajectories, in one file or one for each vehicle."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from driftmesh.readers import limits
from driftmesh.readers.depths import metres_down
from driftmesh.readers.files import File, expand, name_of
from driftmesh.readers.message_text import quoted
from driftmesh.readers.netcdf import dataset_of
from driftmesh.readers.options import DEFAULTS, ReadOptions
from driftmesh.readers.positions import METRES_PER, from_degrees, from_plane
from driftmesh.readers.table import POSITION, TIME, Column, read_table
from driftmesh.readers.tables.columns import key, split_unit
from driftmesh.readers.trajectories import Rows, flag_names, read_trajectories, without_flagged
from fieldserver.projection import Projection
from nodeagent.arrays import Array, Floats, Ints
from nodeagent.errors import InputError

VEHICLE = Column(
    "vehicle", "text", "vehicle_id glider glider_id glider_name platform platform_id trajectory id name unit"
)
DEPTH = Column("depth", "number", "z tiefe profondeur pressure pres")
VALUE = Column("value", "number", "values reading measurement temperature temp sea_water_temperature")
_CELSIUS = ("c", "degc", "celsius", "degreec", "degreesc", "degreecelsius", "degreescelsius")


@dataclass(frozen=True)
class Samples:
    """Sorted by time, then by vehicle. What a file leaves out is NaN."""

    name: str
    vehicles: tuple[str, ...]
    vehicle: Ints
    time: Array
    """datetime64[ns], UTC."""
    points: Floats
    """(n, 3): x, y and depth in metres. Depth is 0 if the files give none."""
    value: Floats
    projection: Projection | None
    units: str | None
    undated: int
    """Values without a time, which are not among the rows."""
    notes: tuple[str, ...]


def read_samples(sources: Any, options: ReadOptions = DEFAULTS) -> Samples:
    found = expand(sources)
    names, files = [name_of(source) for source in found], []
    for source in found:
        files.append(_read(source, options))
        limits.ROWS.check(sum(len(rows.value) for rows in files), name_of(source))
    _refuse_mixtures(names, files)
    name = names[0] + (f" and {len(names) - 1} more" if names[1:] else "")
    vehicle, time, place, value = (
        np.concatenate([getattr(rows, column) for rows in files])
        for column in ("vehicle", "time", "place", "value")
    )
    depth = np.concatenate(
        [np.zeros(len(rows.value)) if rows.depth is None else rows.depth for rows in files]
    )
    xy, projection, said = _in_metres(name, place, files[0].plane_unit, options)
    dated = np.flatnonzero(~np.isnat(time))
    codes, vehicles = pd.factorize(vehicle[dated], sort=True)
    order = np.lexsort((value[dated], depth[dated], codes, time[dated]))
    rows = dated[order]
    return Samples(
        name,
        tuple(vehicles),
        codes[order].astype(np.int64),
        time[rows],
        np.column_stack([xy, depth])[rows],
        value[rows],
        projection,
        next((one.units for one in files if one.units), None),
        int(np.isfinite(value[np.isnat(time)]).sum()),
        tuple(dict.fromkeys([*(note for one in files for note in one.notes), *said])),
    )


def _read(source: Any, options: ReadOptions) -> Rows:
    stem = source.stem if isinstance(source, File) else "vehicle"
    with dataset_of(source) as dataset:
        if dataset is not None:
            return read_trajectories(name_of(source), stem, dataset, options)
    table = read_table(source, (TIME, VEHICLE, *POSITION, DEPTH, VALUE), options)
    vehicle = table.text(VEHICLE) if table.has(VEHICLE) else np.full(len(table), stem, object)
    time = table.times(TIME, VEHICLE if table.has(VEHICLE) else None)
    place, unit = table.coordinates()
    depth: Floats | None = None
    if table.has(DEPTH):
        header = table.headers[table.index(DEPTH)]
        depth, notes = metres_down(
            table.name, header, table.measurements(DEPTH), {"units": table.unit(DEPTH)}
        )
    else:
        notes = (f"{table.name}: there is no column 'depth', so all samples are taken to be at the surface.",)
    column = table.index(VALUE) if table.has(VALUE) and not options.variable else table.value_column()
    named = flag_names(split_unit(table.headers[column])[0])
    flags = (place for place in table.others() if key(split_unit(table.headers[place])[0]) in named)
    value, said = without_flagged(table.name, table.measurements(column), map(table.measurements, flags))
    return Rows(vehicle, time, place, unit, depth, value, table.unit(column), (*table.notes, *notes, *said))


def _refuse_mixtures(names: list[str], files: list[Rows]) -> None:
    def plane(rows: Rows) -> object:
        return METRES_PER.get(rows.plane_unit.lower() or "m", "degrees")

    def unit(rows: Rows) -> str:
        return "celsius" if key(str(rows.units)) in _CELSIUS else key(str(rows.units))

    stated = next((number for number, rows in enumerate(files) if rows.units), 0)
    for name, rows in zip(names, files, strict=True):
        if plane(rows) != plane(files[0]):
            raise InputError(f"{name} and {names[0]} give positions in different units. Use one for both.")
        if rows.units and unit(rows) != unit(files[stated]):
            raise InputError(
                f"{name}: values are in {quoted(rows.units)}, but those of {names[stated]} are in "
                f"{quoted(files[stated].units)}. Convert them to one unit."
            )


def _in_metres(
    name: str, place: Floats, unit: str, options: ReadOptions
) -> tuple[Floats, Projection | None, tuple[str, ...]]:
    fixed = np.isfinite(place).all(axis=1)
    if unit == "degrees" and fixed.any():
        # Without a fix a receiver reports zeros, and a Slocum glider 69696969.
        sound = fixed & place.any(axis=1) & (abs(place).max(axis=1) <= 360)
        fixed = sound if sound.any() else fixed
    if not fixed.any():
        raise InputError(f"{name}: no sample has a position. Fill in x,y in metres, or lat,lon in degrees.")
    east, north = place[fixed].T
    if unit == "degrees":
        found = from_degrees(east, north, lambda row: name)
    else:
        found = from_plane(east, north, unit, options.crs, lambda row: name)
    xy = np.full(place.shape, np.nan)
    xy[fixed] = found.xy
    return xy, found.projection, found.notes
