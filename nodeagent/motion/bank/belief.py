"""From a node's evidence to its answer: a Kalman filter on (u, v), and the status that qualifies it."""

import numpy as np

from nodeagent.arrays import Array, Floats, Mask, Table
from nodeagent.motion import kalman
from nodeagent.motion.bank.candidates import Minimum
from nodeagent.motion.bank.evidence import Tally, share
from nodeagent.motion.estimate import Status

_ENOUGH = 1.5  # weight of evidence before any answer
_FRESH = 0.1  # recent weight below which nothing new is coming in
_SIGNIFICANT = 3.0  # standard deviations by which the best candidate must beat its opposite
_IN_LINE = 0.99  # of the axis tallies: the sources span under a fourteenth as much across as along
_RENEWAL = 0.5  # share of the filter's information that each lag replaces
_WANDER = 0.03  # of the speed, in each lag
_SPREAD = 0.2
_FLOOR = (0.12, 0.06)  # of the speed: errors along and across the motion that no evidence removes
_VAGUE = 0.7  # of the speed: the largest standard deviation of an `ok` answer
_HELD_LAGS = 3.0
_STALE_LAGS = 40.0
_NEVER = 1e9


def blank_state(size: int) -> Table:
    return {
        "mean": np.zeros((size, 2)),
        "covariance": np.tile(np.eye(2), (size, 1, 1)),
        "idle": np.full(size, _NEVER),
    }


def in_line(state: Table) -> Mask:
    lined: Mask = np.hypot(share(state, Tally.AXIS_COS), share(state, Tally.AXIS_SIN)) > _IN_LINE
    return lined


def informed(state: Table) -> Mask:
    tallies = state["tallies"]
    enough: Mask = (tallies[:, Tally.WEIGHT] > _ENOUGH) & (tallies[:, Tally.FRESH] > _FRESH)
    return enough


def remembers(state: Table) -> Mask:
    recent: Mask = state["idle"] <= _STALE_LAGS
    return recent


def significance(state: Table, minimum: Minimum) -> Floats:
    # Pooling has averaged the luck of at least as many nodes as this one has sources.
    variance = state["tallies"][:, Tally.CHANCE] / np.maximum(state["sources"] + 1, 1)
    deviations: Floats = minimum.asymmetry / np.sqrt(np.maximum(variance, 1e-12))
    return deviations


def predict(state: Table, lags: Floats) -> None:
    wander = _WANDER**2 * (state["mean"] ** 2).sum(axis=1) * np.minimum(lags, _STALE_LAGS)
    state["covariance"] += wander[:, None, None] * np.eye(2)
    state["idle"] += lags


def update(state: Table, minimum: Minimum, unit: Floats) -> Mask:
    """Take in the surfaces' minima, whose speeds are in `unit` m/s. Returns who had one worth taking."""
    taken = informed(state) & ~in_line(state) & (significance(state, minimum) > _SIGNIFICANT)
    slots = np.flatnonzero(taken)
    speed, cos, sin = (
        (minimum.speed * unit)[slots],
        np.cos(minimum.angle[slots]),
        np.sin(minimum.angle[slots]),
    )
    axes = speed[:, None, None] * np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
    noise = axes @ (_SPREAD * minimum.spread[slots] + np.diag(np.square(_FLOOR))) @ axes.mT
    measured = axes[:, :, 0]
    # Successive minima rest on mostly the same readings. Covariance intersection does not count them twice.
    renewal = (_RENEWAL * 0.5 ** state["level"][slots])[:, None, None]
    information = renewal * np.linalg.inv(noise)
    mean, covariance = kalman.update(
        state["mean"][slots],
        state["covariance"][slots] / (1 - renewal),
        information,
        (information @ measured[:, :, None])[:, :, 0],
    )
    anew = state["idle"][slots] > _STALE_LAGS
    state["mean"][slots] = np.where(anew[:, None], measured, mean)
    state["covariance"][slots] = np.where(anew[:, None, None], noise, covariance)
    state["idle"][slots] = 0
    return taken


def status(state: Table) -> Array:
    """`state["obstacle"]` says why a node would have no evidence of its own."""
    obstacle, active = state["obstacle"], informed(state)
    sharp = kalman.largest_variance(state["covariance"]) < _VAGUE**2 * (state["mean"] ** 2).sum(axis=1)
    current, remembered = state["idle"] <= _HELD_LAGS, state["idle"] <= _STALE_LAGS
    cases = [
        (obstacle == Status.MISSING, Status.MISSING),
        (current & sharp, Status.OK),
        (active & in_line(state), Status.COLLINEAR),
        (active & (obstacle == Status.WARMING_UP) | current, Status.AMBIGUOUS),
        (remembered, Status.STALE),
    ]
    return np.select([case for case, _ in cases], [word for _, word in cases], obstacle)
