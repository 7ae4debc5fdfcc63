"""Each node's weighted least-squares fit of the field's spatial gradient to its neighbours' readings.

With unit vectors to the neighbours as the rows of A, their weights in W and the directional derivatives
in b, the gradient is g = C A'W b, where C = inv(A'WA) (Fitzner and Sester, 2016, equations 5 to 11 of
the conference paper).
"""

from dataclasses import dataclass

import numpy as np

from nodeagent.arrays import Floats, Ints, Mask

# Neighbours within about a tenth of a degree of one line say nothing across it.
_COLLINEAR = 1e-6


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


def fit_slopes(size: int, slot: Ints, dx: Floats, dy: Floats, rise: Floats, reach: float | None) -> Slopes:
    """Fit from each neighbour's offset and its reading less the node's own.

    Weights are `reach / distance`, or equal if `reach` is None. Offsets must not be zero.
    """
    square = dx * dx + dy * dy
    # A's rows and b each carry a factor 1 / distance.
    weight = 1 / square if reach is None else reach / (square * np.sqrt(square))
    wx, wy = weight * dx, weight * dy
    terms = (wx * dx, wx * dy, wy * dy, wx * rise, wy * rise, weight * rise * rise)
    xx, xy, yy, xb, yb, bb = (np.bincount(slot, term, size) for term in terms)
    determinant = xx * yy - xy * xy
    solvable = determinant > _COLLINEAR * (xx + yy) ** 2
    scale = np.divide(1, determinant, out=np.zeros(size), where=solvable)
    gx, gy = scale * (yy * xb - xy * yb), scale * (xx * yb - xy * xb)
    neighbours = np.bincount(slot, minlength=size)
    misfit = np.where(solvable & (neighbours > 2), np.maximum(bb - gx * xb - gy * yb, 0), 0)
    return Slopes(neighbours, solvable, np.stack([gx, gy], axis=1), scale * (xx + yy), misfit)
