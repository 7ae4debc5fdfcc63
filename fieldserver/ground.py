"""How a step on a map becomes a step on the ground, towards true east and north.

A projection stretches, turns and shears the ground, differently at each place. Locally that is a 2 x 2
matrix, here called the map's axes: its columns are the metres east and north that one unit along the map's
x, and along its y, covers. Arrays of them have the shape (..., 2, 2).
"""

import numpy as np
from numpy.typing import ArrayLike

from fieldserver.projection import Projection
from nodeagent.arrays import Floats

_EQUATORIAL_RADIUS = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3
"""Of WGS 84. A map drawn on a sphere, such as Web Mercator, still takes its degrees from that ellipsoid."""
_PROBE = 10.0
"""Metres on the map over which its axes are measured."""


def ground_axes(projection: Projection, xy: ArrayLike) -> Floats:
    """A projection's axes at (..., 2) places in its metres; NaN where a place is not on the Earth."""
    from pyproj import CRS

    places = np.asarray(xy, np.float64)
    geodetic = CRS(projection.crs).geodetic_crs
    radians = geodetic.axis_info[0].unit_conversion_factor if geodetic else np.pi / 180  # Some count grads.

    def angles(offset: Floats | float) -> Floats:
        found = np.array(projection.inverse(places + offset)).reshape(2, *places.shape[:-1]) * radians
        return np.where(np.isfinite(found), found, np.nan)

    steps = [
        (_in_space(*angles(step)) - _in_space(*angles(-step))) / _PROBE for step in np.eye(2) * _PROBE / 2
    ]
    return _towards_east_and_north(steps, *angles(0.0))


def transform_vectors(axes: Floats, u: Floats, v: Floats) -> tuple[Floats, Floats]:
    """From the map to the ground. For the way back, pass `np.linalg.inv(axes)`."""
    return axes[..., 0, 0] * u + axes[..., 0, 1] * v, axes[..., 1, 0] * u + axes[..., 1, 1] * v


def transform_covariances(
    axes: Floats, var_u: Floats, cov_uv: Floats, var_v: Floats
) -> tuple[Floats, Floats, Floats]:
    """The covariance A C A' of what `transform_vectors` returns, as the same three entries."""
    first, second = transform_vectors(axes, var_u, cov_uv), transform_vectors(axes, cov_uv, var_v)
    var_east, covariance = transform_vectors(axes, first[0], second[0])
    return var_east, covariance, transform_vectors(axes, first[1], second[1])[1]


def _in_space(lon: Floats, lat: Floats) -> Floats:
    """Earth-centred (..., 3) metres. Differences of these know no date line and no pole."""
    radius = _EQUATORIAL_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
    ring, height = radius * np.cos(lat), radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
    return np.stack([ring * np.cos(lon), ring * np.sin(lon), height], axis=-1)


def _towards_east_and_north(steps: list[Floats], lon: Floats, lat: Floats) -> Floats:
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], axis=-1)
    axes: Floats = np.stack([east, north], axis=-2) @ np.stack(steps, axis=-1)
    return axes
