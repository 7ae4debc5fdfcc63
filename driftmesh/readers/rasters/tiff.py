"""GeoTIFF, and plain TIFF pictures and stacks."""

import html
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import tifffile

from driftmesh.readers import limits
from driftmesh.readers.files import File, damaged, decoding
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.positions import METRES_PER, named_projection
from driftmesh.readers.rasters.pictures import brightness
from driftmesh.readers.rasters.raster import (
    Packing,
    Plane,
    Raster,
    centres,
    check_size,
    degree_plane,
    pixel_plane,
    projected_plane,
    stateless,
    time_in_name,
    utc,
)
from nodeagent.arrays import Array, Floats
from nodeagent.errors import InputError

_GEOGRAPHIC_MODEL = 2
_PIXEL_IS_POINT = 2
_USER_DEFINED = 32767
_LINEAR_UNITS = {9002: 0.3048, 9003: 1200 / 3937, 9036: 1000.0}
_ITEM = re.compile(r'<Item name="([^"]*)"([^>]*)>([^<]*)</Item>')


def read_tiff(file: File, options: ReadOptions) -> Raster:
    with _opened(file) as tiff:
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not (page.is_reduced or page.is_mask)]
        first = pages[0]
        _check_pages(file.name, pages, tiff.filehandle.size)
        band = _choose_band(file.name, first, options.variable)
        items = _gdal_items(first, band)
        geo = first.geotiff_tags
        rows, columns = first.imagelength, first.imagewidth
        plane = _plane(file.name, geo, rows, columns, options.crs) if geo else pixel_plane(rows, columns)
        packing = _packing(first, items)
        times: Array | None = None
        notes: tuple[str, ...] = ()
        if len(pages) == 1 and "observation time" in items:
            times = utc(items["observation time"].ljust(14, "0"), "%Y%m%d%H%M%S")
        elif len(pages) == 1 and geo:
            times, notes = time_in_name(file.stem, options)
        indices = [page.index for page in pages]
    opener = partial(stateless, partial(_read_page, file, indices, band, packing))
    variable = items.get("quantity", items.get("description", "value" if geo else "brightness"))
    form = "GeoTIFF" if geo else "TIFF"
    return Raster(file.name, form, plane, len(pages), times, opener, variable, items.get("unittype"), notes)


@contextmanager
def _opened(file: File) -> Iterator[tifffile.TiffFile]:
    """tifffile logs damage and carries on, which would quietly lose the last pages of a stack."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    log = logging.getLogger("tifffile")
    log.addFilter(collect)
    try:
        with decoding(file.name), tifffile.TiffFile(file.path_or_content()) as tiff:
            yield tiff
    finally:
        log.removeFilter(collect)
    if errors:
        raise damaged(file.name, errors[0])


def _check_pages(name: str, pages: list[Any], size: int) -> None:
    check_size(name, pages[0].imagelength, pages[0].imagewidth)
    limits.VALUES.check(pages[0].size, name)
    for page in pages:
        if page.shape != pages[0].shape:
            raise InputError(f"{name}: its pages differ in size. Save frames of one size.")
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > size:
            raise damaged(name, "pixels lie beyond its end")


def _choose_band(name: str, page: Any, wanted: str | None) -> int | None:
    """None for a colour picture, which is read as brightness."""
    bands = page.samplesperpixel
    is_colour = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    has_alpha = any(extra != tifffile.EXTRASAMPLE.UNSPECIFIED for extra in page.extrasamples)
    if wanted is None and (is_colour or (bands == 2 and has_alpha)):
        return None
    if (wanted is None and bands == 1) or wanted in [str(band + 1) for band in range(bands)]:
        return int(wanted or 1) - 1
    raise InputError(f"{name}: its bands are numbered 1 to {bands}. Choose one, as with --variable 1.")


def _gdal_items(page: Any, band: int | None) -> dict[str, str]:
    """GDAL's metadata for a band. FMI nests its own in there, escaped twice more."""
    text = str(page.tags.valueof("GDAL_METADATA", ""))
    for _ in range(3):
        text = html.unescape(text)
    items = {}
    for item, attributes, value in _ITEM.findall(text):
        sample, unit = re.search(r'sample="(\d+)"', attributes), re.search(r'unit="([^"]*)"', attributes)
        if sample is None or int(sample[1]) == band:
            items[item.lower()] = value.strip()
            items |= {"unittype": unit[1]} if unit else {}
    return items


