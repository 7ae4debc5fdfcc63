"""Weights that predict a node's reading from readings at other places and times, for every candidate.

Under velocity v, a reading taken `lag` earlier at `offset` has since moved to `offset + v * lag`. The few
that land nearest are weighed by ordinary kriging, with a Matérn 5/2 covariance in distance and lag.
"""

import numpy as np

from nodeagent.arrays import Array, Floats
from nodeagent.motion.bank.candidates import COUNT, VELOCITIES

PREDICTORS = 10
LENGTH, BUCKET_LENGTH = 3.25, 1.5
"""The field's assumed length scale, in spacings. Buckets tip mostly in showers, which are small."""
LIFETIME = 25.0
"""And its lifetime, in lags."""

NUGGET, BUCKET_NUGGET = 0.015, 0.1
"""A sensor's noise, as a share of the field's variance."""

UNUSABLE = 1e9
_CHUNK = 24  # nodes at a time, to stay in the cache


def kriging_weights(offsets: Array, lags: Floats, ages: Floats, noise: Floats) -> tuple[Array, Array]:
    """Which readings each candidate uses and their weights, both (node, candidate, predictor).

    The arguments are (node, reading): `offsets` as x + iy in length scales, `lags` as the length scales
    that a candidate speed of 1 has covered since, `ages` in lifetimes, and `noise` as a nugget, which is
    `UNUSABLE` for a reading that is absent.
    """
    shape = (len(offsets), COUNT, PREDICTORS)
    chosen, weights = np.empty(shape, np.uint8), np.empty(shape, np.float32)
    for start in range(0, len(offsets), _CHUNK):
        part = slice(start, start + _CHUNK)
        chosen[part], weights[part] = _weigh(offsets[part], lags[part], ages[part], noise[part])
    return chosen, weights


def _weigh(offsets: Array, lags: Floats, ages: Floats, noise: Floats) -> tuple[Array, Array]:
    nodes, readings = offsets.shape
    east, north, lag, age = (a.astype("f4")[:, None] for a in (offsets.real, offsets.imag, lags, ages))
    penalty = noise.astype("f4")[:, None]
    x = east + VELOCITIES.real.astype("f4")[:, None] * lag
    y = north + VELOCITIES.imag.astype("f4")[:, None] * lag
    # Positive floats sort as their bits do. The index in the last byte settles ties, and saves an argsort.
    keys = (x * x + y * y + (age * age + penalty)).view(np.int32) & ~255 | np.arange(readings, dtype=np.int32)
    keys.sort(axis=2)
    chosen = keys[:, :, :PREDICTORS] & 255

    # From here on the systems lie along the last axis, so that each operation serves all of them.
    picks = np.ascontiguousarray(chosen.reshape(-1, PREDICTORS).T)
    system = np.arange(nodes * COUNT)
    of_system, of_node = picks + readings * system, picks + readings * (system // COUNT)
    x, y, age, penalty = x.take(of_system), y.take(of_system), age.take(of_node), penalty.take(of_node)
    rows = []
    for i in range(PREDICTORS):
        row = np.empty((PREDICTORS - i + 2, len(system)), np.float32)
        row[0] = 1 + penalty[i]
        row[1:-2] = _matern(
            (x[i + 1 :] - x[i]) ** 2 + (y[i + 1 :] - y[i]) ** 2 + (age[i + 1 :] - age[i]) ** 2
        )
        row[-2], row[-1] = _matern(x[i] ** 2 + y[i] ** 2 + age[i] ** 2), 1
        rows.append(row)
    simple, level = _solve(rows)
    weights = simple + level * ((1 - simple.sum(axis=0)) / level.sum(axis=0))
    return chosen, weights.T.reshape(nodes, COUNT, PREDICTORS)


def _matern(squared: Array) -> Array:
    distance = np.minimum(np.sqrt(5 * squared), np.float32(20))
    covariance: Array = (1 + distance * (1 + distance / 3)) * np.exp(-distance)
    return covariance


def _solve(rows: list[Array]) -> Array:
    """Solve positive definite systems, given each row from its diagonal on and then two right-hand sides.

    For thousands of systems this small, elimination across them is several times faster than LAPACK.
    """
    size = len(rows)
    for i, row in enumerate(rows):
        scaled = row / row[0]
        for j in range(1, size - i):
            rows[i + j] -= row[j] * scaled[j:]
        rows[i] = scaled
    solution = np.stack([row[-2:] for row in rows], axis=1)
    for i in reversed(range(size)):
        for j in range(1, size - i):
            solution[:, i] -= rows[i][j] * solution[:, i + j]
    return solution
