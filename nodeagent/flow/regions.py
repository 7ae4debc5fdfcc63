"""Split-and-merge segmentation (Horowitz and Pavlidis, 1976), as the paper uses it for its subdomains."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nodeagent.arrays import Array

SMALLEST = 4
"""The side of the squares that are split no further."""


@dataclass(frozen=True)
class _Region:
    squares: tuple[tuple[int, int, int], ...]
    """The row, column and side of each."""
    pixels: int
    total: float
    total_of_squares: float

    def __or__(self, other: "_Region") -> "_Region":
        return _Region(
            self.squares + other.squares,
            self.pixels + other.pixels,
            self.total + other.total,
            self.total_of_squares + other.total_of_squares,
        )

    @property
    def variance(self) -> float:
        return self.total_of_squares / self.pixels - (self.total / self.pixels) ** 2

    @property
    def extent(self) -> int:
        return max(
            max(square[axis] + square[2] for square in self.squares) - min(s[axis] for s in self.squares)
            for axis in (0, 1)
        )

    def touches(self, other: "_Region") -> bool:
        """Along a side, not only at a corner."""
        for row, column, side in self.squares:
            for other_row, other_column, other_side in other.squares:
                down = min(row + side, other_row + other_side) - max(row, other_row)
                across = min(column + side, other_column + other_side) - max(column, other_column)
                if min(down, across) == 0 < max(down, across):
                    return True
        return False


def _split(image: Array, row: int, column: int, side: int, contrast: float) -> Iterator[_Region]:
    patch = image[row : row + side, column : column + side].ravel()
    region = _Region(((row, column, side),), len(patch), float(patch.sum()), float(patch @ patch))
    if side <= SMALLEST or region.variance <= contrast**2:
        yield region
        return
    half = side // 2
    for down, across in ((0, 0), (0, half), (half, 0), (half, half)):
        yield from _split(image, row + down, column + across, half, contrast)


def segment(image: Array, size: int, contrast: float) -> Array:
    """Labels from 0, for regions at most `size` across whose standard deviation is at most `contrast`.

    `size` is a power of two that divides the image's sides.
    """
    image = image.astype(np.float64)
    regions: list[_Region] = []
    for row in range(0, image.shape[0], size):
        for column in range(0, image.shape[1], size):
            for piece in _split(image, row, column, size, contrast):
                _merge(regions, piece, size, contrast)
    labels = np.zeros(image.shape, np.uint8)
    for label, region in enumerate(regions):
        for row, column, side in region.squares:
            labels[row : row + side, column : column + side] = label
    return labels


def _merge(regions: list[_Region], piece: _Region, size: int, contrast: float) -> None:
    """Add a piece, joined with its most alike neighbour for as long as one fits."""
    while True:
        unions = [(region | piece, region) for region in regions if region.touches(piece)]
        fitting = [pair for pair in unions if pair[0].variance <= contrast**2 and pair[0].extent <= size]
        if not fitting:
            regions.append(piece)
            return
        # Rounding makes a tie go to the earlier region on every processor.
        piece, absorbed = min(fitting, key=lambda pair: round(pair[0].variance, 12))
        regions.remove(absorbed)