def _packing(page: Any, items: dict[str, str]) -> Packing:
    missing = items.get("nodata", page.tags.valueof("GDAL_NODATA"))
    return Packing(
        float(items.get("gain", items.get("scale", 1))),
        float(items.get("offset", 0)),
        () if missing is None else (float(missing),),
        float(items["undetect"]) if "undetect" in items else None,
        items.get("unittype") == "dBZ",
    )


def _plane(name: str, geo: dict[str, Any], rows: int, columns: int, crs: str | None) -> Plane:
    if "ModelTransformation" in geo:
        (width, shear_x, _, left), (shear_y, height, _, top) = np.reshape(geo["ModelTransformation"], (4, 4))[
            :2
        ]
    elif "ModelPixelScale" in geo and "ModelTiepoint" in geo:
        column, row, _, east, north, _ = np.ravel(geo["ModelTiepoint"])[:6]
        width, height = geo["ModelPixelScale"][0], -geo["ModelPixelScale"][1]
        left, top, shear_x, shear_y = east - column * width, north - row * height, 0, 0
    else:
        shear_x = shear_y = 1
    if shear_x or shear_y:
        raise InputError(
            f"{name}: the image is rotated or tied by control points. Put north up with `gdalwarp`."
        )
    inset = 0.5 if geo.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT else 0.0
    x, y = centres(left - inset * width, width, columns), centres(top - inset * height, height, rows)
    code = int(geo.get("ProjectedCSTypeGeoKey", _USER_DEFINED))
    word = (crs or "").lower()
    if word in METRES_PER:
        return projected_plane(x * METRES_PER[word], y * METRES_PER[word], None)
    if word == "degrees" or (not crs and geo.get("GTModelTypeGeoKey") == _GEOGRAPHIC_MODEL):
        return degree_plane(name, x, y)
    if not crs and code in (0, _USER_DEFINED):
        scale = _LINEAR_UNITS.get(int(geo.get("ProjLinearUnitsGeoKey", 0)), 1.0)
        return projected_plane(x * scale, y * scale, None)
    projection = named_projection(crs) if crs else named_projection(f"EPSG:{code}", f"{name}: the projection")
    if projection is None:
        return degree_plane(name, x, y)
    return projected_plane(x * projection.unit, y * projection.unit, projection)


def _read_page(file: File, indices: list[int], band: int | None, packing: Packing, index: int) -> Floats:
    with _opened(file) as tiff:
        page = tiff.pages[indices[index]].aspage()
        if page.compression in tifffile.TIFF.DECOMPRESSORS and page.predictor in (1, 2):
            pixels = page.asarray(maxworkers=1)
            pixels = np.moveaxis(pixels, page.axes.index("S"), -1) if "S" in page.axes else pixels[..., None]
        else:
            pixels = _decode_with_opencv(file, indices[index], page)
    return brightness(pixels) if band is None else packing.unpack(pixels[..., band])


def _decode_with_opencv(file: File, index: int, page: Any) -> Array:
    """For LZW, JPEG and the floating-point predictor, which tifffile alone lacks."""
    import cv2

    level = cv2.utils.logging.getLogLevel()
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)  # It warns of every GeoTIFF tag.
    try:
        _, frames = cv2.imdecodemulti(
            np.frombuffer(file.read(), np.uint8), cv2.IMREAD_UNCHANGED, None, (index, index + 1)
        )
    finally:
        cv2.utils.logging.setLogLevel(level)
    pixels = np.atleast_3d(frames[0]) if frames else None
    if (
        pixels is None
        or pixels.shape[2] != page.samplesperpixel
        or page.photometric == tifffile.PHOTOMETRIC.PALETTE
    ):
        raise InputError(
            f"{file.name}: its compression cannot be decoded. "
            "Save it again with `gdal_translate -co COMPRESS=DEFLATE`."
        )
    return pixels[..., [2, 1, 0, *range(3, pixels.shape[2])]] if pixels.shape[2] >= 3 else pixels
