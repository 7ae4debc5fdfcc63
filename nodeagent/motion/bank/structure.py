"""What a node learns of the field besides its motion: its length, its lifetime and the sensors' noise.

They are matched by moments to

    correlation = (1 - noise) exp(-sqrt((distance / length)² + (lag / lifetime)²))

where the distance is measured along with the motion. The moments are faded means over the node's window.
"""

from enum import IntEnum

import numpy as np

from nodeagent.arrays import Array, Floats, Ints, Mask, Table
from nodeagent.motion.bank.candidates import SPEEDS
from nodeagent.motion.bank.window import TARGET, Window, running_mean

_LAG = 2  # In beats. At one beat, a long lifetime would be lost in the noise.
_LONGEST_LIFETIME = 200.0  # In beats.
_DROWNED = 0.75  # The share of noise beyond which what is left is mostly sampling error.
_TINY = 1e-300


class Moment(IntEnum):
    """Each change is half a mean squared difference."""

    VARIANCE = 0
    CHANGE_IN_ONE_BEAT = 1
    CHANGE_IN_TWO_BEATS = 2
    CHANGE_TO_SOURCES = 3
    DISTANCE_TO_SOURCES = 4
    CHANGE_FROM_UPSTREAM = 5
    MISS_OF_UPSTREAM = 6
    """How far the source that stands most nearly upstream is from being exactly so."""


def blank_state(size: int) -> Table:
    return {"moments": np.zeros((size, len(Moment) + 1))}


def learn(state: Table, window: Window, shift: Array, memory: float) -> Floats:
    """Take in a window of anomalies, given the motion in spacings per beat.

    Returns each node's smoothness: 0 if readings change as much in one beat as in two, as noise does, and 1
    if the change in two has at least three times the variance.
    """
    values, live, offsets = window.values, window.usable[:, TARGET], window.offsets[:, TARGET]
    share, target, rows = live / live.sum(axis=1, keepdims=True), values[:, TARGET], np.arange(len(values))
    others = live[:, 1:] / live[:, 1:].sum(axis=1, keepdims=True)
    miss = np.where(live, np.abs(offsets + _LAG * shift[:, None]), np.inf)
    upstream = miss.argmin(axis=1)
    moments = [
        (share * target**2).sum(axis=1),
        (share * (target - values[:, TARGET + 1]) ** 2).sum(axis=1) / 2,
        (share * (target - values[:, TARGET + 2]) ** 2).sum(axis=1) / 2,
        (others * (target[:, 1:] - target[:, :1]) ** 2).sum(axis=1) / 2,
        (others * np.abs(offsets[:, 1:])).sum(axis=1),
        (target[:, 0] - values[rows, TARGET + _LAG, upstream]) ** 2 / 2,
        miss[rows, upstream],
    ]
    means = running_mean(state["moments"], window.slots, np.column_stack(moments), memory)
    ratio = means[:, Moment.CHANGE_IN_TWO_BEATS] / (means[:, Moment.CHANGE_IN_ONE_BEAT] + _TINY)
    smoothness: Floats = np.minimum(np.maximum((ratio - 1) / 2, 0), 1)
    return smoothness


def noise_share(state: Table, slots: Ints) -> Floats:
    """The change would fall to zero with the lag, were it not for the noise."""
    sums = state["moments"][slots].T
    at_no_lag = 2 * sums[Moment.CHANGE_IN_ONE_BEAT] - sums[Moment.CHANGE_IN_TWO_BEATS]
    share: Floats = np.minimum(np.maximum(at_no_lag, 0) / (sums[Moment.VARIANCE] + _TINY), 0.95)
    return share


def changes_at_once(state: Table) -> Mask:
    """Whether the field rises and falls everywhere together, as no candidate is fast enough to make it."""
    sums = state["moments"].T
    together: Mask = sums[Moment.CHANGE_TO_SOURCES] * SPEEDS[-1] ** 2 < sums[Moment.CHANGE_IN_ONE_BEAT]
    return together


def describe(state: Table, slots: Ints) -> tuple[Floats, Floats, Floats]:
    """The length in spacings, the lifetime in beats, and the noise as a share of the variance.

    The first two are NaN where the readings are too noisy to tell them.
    """
    sums = state["moments"][slots].T
    variance, weight = sums[Moment.VARIANCE] + _TINY, sums[-1] + _TINY
    noise = noise_share(state, slots)
    changes = sums[[Moment.CHANGE_TO_SOURCES, Moment.CHANGE_FROM_UPSTREAM]]
    across, along = -np.log(np.clip((1 - changes / variance) / (1 - noise), 0.02, 0.98))
    length = sums[Moment.DISTANCE_TO_SOURCES] / weight / across
    ageing = along**2 - (sums[Moment.MISS_OF_UPSTREAM] / weight / (length + _TINY)) ** 2
    lifetime = _LAG / np.sqrt(np.maximum(ageing, (_LAG / _LONGEST_LIFETIME) ** 2))
    return np.where(noise < _DROWNED, length, np.nan), np.where(noise < _DROWNED, lifetime, np.nan), noise
