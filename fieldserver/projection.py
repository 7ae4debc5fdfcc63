"""Longitude and latitude to metres, and back."""

from array import array
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nodeagent.arrays import Floats

if TYPE_CHECKING:
    from pyproj import Transformer


@dataclass(frozen=True)
class Projection:
    """A map projection, as any text that pyproj understands. Positions are metres whatever its own unit."""

    crs: str

    @property
    def unit(self) -> float:
        """The length of the projection's own unit, in metres."""
        return _from_degrees(self.crs)[1]

    def forward(self, lon: ArrayLike, lat: ArrayLike) -> Floats:
        """Degrees to an (n, 2) array of metres."""
        transformer, unit = _from_degrees(self.crs)
        x, y = transformer.transform(_as_buffer(lon), _as_buffer(lat))
        return np.column_stack([x, y]).astype(np.float64) * unit

    def inverse(self, xy: ArrayLike) -> tuple[Floats, Floats]:
        """An (n, 2) array of metres to longitudes and latitudes."""
        transformer, unit = _from_degrees(self.crs)
        x, y = np.asarray(xy, dtype=np.float64).reshape(-1, 2).T / unit
        lon, lat = transformer.transform(_as_buffer(x), _as_buffer(y), direction="INVERSE")
        return np.asarray(lon, dtype=np.float64), np.asarray(lat, dtype=np.float64)


def local_projection(lon: ArrayLike, lat: ArrayLike) -> Projection:
    """An equidistant projection about the points' centre, where +y is true north."""
    east, north = np.radians(np.ravel(lon)), np.radians(np.ravel(lat))
    # Averaging unit vectors, not angles, keeps the centre right across the date line and near a pole.
    x, y, z = np.nanmean([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1)
    centre_lon, centre_lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return Projection(f"+proj=aeqd +lat_0={centre_lat:.6f} +lon_0={centre_lon:.6f} +datum=WGS84 +units=m")


def _as_buffer(values: ArrayLike) -> "array[float]":
    """pyproj mistakes a NumPy array of one element for a scalar, with a warning."""
    return array("d", np.asarray(values, dtype=np.float64).tobytes())


@lru_cache(maxsize=16)
def _from_degrees(crs: str) -> tuple["Transformer", float]:
    """The transformer into a projection, and the length of the projection's unit in metres."""
    from pyproj import CRS, Transformer

    target = CRS(crs)
    transformer = Transformer.from_crs(target.geodetic_crs, target, always_xy=True)
    return transformer, float(target.axis_info[0].unit_conversion_factor)
