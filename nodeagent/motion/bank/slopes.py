"""The papers' gradient constraint, `dz/dt = -g·v`, as a second opinion from the same window.

Under a field much smoother than the network, every candidate predicts well and the speed is poorly told.
There the constraints of a neighbourhood agree closely on one velocity, and elsewhere they do not. What
they leave unexplained therefore sets their weight.
"""

import numpy as np

from nodeagent.arrays import Array, Floats, Ints, Mask
from nodeagent.motion.bank.constants import Constants
from nodeagent.motion.bank.layout import SOURCES

TERMS = 6
"""The distinct entries of the sum of c c', where c is (gx, gy, dz/dt) in spacings and beats."""

_AGES = 4
_TIMES = ((_AGES - 1) / 2 - np.arange(_AGES)).repeat(SOURCES)
_UPPER = np.triu_indices(3)
_RIDGE = np.diag([1e-6] * 4 + [3e-3] * 6)  # With it, a few readings still give a plane.
_MISFIT, _CURVATURE = 30.0, 0.1
_FEW = 0.01  # The doubt of a single constraint. A few of them agree by luck.
_IN_LINE = 0.05  # At most 1/4. Gradients that differ less, as across a band, may differ only by their errors.


class Slopes:
    """Fits a quadratic in space and time to each window. Its matrices are recomputed, never saved."""

    def __init__(self, size: int) -> None:
        self._roots = np.zeros((size, len(_TIMES)))
        """The square roots of the readings' weights."""
        self._basis = np.zeros((size, len(_RIDGE), len(_TIMES)))
        """The quadratic's terms, made orthonormal under those weights."""
        self._to_gradient = np.zeros((size, 3, len(_RIDGE)))

    def fit(self, slots: Ints, offsets: Array, usable: Mask) -> None:
        offsets = offsets[:, :_AGES].reshape(len(slots), -1)
        x, y, t = offsets.real, offsets.imag, np.broadcast_to(_TIMES, offsets.shape)
        roots = usable[:, :_AGES].reshape(len(slots), -1) / (x * x + y * y + t * t / 4 + 0.25)
        design = np.stack([x, y, t, t**0, x * x, x * y, y * y, x * t, y * t, t * t], axis=1) * roots[:, None]
        whitening = np.linalg.inv(np.linalg.cholesky(design @ design.mT + _RIDGE))
        self._roots[slots], self._basis[slots] = roots, whitening @ design
        self._to_gradient[slots] = whitening.mT[:, :3]

    def constraints(self, slots: Ints, values: Floats) -> Floats:
        """This beat's terms of the normal equations.

        A constraint weighs at most 1, and less if it is unsure.
        """
        values = values[:, :_AGES].reshape(len(slots), -1)
        weighted = (values - values[:, SOURCES, None]) * self._roots[slots]
        projected, to_gradient = self._basis[slots] @ weighted[..., None], self._to_gradient[slots]
        misfit = np.square(weighted).sum(axis=1) - np.square(projected).sum(axis=(1, 2))
        gradient, magnification = (to_gradient @ projected)[..., 0], np.square(to_gradient).sum(axis=(1, 2))
        steepness = np.square(gradient).sum(axis=1)
        doubt = magnification * (_MISFIT * np.maximum(misfit, 0) + _CURVATURE * steepness)
        terms: Floats = (
            gradient[:, _UPPER[0]] * gradient[:, _UPPER[1]] / (steepness + doubt + 1e-300)[:, None]
        )
        return terms


def opinion(sums: Floats, unit: float, top_speed: float, constants: Constants) -> tuple[Floats, Floats]:
    """The velocity's information matrix and vector, given a spacing per beat in m/s.

    Zero if they say nothing.
    """
    xx, xy, xt, yy, yt, tt = sums.T
    trace, determinant = xx + yy, xx * yy - xy * xy
    with np.errstate(all="ignore"):
        u, v = (xy * yt - yy * xt) / determinant, (xy * xt - xx * yt) / determinant
        unexplained = 1 + (u * xt + v * yt) / tt
        doubt = np.maximum(unexplained, 0) / np.maximum(1 - unexplained, 1e-6) + _FEW / (trace + tt)
        weight = 1 / (tt * (constants.slope_doubt * doubt + doubt**3 / 4))
        sound = (xx > 0) & (determinant > _IN_LINE * trace**2) & (np.hypot(u, v) * unit <= top_speed)
    sound &= (tt > 1e-12 * trace) & (unexplained > -0.01)
    weight = np.where(sound, weight, 0)
    matrix = np.stack([xx, xy, xy, yy], axis=1) * (weight / unit**2)[:, None]
    return matrix.reshape(-1, 2, 2), np.column_stack([xt, yt]) * (-weight / unit)[:, None]
