"""The bank of candidate velocities, and how to read a *surface*: one score for each, lower being better.

Candidates lie on rings of equal speed, in spacings per beat. Products with matrices are taken node by
node (a leading batch axis), because one large product would round differently in groups of other sizes.
"""

from dataclasses import dataclass

import numpy as np

from nodeagent.arrays import Array, Floats
from nodeagent.motion.bank.constants import Constants
from nodeagent.motion.bank.spline import spline_weights

SPEEDS = np.geomspace(0.08, 5.0, 12)
BEARINGS = 18
COUNT = len(SPEEDS) * BEARINGS
VELOCITIES = (SPEEDS[:, None] * np.exp(2j * np.pi * np.arange(BEARINGS) / BEARINGS)).ravel()
OPPOSITE = np.roll(np.arange(COUNT).reshape(-1, BEARINGS), BEARINGS // 2, axis=1).ravel()

_REFINEMENT = 2
_TINY = np.float32(1e-20)

_LOG_SPEEDS = np.log(SPEEDS)
_FINE_LOG_SPEEDS = np.linspace(_LOG_SPEEDS[0], _LOG_SPEEDS[-1], _REFINEMENT * (len(SPEEDS) - 1) + 1)
_FINE_ANGLES = np.linspace(0, 2 * np.pi, _REFINEMENT * BEARINGS, endpoint=False)
_RADIAL = spline_weights(len(SPEEDS), _REFINEMENT, periodic=False).astype(np.float32)
_AROUND = spline_weights(BEARINGS, _REFINEMENT, periodic=True).T.astype(np.float32, order="C")
_SIDES = (VELOCITIES / np.abs(VELOCITIES) * 2 / COUNT).view(float).reshape(COUNT, 2)
_POWERS = (_FINE_LOG_SPEEDS ** np.arange(3)[:, None]).astype(np.float32)
_HARMONICS = np.stack([_FINE_ANGLES**0, np.cos(_FINE_ANGLES), np.sin(_FINE_ANGLES)], axis=1)


def pack(surface: Array) -> tuple[Array, Array]:
    """A byte for each candidate, and their scale. The square root spends the bytes near the minimum."""
    excess = np.sqrt(surface - surface.min(axis=1, keepdims=True))
    scale = excess.max(axis=1) / np.float32(255)
    return (excess / np.maximum(scale, _TINY)[:, None] + np.float32(0.5)).astype(np.uint8), scale


def unpack(codes: Array, scale: Array) -> Array:
    surface: Array = np.square(codes * scale[:, None])
    return surface


@dataclass(frozen=True)
class Minimum:
    speed: Floats
    angle: Floats
    """Radians anticlockwise from +x."""
    spread: Floats
    """(n, 2, 2): the scatter of the nearly as good candidates, in log speed and angle."""
    lean: Floats
    """By how much one side of the surface lies lower than the other.

    Without motion, time has no direction.
    """


def locate(surface: Array, usual_speed: float, top_speed: float, constants: Constants) -> Minimum:
    """The mean of a posterior over velocities up to `top_speed`, interpolated between the candidates."""
    depth = np.maximum(surface.mean(axis=1) - surface.min(axis=1), np.float32(1e-6))
    # A field that grows everywhere at once looks infinitely fast, and one too fine for the network looks
    # still. Weak evidence therefore leans towards the usual speed.
    prior = constants.speed_prior * (_LOG_SPEEDS[:, None] - np.log(usual_speed)) ** 2
    rings = surface.reshape(len(surface), -1, BEARINGS) + prior.astype(np.float32)
    allowed = max(1, np.searchsorted(_FINE_LOG_SPEEDS, np.log(top_speed) + 1e-9))
    rings -= rings[:, : (allowed - 1) // _REFINEMENT + 1].min(axis=(1, 2), keepdims=True)
    rings *= (np.float32(-constants.sharpness) / depth)[:, None, None]
    # The limits keep the exponentials from overflowing, or being denormal, which is slow.
    posterior = _RADIAL[:allowed] @ (rings.clip(-60, 20) @ _AROUND)
    np.exp(posterior, out=posterior)

    # Means of (1, log speed, its square) times (1, cos, sin).
    sums = _POWERS[:, :allowed] @ posterior @ _HARMONICS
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
        lean=np.hypot(*(surface[:, None] @ _SIDES)[:, 0].T),
    )
