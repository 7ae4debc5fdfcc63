"""Weights that predict a node's reading from readings at other places and times, for every candidate.

Under velocity v, a reading taken `lag` earlier at `offset` has since moved to `offset + v * lag`. The few
that land nearest are weighed by ordinary kriging, with a Matérn 5/2 covariance in distance and lag.
"""

import numpy as np
from scipy.sparse import csr_array

from nodeagent.arrays import Array, Floats, Ints, Mask
from nodeagent.motion.bank.candidates import COUNT, VELOCITIES
from nodeagent.motion.bank.constants import Constants
from nodeagent.motion.bank.layout import SOURCES, Scales
from nodeagent.motion.bank.settings import BankSettings
from nodeagent.motion.bank.window import AGES, TARGET

PREDICTORS = 12
AGE_OF, SOURCE_OF = np.array(
    [
        (age, source)
        for age in range(AGES - 1)
        for source in range(SOURCES)
        if (age != TARGET if source else age > TARGET)
    ]
).T
"""Where in a window each possible predictor is. Readings of the target's own moment are left out: they
predict well under any fast candidate, and so say nothing of motion."""

_UNUSABLE = 1e9  # The nugget of a reading that is absent.
_CHUNK = 24  # Nodes at a time, to stay in the cache.


class Kriging:
    """Every candidate's weights for every node, as one sparse matrix. They are recomputed, never saved."""

    def __init__(self, size: int, scales: Scales, settings: BankSettings, constants: Constants) -> None:
        self._length = settings.length_scale / scales.spacing if settings.length_scale else constants.length
        lifetime = settings.lifetime / scales.beat_seconds if settings.lifetime else constants.lifetime
        self._lags = (AGE_OF - TARGET) * scales.stretch / self._length
        self._ages = (AGE_OF - TARGET) / lifetime
        self._nuggets = constants.nugget + constants.own_nugget * (SOURCE_OF == 0)
        entries = size * COUNT * PREDICTORS
        starts: Array = np.arange(0, entries + 1, PREDICTORS).astype("i4" if entries < 2**31 else "i8")
        self._matrix = csr_array(
            (np.zeros(entries, np.float32), np.zeros(entries, starts.dtype), starts),
            shape=(size * COUNT, size * len(SOURCE_OF)),
        )

    def fit(self, slots: Ints, offsets: Array, usable: Mask) -> None:
        """Work out the weights of some slots, given their windows."""
        offsets = offsets[:, AGE_OF, SOURCE_OF] / self._length
        noise = np.where(usable[:, AGE_OF, SOURCE_OF], self._nuggets, _UNUSABLE)
        for start in range(0, len(slots), _CHUNK):
            part = slice(start, start + _CHUNK)
            lags, ages = (np.broadcast_to(each, noise[part].shape) for each in (self._lags, self._ages))
            chosen, weights = _weigh(offsets[part], lags, ages, noise[part])
            first_column = len(SOURCE_OF) * slots[part, None, None]
            self._matrix.indices.reshape(-1, COUNT, PREDICTORS)[slots[part]] = chosen + first_column
            self._matrix.data.reshape(-1, COUNT, PREDICTORS)[slots[part]] = weights

    def errors(self, slots: Ints, values: Floats) -> tuple[Array, Floats]:
        """Each candidate's error in predicting the target, as (node, candidate), and the unit they are in."""
        # Weights sum to 1, so the prediction from differences to the target is the error.
        differences = values[:, AGE_OF, SOURCE_OF] - values[:, TARGET, :1]
        unit = np.maximum(np.abs(differences).max(axis=1), 1e-100)
        predictors = np.zeros((self._matrix.shape[0] // COUNT, len(SOURCE_OF)), np.float32)
        predictors[slots] = differences / unit[:, None]
        return (self._matrix @ predictors.ravel()).reshape(-1, COUNT)[slots], unit


def _weigh(offsets: Array, lags: Floats, ages: Floats, noise: Floats) -> tuple[Array, Array]:
    """Which readings each candidate uses and their weights, both (node, candidate, predictor).

    The arguments are (node, reading): `offsets` as x + iy in lengths, `lags` as the lengths that a candidate
    speed of 1 has covered since, `ages` in lifetimes, and `noise` as a nugget.
    """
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
