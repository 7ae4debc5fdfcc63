"""The projection that a NetCDF file states for its x and y, be they a grid's, stations' or a vehicle's."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from driftmesh.readers.positions import METRES_PER, named_projection, radii_in_metres
from fieldserver.projection import Projection

_CRS_ATTRIBUTES = (
    *("crs_wkt", "spatial_ref", "proj4", "proj4_params", "proj4_string", "proj4string", "proj_string"),
    *("projdef", "epsg_code", "epsg", "esri_pe_string", "crs", "projection"),
)


def grid_mapping(dataset: xr.Dataset, field: xr.DataArray) -> dict[Hashable, Any]:
    """The attributes of the variable that describes a field's projection, if there is one."""
    named = str(field.attrs.get("grid_mapping", field.encoding.get("grid_mapping", ""))).split(":")[0]
    marked = [
        label
        for label, one in dataset.variables.items()
        if not one.ndim and {"grid_mapping_name", *_CRS_ATTRIBUTES} & {str(key).lower() for key in one.attrs}
    ]
    marked += [
        label for label, one in dataset.variables.items() if {"grid_mapping_name", "crs_wkt"} & set(one.attrs)
    ]
    return next((dict(dataset[label].attrs) for label in (named, *marked) if label in dataset.variables), {})


def stated_projection(
    dataset: xr.Dataset, field: xr.DataArray, unit: str, crs: str | None
) -> Projection | None:
    """The user's `crs`, or else the first of the file's statements that makes sense. `unit` is that of x."""
    if crs and crs.lower() not in (*METRES_PER, "degrees"):
        return named_projection(crs)
    mapping = grid_mapping(dataset, field)
    statements = [*_written(mapping), *([mapping] if "grid_mapping_name" in mapping else [])]
    statements += [*_written(field.attrs), *_written(dataset.attrs)]
    if not statements:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    for statement in statements:
        try:
            system = (
                CRS(statement) if isinstance(statement, str) else CRS.from_cf(_in_metres(statement, unit))
            )
        except (CRSError, KeyError, ValueError, TypeError):
            continue
        return Projection(system.to_wkt()) if system.is_projected else None
    return None


def _written(attrs: dict[Hashable, Any]) -> list[Any]:
    lowered = {str(key).lower(): str(value) for key, value in attrs.items()}
    # PROJ would match a bare word such as "Mercator" to whichever projection has it in its name.
    found = [lowered[key] for key in _CRS_ATTRIBUTES if any(map(str.isdigit, lowered.get(key, "")))]
    return [f"EPSG:{text}" if text.isdigit() else radii_in_metres(text) for text in found]


def _in_metres(mapping: dict[Hashable, Any], unit: str) -> dict[Hashable, Any]:
    """CF gives the false easting and northing in the unit of x and y, and PROJ takes them as metres."""
    scale = METRES_PER.get(unit.lower(), 1.0)
    return mapping | {
        key: float(mapping[key]) * scale for key in ("false_easting", "false_northing") if key in mapping
    }
