"""The bank of candidate velocities, and how to read a *surface*: one score for each, lower being better.

Candidates lie on rings of equal speed, in spacings per lag. Products with matrices are taken node by
node (a leading batch axis), because one large product would round differently in groups of other sizes.
They are in double precision, because each processor's BLAS rounds in its own way.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from nodeagent.arrays import Array, Floats, Ints
from nodeagent.motion.bank.spline import spline_weights

SPEEDS = np.geomspace(0.08, 5.0, 12)
BEARINGS = 18
COUNT = len(SPEEDS) * BEARINGS
VELOCITIES = (SPEEDS[:, None] * np.exp(2j * np.pi * np.arange(BEARINGS) / BEARINGS)).ravel()
OPPOSITE = np.roll(np.arange(COUNT).reshape(-1, BEARINGS), BEARINGS // 2, axis=1).ravel()

_REFINEMENT = 3
_SHARPNESS = 50.0  # of the soft minimum that gives the velocity, per depth of the surface
_USUAL, _PRIOR = 0.45, 0.06
_TINY = np.float32(1e-20)

_LOG_SPEEDS = np.log(SPEEDS)
_FINE_LOG_SPEEDS = np.linspace(_LOG_SPEEDS[0], _LOG_SPEEDS[-1], _REFINEMENT * (len(SPEEDS) - 1) + 1)
_FINE_ANGLES = np.linspace(0, 2 * np.pi, _REFINEMENT * BEARINGS, endpoint=False)
_RADIAL = spline_weights(len(SPEEDS), _REFINEMENT, periodic=False)
_AROUND = spline_weights(BEARINGS, _REFINEMENT, periodic=True).T.copy()
_SIDES = (VELOCITIES / np.abs(VELOCITIES) * 2 / COUNT).view(float).reshape(COUNT, 2)
_POWERS = _FINE_LOG_SPEEDS ** np.arange(3)[:, None]
_HARMONICS = np.stack([_FINE_ANGLES**0, np.cos(_FINE_ANGLES), np.sin(_FINE_ANGLES)], axis=1)


def pack(surface: Array) -> tuple[Array, Array]:
    """A byte for each candidate, and their scale. The square root spends the bytes near the minimum."""
    excess = np.sqrt(surface - surface.min(axis=1, keepdims=True))
    scale = excess.max(axis=1) / np.float32(255)
    return (excess / np.maximum(scale, _TINY)[:, None] + np.float32(0.5)).astype(np.uint8), scale


def unpack(codes: Array, scale: Array) -> Array:
    surface: Array = np.square(codes * scale[:, None])
    return surface


@cache
def _shift(levels: int) -> Array:
    rings = np.eye(len(SPEEDS))
    wanted = _LOG_SPEEDS - levels * np.log(2)
    return np.stack([np.interp(wanted, _LOG_SPEEDS, ring) for ring in rings], axis=1)


def relevel(surface: Array, levels: Ints) -> Array:
    """The surfaces as seen by nodes that many levels higher, where the same motion is on an outer ring."""
    if not levels.any():
        return surface
    rings = surface.reshape(len(surface), -1, BEARINGS).copy()
    for change in np.unique(levels[levels != 0]):
        rings[levels == change] = _shift(int(change)) @ rings[levels == change]
    return rings.reshape(surface.shape)


def relevelled(candidate: Ints, levels: Ints) -> Ints:
    """The candidate nearest to the same motion, for a node that many levels higher."""
    ring, bearing = np.divmod(candidate, BEARINGS)
    ring += np.rint(levels * np.log(2) / (_LOG_SPEEDS[1] - _LOG_SPEEDS[0])).astype(np.int64)
    nearest: Ints = np.clip(ring, 0, len(SPEEDS) - 1) * BEARINGS + bearing
    return nearest


@dataclass(frozen=True)
class Minimum:
    speed: Floats
    angle: Floats
    """Radians anticlockwise from +x."""
    spread: Floats
    """(n, 2, 2): the scatter of the nearly as good candidates, in log speed and angle."""
    depth: Floats
    """How far the best score is below the mean."""
    asymmetry: Floats
    """How far it is below that of the opposite velocity. Without motion, time has no direction."""
    lean: Floats
    """The same for the whole surface: by how much one side of it lies lower than the other."""


def locate(surface: Array, top_speed: Floats) -> Minimum:
    """The soft minimum of each surface up to `top_speed`, interpolated between the candidates."""
    rows, best = np.arange(len(surface)), surface.argmin(axis=1)
    lowest = surface[rows, best]
    depth = surface.mean(axis=1) - lowest
    relative = (surface - lowest[:, None]).reshape(len(surface), -1, BEARINGS)
    # A field that grows everywhere at once looks infinitely fast, and one too fine for the network looks
    # still. Weak evidence therefore leans towards the middle rings.
    rings = relative + (_PRIOR * (_LOG_SPEEDS[:, None] - np.log(_USUAL)) ** 2).astype("f4")
    rings /= np.maximum(depth, np.float32(1e-6))[:, None, None]
    fine = (_RADIAL @ rings @ _AROUND).astype("f4")
    fine[np.log(np.maximum(top_speed, SPEEDS[0]))[:, None] + 1e-9 < _FINE_LOG_SPEEDS] = np.inf
    fine -= fine.min(axis=(1, 2), keepdims=True)
    np.minimum(fine, np.float32(1), out=fine)  # or the exponentials would be denormal, which is slow

    # Means of (1, log speed, its square) times (1, cos, sin), weighing candidates by their scores.
    fine *= np.float32(-_SHARPNESS)
    sums = _POWERS @ np.exp(fine, out=fine) @ _HARMONICS
    means = sums / sums[:, :1, :1]
    log_speed, angle = means[:, 1, 0], np.arctan2(means[:, 0, 2], means[:, 0, 1])
    cos, sin = np.cos(angle), np.sin(angle)
    along = np.maximum(means[:, 2, 0] - log_speed**2, 0)
    across = np.maximum(2 * (1 - means[:, 0, 1] * cos - means[:, 0, 2] * sin), 0)
    limit = np.sqrt(along * across)
    both = np.clip(means[:, 1, 2] * cos - means[:, 1, 1] * sin, -limit, limit)
    return Minimum(
        speed=np.exp(log_speed),
        angle=angle,
        spread=np.stack([along, both, both, across], axis=1).reshape(-1, 2, 2),
        depth=depth.astype(float),
        asymmetry=(surface[rows, OPPOSITE[best]] - lowest).astype(float),
        lean=np.hypot(*(surface[:, None] @ _SIDES)[:, 0].T),
    )
