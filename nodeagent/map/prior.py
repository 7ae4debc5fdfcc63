"""The correlated prior of `records`: a Matérn 3/2 field, written in the cosine waves that hold most of it.

In such waves a stationary prior is diagonal (Solin and Särkkä's reduced-rank Gaussian process). Weights
forget with time, except the mean profile's, and the waves that are left out count as noise. Variances are
in units of the field's own, which the filter learns.
"""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from nodeagent.arrays import Floats
from nodeagent.map.basis import Basis

WAVES = 48
"""Along x and y, from which the strongest are chosen."""
LEVELS = 16
PAD = 0.08
"""Cosines are flat at their ends, so those lie this far outside the cube."""
TYPICAL_DRIFT = 0.04
"""In m/s: a feature is taken to last as long as it needs to move its own length at this speed."""
_PROFILE = 10.0  # The mean profile's variance: stratification outweighs horizontal change.
_OFFSET = 1e7  # Next to nothing is assumed about the overall level, be it 35 or 290.


@dataclass(frozen=True)
class Scales:
    """Lengths are shares of the cube's sides."""

    x: float
    y: float
    depth: float | None
    """None for a 2-D field."""
    seconds: float
    noise: float
    """The variance of one bin of a record."""
    ripple: float = 0.0
    """The least variance that is put down to features too small for any basis."""


@dataclass(frozen=True)
class Prior:
    basis: Basis
    variance: Floats
    rate: Floats
    """Each weight's correlation falls as exp(-rate * seconds)."""
    unresolved: Floats
    """The variance that the basis cannot hold, for each vertical function."""
    noise: float


def wavenumbers(count: int) -> Floats:
    return np.arange(count) * np.pi / (1 + 2 * PAD)


def cosines(count: int, places: Floats) -> Floats:
    waves = np.sqrt(2) * np.cos((places[:, None] + PAD) * wavenumbers(count))
    waves[:, 0] = 1
    return np.asarray(waves)


def vertical_spectrum(length: float | None) -> Floats:
    if length is None:
        return np.ones(1)
    power = (1 + np.square(wavenumbers(LEVELS) * length) / 3) ** -2
    return np.asarray(power / power.sum())


@lru_cache(maxsize=4)
def build_prior(scales: Scales, size: int) -> Prior:
    waves = wavenumbers(WAVES)
    power = (1 + (np.square(waves * scales.y)[:, None] + np.square(waves * scales.x)) / 3) ** -2.5
    variance = vertical_spectrum(scales.depth)[:, None, None] * power / power.sum()
    change = variance / scales.seconds
    variance[:, 0, 0] += _PROFILE * vertical_spectrum(scales.depth)
    variance[0, 0, 0] += _OFFSET
    kept = np.sort(np.argsort(-variance, axis=None, kind="stable")[:size])
    index = np.array(np.unravel_index(kept, variance.shape))[::-1]
    left_out = variance.copy()
    left_out.flat[kept] = 0
    x, y = (partial(cosines, int(axis.max()) + 1) for axis in index[:2])
    basis = Basis((x, y, partial(cosines, len(variance))), index)
    unresolved = np.maximum(left_out.sum(axis=(1, 2)), scales.ripple * vertical_spectrum(scales.depth))
    rate = (change / variance).ravel()[kept]
    return Prior(basis, variance.ravel()[kept], rate, unresolved, scales.noise)
