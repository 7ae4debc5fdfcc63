"""Random numbers that are pure functions of their keys.

A generator's output depends on how many numbers were drawn before, and so on how nodes are grouped.
Hashing (seed, purpose, step, node, ...) gives every runtime and grouping the same draws.
"""

from zlib import crc32

import numpy as np
from numpy.typing import ArrayLike

from nodeagent.arrays import Array, Floats


def _mix(bits: Array) -> Array:
    """The SplitMix64 finaliser (Steele, Lea and Flood, 2014)."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    mixed: Array = bits ^ (bits >> np.uint64(31))
    return mixed


def uniform(seed: int, purpose: str, *keys: ArrayLike) -> Floats:
    """Draws in (0, 1), one for each element of the integer `keys` broadcast together."""
    bits: Array = _mix(np.array([seed], dtype=np.uint64)) ^ np.uint64(crc32(purpose.encode()))
    for key in keys:
        bits = _mix(bits) ^ np.asarray(key).astype(np.uint64)
    draws: Floats = ((_mix(bits) >> np.uint64(12)) + 0.5) * 2.0**-52
    return draws


def normal(seed: int, purpose: str, *keys: ArrayLike) -> Floats:
    """Standard normal draws, keyed like `uniform` (Box and Muller)."""
    radius = np.sqrt(-2 * np.log(uniform(seed, purpose, 0, *keys)))
    draws: Floats = radius * np.cos(2 * np.pi * uniform(seed, purpose, 1, *keys))
    return draws
