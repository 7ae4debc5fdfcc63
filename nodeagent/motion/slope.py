"""Each node's weighted least-squares fit of the field's spatial gradient to its neighbours' readings.

With unit vectors to the neighbours as the rows of A, their weights in W and the directional derivatives
in b, the gradient is g = C A'W b, where C = inv(A'WA) (Fitzner and Sester, 2016, equations 5 to 11 of
the conference paper).
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nodeagent.arrays import Array, Floats, Ints, Mask

# Neighbours within about a tenth of a degree of one line say nothing across it.
_COLLINEAR = 1e-6
_NODES_AT_ONCE = 2048  # few enough for the temporaries to stay in the cache


@dataclass(frozen=True)
class Slopes:
    neighbours: Ints
    solvable: Mask
    """False with fewer than two neighbours, or collinear ones. The numbers below are then zero."""
    gradient: Floats
    cofactor: Floats
    """C_xx + C_yy: how much the layout magnifies errors."""
    misfit: Floats
    """The weighted sum of squared residuals, which has `neighbours - 2` degrees of freedom."""


def fit_slopes(
    size: int, slot: Ints, dx: Floats, dy: Floats, rise: Floats, reach: float | None, nearest: float = 0.0
) -> Slopes:
    """Fit from each neighbour's offset and its reading less the node's own, given in order of `slot`.

    Weights are `reach / distance`, or equal if `reach` is None. Neighbours within `nearest` are left out.
    """
    sums = np.zeros((7, size))
    bounds = [*range(0, size, _NODES_AT_ONCE), size]
    for (low, high), rows in zip(pairwise(bounds), pairwise(slot.searchsorted(bounds)), strict=True):
        some = slice(*rows)
        sums[:, low:high] = _normal_sums(
            high - low, slot[some] - low, dx[some], dy[some], rise[some], reach, nearest
        )
    neighbours, xx, xy, yy, xb, yb, bb = sums
    determinant = xx * yy - xy * xy
    solvable = determinant > _COLLINEAR * (xx + yy) ** 2
    scale = np.divide(1, determinant, out=np.zeros(size), where=solvable)
    gx, gy = scale * (yy * xb - xy * yb), scale * (xx * yb - xy * xb)
    misfit = np.where(solvable & (neighbours > 2), np.maximum(bb - gx * xb - gy * yb, 0), 0)
    return Slopes(
        neighbours.astype(np.int64), solvable, np.stack([gx, gy], axis=1), scale * (xx + yy), misfit
    )


def _normal_sums(
    size: int, slot: Ints, dx: Floats, dy: Floats, rise: Floats, reach: float | None, nearest: float
) -> list[Array]:
    """The number of neighbours, and the distinct entries of A'WA, A'Wb and b'Wb."""
    square = dx * dx + dy * dy
    if np.count_nonzero(apart := square > nearest**2) < len(square):
        slot, dx, dy, rise, square = slot[apart], dx[apart], dy[apart], rise[apart], square[apart]
    # A's rows and b each carry a factor 1 / distance.
    weight = 1 / square if reach is None else reach / (square * np.sqrt(square))
    wx, wy = weight * dx, weight * dy
    terms = (None, wx * dx, wx * dy, wy * dy, wx * rise, wy * rise, weight * rise * rise)
    return [np.bincount(slot, term, size) for term in terms]
