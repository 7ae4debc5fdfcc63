"""The papers' gradient constraint, `dz/dt = -g·v`, as a second opinion from the same window.

Under a field much smoother than the network, every candidate predicts well and the speed is poorly told.
There the constraints of a neighbourhood agree closely on one velocity, and elsewhere they do not. What
they leave unexplained therefore sets their weight.
"""

import numpy as np

from nodeagent.arrays import Floats, Table
from nodeagent.motion.bank.layout import Scales
from nodeagent.motion.bank.window import Window

TERMS = 6
"""The distinct entries of the sum of c c', where c is (gx, gy, dz/dt) in spacings and beats."""
_UPPER = np.triu_indices(3)
_RIDGE = np.diag([1e-6, 1e-6, 3e-3, 3e-3, 3e-3])  # a few sources still give a plane
_MISFIT = 30.0  # how much a poor fit in space lowers a constraint's weight
_SCATTER, _BIAS = 0.05, 2.0  # variance in squared speeds, times the unexplained share and its cube
_LEAST_DOUBT = 1e-3


def add(state: Table, scales: Scales, window: Window, values: Floats, part: Floats) -> None:
    """Fit a quadratic to the sources midway through four taps. `part` is each node's share of a lag."""
    offsets = window.offsets[:, 0, 1:] / scales.spacing
    x, y = offsets.real, offsets.imag
    root = window.live[:, 1:] / (x * x + y * y + 0.25)
    design = np.stack([x, y, x * x, x * y, y * y], axis=2) * root[..., None]
    middle = (values[:, 0] + 3 * values[:, 1] + 3 * values[:, 2] + values[:, 3]) / 8
    rise = ((middle[:, 1:] - middle[:, :1]) * root)[..., None]
    fit = np.linalg.solve(design.mT @ design + _RIDGE, design.mT @ rise)
    misfit = np.square(design @ fit - rise).sum(axis=(1, 2))
    change = (values[:, :2, 0].sum(axis=1) - values[:, 2:4, 0].sum(axis=1)) / 4
    row = np.column_stack([fit[:, :2, 0], change * 0.5 ** state["level"]])
    weight = part / (row[:, 0] ** 2 + row[:, 1] ** 2 + change**2 + _MISFIT * misfit + 1e-300)
    state["slopes"] += weight[:, None] * row[:, _UPPER[0]] * row[:, _UPPER[1]]


def opinion(sums: Floats, scales: Scales) -> tuple[Floats, Floats]:
    """The information matrix and vector of the velocity in m/s; zero where the constraints say nothing."""
    xx, xy, xt, yy, yt, tt = sums.T
    with np.errstate(all="ignore"):
        determinant = xx * yy - xy * xy
        unexplained = 1 - (yy * xt * xt - 2 * xy * xt * yt + xx * yt * yt) / (determinant * tt)
        doubt = np.maximum(unexplained, _LEAST_DOUBT)
        weight = 1 / (tt * (_SCATTER * doubt + _BIAS * doubt**3))
    sound = (xx > 0) & (determinant > 1e-6 * (xx + yy) ** 2)
    sound &= (tt > 1e-12 * (xx + yy)) & (unexplained > -_LEAST_DOUBT)
    unit, weight = scales.spacing / scales.beat_seconds, np.where(sound, weight, 0)
    matrix = np.stack([xx, xy, xy, yy], axis=1) * (weight / unit**2)[:, None]
    return matrix.reshape(-1, 2, 2), np.column_stack([xt, yt]) * (-weight / unit)[:, None]
