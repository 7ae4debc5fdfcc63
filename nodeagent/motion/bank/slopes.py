"""The papers' gradient constraint, `dz/dt = -g·v`, as a second opinion from the same window.

Under a field much smoother than the network, every candidate predicts well and the speed is poorly told.
There the constraints of a neighbourhood agree closely on one velocity, and elsewhere they do not. What
they leave unexplained therefore sets their weight.
"""

from typing import NamedTuple

import numpy as np

from nodeagent.agent import Delivery, Kind, Rows
from nodeagent.arrays import Floats, Mask, Table
from nodeagent.motion.bank.layout import Scales
from nodeagent.motion.bank.window import Window

TERMS = 6
"""The distinct entries of the sum of c c', where c is (gx, gy, dz/dt) in spacings and beats."""
KIND = Kind({"sums": ("<f2", (TERMS,))})
_UPPER = np.triu_indices(3)
_RIDGE = np.diag([1e-6, 1e-6, 3e-3, 3e-3, 3e-3])  # a few sources still give a plane
_MISFIT = 30.0  # how much a poor fit in space lowers a constraint's weight
_SCATTER, _BIAS = 0.05, 1.0  # variance in squared speeds, times the doubt and its cube
_LEAST_DOUBT = 2e-3  # what half precision leaves
_IN_LINE = 0.05  # at most 1/4. Gradients that differ less, as across a band, may differ only by their errors.
_CONVINCING, _ENOUGH = 0.08, 1.5  # the most that is unexplained, and the least weight: up to 1 for each lag


class Opinion(NamedTuple):
    """The information matrix and vector of the velocity in m/s; zero where the constraints say nothing."""

    matrix: Floats
    vector: Floats
    convincing: Mask
    """Whether the constraints agree so well that they show motion by themselves."""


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


def message(state: Table) -> Rows:
    slot = np.flatnonzero(state["slopes"][:, 0] > 0)
    return Rows(slot, {"sums": state["slopes"][slot].clip(-6e4, 6e4)})


def pool(state: Table, heard: Delivery) -> None:
    """Replace each node's sums by their mean over itself and those it heard."""
    if len(heard):
        totals = heard.totals(list(heard.payload["sums"].T.astype(float))).T
        state["slopes"] = (state["slopes"] + totals) / (heard.counts + 1)[:, None]


def opinion(sums: Floats, scales: Scales, max_speed: float) -> Opinion:
    xx, xy, xt, yy, yt, tt = sums.T
    unit, trace, determinant = scales.spacing / scales.beat_seconds, xx + yy, xx * yy - xy * xy
    with np.errstate(all="ignore"):
        u, v = (xy * yt - yy * xt) / determinant, (xy * xt - xx * yt) / determinant
        unexplained = 1 + (u * xt + v * yt) / tt
        doubt = np.maximum(unexplained / np.maximum(1 - unexplained, 1e-6), _LEAST_DOUBT)
        weight = 1 / (tt * (_SCATTER * doubt + _BIAS * doubt**3))
        sound = (xx > 0) & (determinant > _IN_LINE * trace**2) & (np.hypot(u, v) * unit <= max_speed)
    sound &= (tt > 1e-12 * trace) & (unexplained > -0.01)
    weight = np.where(sound, weight, 0)
    matrix = np.stack([xx, xy, xy, yy], axis=1) * (weight / unit**2)[:, None]
    vector = np.column_stack([xt, yt]) * (-weight / unit)[:, None]
    return Opinion(matrix.reshape(-1, 2, 2), vector, sound & (unexplained < _CONVINCING) & (trace > _ENOUGH))
