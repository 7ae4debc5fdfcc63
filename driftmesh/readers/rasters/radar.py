"""Radar composites in HDF5: ODIM (2.0 to 2.4) and KNMI's own layout."""

import re
from functools import partial
from typing import Any

import h5py
import numpy as np

from driftmesh.readers.files import File, decoding, natural_key
from driftmesh.readers.message_text import quoted
from driftmesh.readers.netcdf import choose_variable
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.positions import named_projection, radii_in_metres
from driftmesh.readers.rasters.raster import (
    Packing,
    Plane,
    Raster,
    centres,
    check_size,
    degree_plane,
    projected_plane,
    stateless,
    utc,
)
from fieldserver.projection import Projection
from nodeagent.arrays import Floats
from nodeagent.errors import InputError

_ODIM_UNITS = {
    "RATE": "mm h-1",
    "ACRR": "mm",
    "DBZH": "dBZ",
    "DBZV": "dBZ",
    "DBZ": "dBZ",
    "TH": "dBZ",
    "TV": "dBZ",
}
_KNMI_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_KNMI_FORMULA = re.compile(r"GEO=([-+\d.eE]+)\*PV\+?([-+\d.eE]*)")


def read_odim(file: File, options: ReadOptions) -> Raster:
    with decoding(file.name), h5py.File(file.path_or_content(), "r") as root:
        what = _attributes(root, "what")
        if what.get("object") in ("PVOL", "SCAN", "ELEV", "AZIM", "RAY", "VP"):
            raise InputError(
                f"{file.name}: this is a radar's polar data ({what['object']}), not a map. "
                "Grid it first, as with wradlib or Py-ART."
            )
        layers = _odim_layers(root)
        if not layers:
            raise InputError(f"{file.name}: this ODIM file holds no image. Download it again.")
        quantity = choose_variable(file.name, list(layers), options.variable)
        path = layers[quantity]
        about, where = _inherited(root, path, "what"), _inherited(root, path, "where")
        rows, columns = root[f"{path}/data"].shape
        check_size(file.name, rows, columns)
        units = _ODIM_UNITS.get(quantity)
        missing = (about["nodata"],) if "nodata" in about else ()
        packing = Packing(
            about.get("gain", 1), about.get("offset", 0), missing, about.get("undetect"), units == "dBZ"
        )
        try:
            plane = _odim_plane(file.name, where, rows, columns)
            prefix = "" if "date" in about else "end"
            times = utc(about[f"{prefix}date"] + about[f"{prefix}time"], "%Y%m%d%H%M%S")
        except KeyError as error:
            raise InputError(
                f"{file.name}: it lacks ODIM's attribute {error}, which places or dates the image. "
                "Ask its provider for a complete file."
            ) from None
    opener = partial(stateless, partial(_read_layer, file, f"{path}/data", packing))
    return Raster(file.name, "ODIM HDF5", plane, 1, times, opener, quantity, units)


def read_knmi(file: File, options: ReadOptions) -> Raster:
    with decoding(file.name), h5py.File(file.path_or_content(), "r") as root:
        groups = sorted((group for group in root if re.fullmatch(r"image\d+", group)), key=natural_key)
        images = {}
        for group in groups:
            quantity, _, unit = _attributes(root, group).get("image_geo_parameter", group).partition("_[")
            images[group if quantity.lower() in images else quantity.lower()] = group, unit.rstrip("]")
        variable = choose_variable(file.name, list(images), options.variable)
        group, unit = images[variable]
        rows, columns = root[f"{group}/image_data"].shape
        check_size(file.name, rows, columns)
        packing = _knmi_packing(file.name, _attributes(root, f"{group}/calibration"))
        plane = _knmi_plane(root, rows, columns)
        # strptime's month names follow the locale, and these do not.
        day, month, rest = _attributes(root, "overview")["product_datetime_end"].split("-")
        times = utc(
            f"{day}-{_KNMI_MONTHS.index(month.upper()) + 1}-{rest.split('.')[0]}", "%d-%m-%Y;%H:%M:%S"
        )
    opener = partial(stateless, partial(_read_layer, file, f"{group}/image_data", packing))
    units = "dBZ" if unit == "DBZ" else unit.lower() or None
    return Raster(file.name, "KNMI HDF5", plane, 1, times, opener, variable, units)


