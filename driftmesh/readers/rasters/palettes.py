"""Whether pictures with a palette hold their values in the index or in the colours.

A radar picture keeps the rain's level in the index, and its colours may brighten and darken several times
along the scale. A photograph's index only points at a colour. The file does not say which it is, but
neighbouring pixels do: they are close in whichever is the real quantity.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nodeagent.arrays import Array

INDEX = "index"
LUMA = np.array([0.299, 0.587, 0.114])
_CLEARLY_SMOOTHER = 0.75


@dataclass(frozen=True)
class Indexed:
    indices: Array
    """(row, column)."""
    colours: Array
    """(index, 3): red, green and blue."""


def holds_levels(pictures: Iterable[Indexed]) -> bool:
    """True if all share one palette, and neighbours lie clearly closer in its order than in brightness."""
    seen: dict[int, tuple[int, ...]] = {}
    by_index = by_brightness = 0
    for picture in pictures:
        used = np.flatnonzero(np.bincount(picture.indices.ravel())[: len(picture.colours)])
        colours = picture.colours[used]
        for index, colour in zip(used.tolist(), map(tuple, colours.tolist()), strict=True):
            if seen.setdefault(index, colour) != colour:
                return False
        by_index += _roughness(picture.indices, used)
        by_brightness += _roughness(picture.indices, used[np.argsort(colours @ LUMA, kind="stable")])
    return by_index < _CLEARLY_SMOOTHER * by_brightness


def _roughness(indices: Array, order: Array) -> int:
    """How many places apart neighbouring pixels are in this order of the indices, summed."""
    places = np.zeros(int(indices.max()) + 1, np.int32)
    places[order] = np.arange(len(order))
    ranked = places[indices]
    return int(sum(np.abs(np.diff(ranked, axis=axis)).sum() for axis in (0, 1)))
