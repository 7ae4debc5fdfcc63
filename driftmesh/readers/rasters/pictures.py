"""PNG, JPEG and other plain pictures, and FMI's radar composites, which are pictures with comments."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from PIL import GifImagePlugin, Image, ImageOps

from driftmesh.readers import limits
from driftmesh.readers.files import File, decoding
from driftmesh.readers.message_text import quoted
from driftmesh.readers.options import ReadOptions
from driftmesh.readers.rasters.palettes import INDEX, LUMA, Indexed
from driftmesh.readers.rasters.raster import (
    NO_ECHO_DBZ,
    Packing,
    Raster,
    centres,
    check_size,
    pixel_plane,
    projected_plane,
    stateless,
    utc,
)
from fieldserver.projection import Projection
from nodeagent.arrays import Array, Floats
from nodeagent.errors import InputError

_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "WEBP", "PPM")
CHANNELS = ("red", "green", "blue")
_ORIENTATION = 0x0112
_FMI_PACKING = Packing(0.5, NO_ECHO_DBZ, (255,))
_FMI_EARTH_RADIUS = 6_371_288


def read_picture(file: File, options: ReadOptions) -> Raster:
    with _opened(file) as picture:
        columns, rows = picture.size
        check_size(file.name, rows, columns)
        form, has_palette = str(picture.format), picture.mode == "P"
        # A camera's JPEG may carry previews, which are not frames.
        count = 1 if form == "MPO" else getattr(picture, "n_frames", 1)
        if form != "PNG" and picture.getexif().get(_ORIENTATION, 1) > 4:
            rows, columns = columns, rows
    with _opened(file) as picture:
        picture.verify()
    comments = {
        key.decode(): value.decode("latin-1") for key, value in re.findall(rb"# (\w+) (.*)", file.head)
    }
    if form == "PPM" and comments.get("param", "").endswith("Reflectivity") and "obstime" in comments:
        return _read_fmi(file, comments, rows, columns)
    if options.variable == INDEX:
        read = partial(_read_levels, file)
    else:
        read = partial(_read_frame, file, chosen_channel(file.name, options.variable), Packing())
    plane, variable = pixel_plane(rows, columns), options.variable or "brightness"
    indexed = partial(_read_indexed, file) if has_palette else None
    return Raster(file.name, form, plane, count, None, partial(stateless, read), variable, indexed=indexed)


def chosen_channel(name: str, variable: str | None) -> int | None:
    if variable not in (None, "brightness", *CHANNELS):
        raise InputError(
            f"{name}: a picture has no {quoted(variable)}. Choose brightness, red, green or blue."
        )
    return CHANNELS.index(variable) if variable in CHANNELS else None


def brightness(pixels: Array, channel: int | None = None) -> Floats:
    """Grey levels from (row, column, grey or RGB, then perhaps alpha). Transparent pixels are missing."""
    bands = pixels.shape[2]
    if bands < 3 or channel is not None:
        grey = pixels[..., channel if bands >= 3 and channel else 0].astype(np.float64)
    else:
        # Relative to green, so that a grey picture stored in colour keeps its levels exactly.
        grey = pixels[..., 1].astype(np.float64)
        grey += LUMA[0] * (pixels[..., 0] - grey) + LUMA[2] * (pixels[..., 2] - grey)
    if bands in (2, 4):
        grey[pixels[..., -1] == 0] = np.nan
    return grey


def _read_fmi(file: File, comments: dict[str, str], rows: int, columns: int) -> Raster:
    with decoding(file.name):
        width, height = float(comments["metersperpixel_x"]), float(comments["metersperpixel_y"])
        lon_0, lat_0, lat_ts = (
            float(comments[f"{key}itude"]) for key in ("centrallong", "centrallat", "truelat")
        )
        crs = f"+proj=stere +lon_0={lon_0} +lat_0={lat_0} +lat_ts={lat_ts} +R={_FMI_EARTH_RADIUS}"
        left, bottom = Projection(crs).forward(*map(float, comments["bottomleft"].split()))[0]
        times = utc(comments["obstime"].strip(), "%Y%m%d%H%M")
    projection = Projection(f"{crs} +x_0={-left:.2f} +y_0={-bottom:.2f}")
    plane = projected_plane(centres(0, width, columns), centres(0, height, rows)[::-1], projection)
    opener = partial(stateless, partial(_read_frame, file, None, _FMI_PACKING))
    return Raster(file.name, "FMI PGM", plane, 1, times, opener, "reflectivity", "dBZ")


def _read_frame(file: File, channel: int | None, packing: Packing, index: int) -> Floats:
    with _opened(file) as picture:
        picture.seek(index)
        upright = picture if picture.format == "PNG" else ImageOps.exif_transpose(picture)
        is_grey = upright.mode in ("F", "LA") or upright.mode.startswith("I")
        is_grey = is_grey or (upright.mode == "L" and "transparency" not in upright.info)
        pixels = np.atleast_3d(np.asarray(upright if is_grey else upright.convert("RGBA")))
    return packing.unpack(brightness(pixels, channel))


def _read_indexed(file: File, index: int) -> Indexed | None:
    with _opened(file) as picture:
        picture.seek(index)
        if picture.mode != "P":
            return None
        return Indexed(np.asarray(picture), np.reshape(picture.getpalette() or [], (-1, 3)))


def _read_levels(file: File, index: int) -> Floats:
    """The palette's index, or the grey level where the palette is the plain grey scale."""
    with _opened(file) as picture:
        picture.seek(index)
        if picture.mode not in ("P", "L"):
            raise InputError(
                f"{file.name}: frame {index + 1} has no palette, or another one than the first. "
                "Give --variable brightness."
            )
        levels = np.asarray(picture).astype(np.float64)
        levels[np.asarray(picture.convert("RGBA"))[..., 3] == 0] = np.nan
    return levels


@contextmanager
def _opened(file: File) -> Iterator[Image.Image]:
    with decoding(file.name), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Our own limit applies.
        # Pillow would turn every frame of a GIF but the first into colours.
        strategy = GifImagePlugin.LOADING_STRATEGY
        GifImagePlugin.LOADING_STRATEGY = GifImagePlugin.LoadingStrategy.RGB_AFTER_DIFFERENT_PALETTE_ONLY
        try:
            with Image.open(file.path_or_content(), formats=_FORMATS) as picture:
                yield picture
        except Image.DecompressionBombError:
            raise limits.PIXELS.refusal(file.name) from None
        finally:
            GifImagePlugin.LOADING_STRATEGY = strategy