def _odim_layers(root: Any) -> dict[str, str]:
    """The group that holds each quantity."""
    layers: dict[str, str] = {}
    for dataset in sorted((group for group in root if group.startswith("dataset")), key=natural_key):
        for data in sorted((group for group in root[dataset] if group.startswith("data")), key=natural_key):
            path = f"{dataset}/{data}"
            quantity = _inherited(root, path, "what").get("quantity", path)
            layers[path if quantity in layers else quantity] = path
    return layers


def _inherited(root: Any, path: str, kind: str) -> dict[str, Any]:
    """A layer's `what` or `where`. Lower groups add to higher ones, which covers every version."""
    groups = (kind, f"{path.partition('/')[0]}/{kind}", f"{path}/{kind}")
    return {key: value for group in groups for key, value in _attributes(root, group).items()}


def _odim_plane(name: str, where: dict[str, Any], rows: int, columns: int) -> Plane:
    projection = named_projection(where["projdef"], f"{name}: the projection")
    if projection is None:
        width, height = (where["UR_lon"] - where["LL_lon"]) % 360, where["UR_lat"] - where["LL_lat"]
        lon, lat = (
            centres(where["LL_lon"], width / columns, columns),
            centres(where["UR_lat"], -height / rows, rows),
        )
        return degree_plane(name, lon, lat)
    if "xscale" not in where:
        corners = projection.forward([where["LL_lon"], where["UR_lon"]], [where["LL_lat"], where["UR_lat"]])
        where = where | dict(
            zip(("xscale", "yscale"), (corners[1] - corners[0]) / [columns, rows], strict=True)
        )
    corner = "UL" if "UL_lon" in where else "LL"
    left, edge = projection.forward(where[f"{corner}_lon"], where[f"{corner}_lat"])[0]
    top = edge if corner == "UL" else edge + rows * where["yscale"]
    return projected_plane(
        centres(left, where["xscale"], columns), centres(top, -where["yscale"], rows), projection
    )


def _knmi_packing(name: str, calibration: dict[str, Any]) -> Packing:
    written = calibration["calibration_formulas"]
    formula = _KNMI_FORMULA.fullmatch(written.replace(" ", ""))
    if not formula:
        raise InputError(
            f"{name}: the calibration {quoted(written)} is not linear. Convert the file to NetCDF."
        )
    codes = [calibration.get(key) for key in ("calibration_missing_data", "calibration_out_of_image")]
    return Packing(
        float(formula[1]), float(formula[2] or 0), tuple(code for code in codes if code is not None)
    )


def _knmi_plane(root: Any, rows: int, columns: int) -> Plane:
    about = _attributes(root, "geographic")
    scale = 1000.0 if about.get("geo_dim_pixel", "KM").upper().startswith("KM") else 1.0
    width, height = scale * about["geo_pixel_size_x"], scale * about["geo_pixel_size_y"]
    x = centres(about["geo_column_offset"] * width, width, columns)
    y = centres(about["geo_row_offset"] * height, height, rows)
    crs = _attributes(root, "geographic/map_projection")["projection_proj4_params"]
    return projected_plane(x, y, Projection(radii_in_metres(crs)))


def _attributes(root: Any, group: str) -> dict[str, Any]:
    """A group's single-valued attributes, as plain numbers and text."""
    arrays = {key: np.ravel(value) for key, value in root[group].attrs.items()} if group in root else {}
    values = {key: array.tolist()[0] for key, array in arrays.items() if array.size == 1}
    return {
        key: one.decode("ascii", "replace") if isinstance(one, bytes) else one for key, one in values.items()
    }


def _read_layer(file: File, path: str, packing: Packing, _index: int) -> Floats:
    with decoding(file.name), h5py.File(file.path_or_content(), "r") as root:
        return packing.unpack(root[path][...])
