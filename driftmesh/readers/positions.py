"""Positions in degrees, metres or another projection, to metres on a local map."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from driftmesh.readers.message_text import quoted
from fieldserver.projection import Projection, local_projection
from nodeagent.arrays import Floats
from nodeagent.errors import InputError

METRES_PER = dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0)
METRES_PER |= dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0)
METRES_PER |= {"cm": 0.01, "mm": 0.001, "ft": 0.3048, "feet": 0.3048}

IN_MINUTES = "Positions were read as degrees and minutes (DDMM.mmm)."

_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PART = r"(\d+(?:[.,]\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"([nsew+-]?) ?{_PART}(?:(?: ?[°º:d] ?| ){_PART}(?:(?: ?['\u2032\u2019:] ?| ){_PART})?)?"
    r"[ °º'\"\u2032\u2033]*([nsew]?)"
)
_FURTHEST = 1e10
_SMALLEST_NETWORK = 20
"""Under x,y, a narrower spread far from the origin is degrees: no network is that few metres wide."""


@dataclass(frozen=True)
class Positions:
    xy: Floats
    """(n, 2), metres east and north."""
    projection: Projection | None = None
    notes: tuple[str, ...] = ()


def read_angle(text: str) -> float:
    """Degrees from `-57.5`, `57,5 S` or `57°30'00"S`; NaN from anything else."""
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    try:
        return float(text.replace(",", "."))
    except ValueError:
        found = _SEXAGESIMAL.fullmatch(text.lower().replace("\u2212", "-"))
    if not found:
        return np.nan
    degrees, minutes, seconds = (float((found[group] or "0").replace(",", ".")) for group in (2, 3, 4))
    if minutes >= 60 or seconds > 60:
        return np.nan
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if set(found[1] + found[5]) & set("sw-") else 1)


def minutes_to_degrees(written: Floats) -> Floats:
    """DDMM.mmm, as GPS receivers and gliders write it, in degrees. NaN where the minutes reach 60."""
    degrees, minutes = np.divmod(np.abs(written), 100)
    return np.where((minutes < 60) & (degrees <= 180), np.sign(written) * (degrees + minutes / 60), np.nan)


def from_minutes(lon: Floats, lat: Floats) -> tuple[Floats, Floats] | None:
    """Positions that are too large for degrees and are all sound as DDMM.mmm, or else None."""
    if not len(lat) or np.maximum(np.abs(lon), np.abs(lat)).min() <= 360 or not (lon % 1 + lat % 1).any():
        return None
    east, north = minutes_to_degrees(lon), minutes_to_degrees(lat)
    return (east, north) if np.isfinite(east).all() and (np.abs(north) <= 90).all() else None


def from_degrees(
    lon: Floats, lat: Floats, place: Callable[[int], str], onto: Projection | None = None
) -> Positions:
    """`place` names where a point was read, for messages."""
    notes = []
    if (converted := from_minutes(lon, lat)) is not None:
        lon, lat = converted
        notes.append(IN_MINUTES)
    if 90 < np.abs(lat).max() <= 360 and np.abs(lon).max() <= 90 and np.mean(np.abs(lat) > 90) >= 0.5:
        lon, lat = lat, lon
        notes.append(
            "Latitudes beyond 90 degrees show that latitude and longitude are swapped. They were put right."
        )
    outside = (np.abs(lat) > 90) | (np.abs(lon) > 360)
    # A receiver without a fix reports zero for both.
    unfixed = (lat == 0) & (lon == 0) & (np.median(np.hypot(lat, lon)) > 5)
    if (outside | unfixed).any():
        row = int(np.argmax(outside | unfixed))
        raise InputError(
            f"{place(row)}: latitude {lat[row]:g}, longitude {lon[row]:g} is not a position in this network. "
            "Give degrees, or name the columns x,y if they are metres."
        )
    projection = onto or local_projection(lon, lat)
    return Positions(projection.forward(lon, lat), projection, tuple(notes))


def from_plane(
    x: Floats,
    y: Floats,
    unit: str,
    crs: str | None,
    place: Callable[[int], str],
    onto: Projection | None = None,
) -> Positions:
    """`unit` is the file's own word for x and y, and `crs` the user's."""
    far = np.maximum(np.abs(x), np.abs(y)) > _FURTHEST
    if far.any():
        raise InputError(f"{place(int(far.argmax()))}: the position lies far beyond the Earth. Give metres.")
    word = (crs or unit).lower()
    if word in METRES_PER:
        return Positions(np.column_stack([x, y]) * METRES_PER[word])
    if word.startswith(("deg", "°")):
        return from_degrees(x, y, place, onto)
    if crs:
        projection = named_projection(crs)
        if projection is None:
            return from_degrees(x, y, place, onto)
        scale = METRES_PER.get(unit.lower(), projection.unit) / projection.unit
        scale = (
            1.0 if abs(scale - 1) < 1e-4 else scale
        )  # A header's `ft` is the projection's own kind of foot.
        lon, lat = _in_wgs84(projection.crs, x * scale, y * scale)
        if not np.isfinite(lon + lat).all():
            raise InputError(
                f"{place(int(np.isfinite(lon + lat).argmin()))}: this position is not on the Earth in "
                f"{quoted(crs)}. Check --crs, and that x is east and y north."
            )
        return from_degrees(lon, lat, place, onto)
    if not look_like_degrees(x, y):
        return Positions(np.column_stack([x, y]))
    found = from_degrees(x, y, place, onto)
    note = "x and y look like degrees, and were read so. If they are not, give --crs metres or --crs km."
    return Positions(found.xy, found.projection, (note, *found.notes))


def _in_wgs84(crs: str, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """A projection's own angles may be grads from Paris, or on a datum hundreds of metres from GPS's."""
    from pyproj import Transformer

    lon, lat = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x.tolist(), y.tolist())
    return np.array(lon), np.array(lat)


def look_like_degrees(x: Floats, y: Floats) -> bool:
    reach = sorted([np.abs(x).max(), np.abs(y).max()])
    if reach[0] > 90 or reach[1] > 360 or not ((x % 1).any() or (y % 1).any()):
        return False
    spread = max(min(np.ptp(axis), np.ptp(axis % 360)) for axis in (x, y))
    return bool(0 < spread < _SMALLEST_NETWORK and reach[1] > max(2.0, 3 * spread))


def named_projection(crs: str, origin: str = "--crs") -> Projection | None:
    """The projection that a code names, or None if it names plain longitude and latitude."""
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = radii_in_metres(crs)
        system = CRS(crs)
    except CRSError:
        system = None
    if system is None or not (system.is_geographic or system.is_projected):
        raise InputError(
            f"{origin} {quoted(crs)} is unknown. "
            "Give --crs metres, km, degrees, or a code such as EPSG:25832."
        )
    return None if system.is_geographic else Projection(crs)


def radii_in_metres(crs: str) -> str:
    """Radar services give the Earth's radii in kilometres, which PROJ would take for metres."""
    return re.sub(r"\+([abR])=(6\d{3}(?:\.\d*)?)(?![\d.e])", r"+\1=\2e3", crs)
