"""From a node's evidence to its answer: a Kalman filter on (u, v), and the status that qualifies it."""

import numpy as np

from nodeagent.arrays import Array, Floats, Mask, Table
from nodeagent.motion import kalman
from nodeagent.motion.bank.candidates import SPEEDS, Minimum
from nodeagent.motion.bank.evidence import Tally, share
from nodeagent.motion.bank.slopes import Opinion
from nodeagent.motion.estimate import Status

_ENOUGH = 1.5  # weight of evidence before any answer
_FRESH = 0.1  # recent weight below which nothing new is coming in
_LEAN, _ASYMMETRY = 0.6, 1.3  # times what luck gives one candidate; noise passes both 1% of the time
_DEPTH = 0.16  # for each unit of weight
_IN_LINE = 0.99  # of the axis tallies: the sources span under a fourteenth as much across as along
_RENEWAL = 0.5  # share of the filter's information that each lag replaces
_WANDER = 0.03  # of the speed, in each lag
_SPREAD = (0.02, 2.8)  # times the minimum's spread and its square, which takes over along a band
_MISFIT = 0.0027  # variance in squared speeds, which grows as each lag shows less asymmetry
_STILL = 0.0002  # variance in squared spacings per lag, whatever the speed
_BUCKET_MISFIT = 0.16  # more variance in squared speeds, for tipping buckets
_VAGUE = 0.6  # of the speed: the largest standard deviation of an `ok` answer
_TOO_FAST = 0.9 * SPEEDS[-1]  # on the bank's edge, the true speed may be anything beyond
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


def shows_motion(state: Table, minimum: Minimum) -> Mask:
    """Whether the surface is more lopsided than luck makes it, and the best candidate truly predicts."""
    tallies = state["tallies"]
    # Pooling has averaged the luck of about as many nodes as this one has sources.
    luck = np.sqrt(np.maximum(tallies[:, Tally.CHANCE], 0) / (state["sources"] + 1))
    lopsided = (minimum.lean > _LEAN * luck) & (minimum.asymmetry > _ASYMMETRY * luck)
    shown: Mask = lopsided & (minimum.depth > _DEPTH * tallies[:, Tally.WEIGHT])
    return shown


def relative_noise(state: Table, minimum: Minimum) -> Floats:
    """A minimum's covariance along and across the motion, in squared speeds.

    Most of the error comes from the field not being as the model has it, which no sum of scores reveals.
    The coefficients are therefore empirical, from gauges under radar rain.
    """
    spread, weight = minimum.spread, state["tallies"][:, Tally.WEIGHT]
    vagueness = (weight + 1) / np.maximum(minimum.asymmetry, 1e-6)
    floor = _MISFIT * (vagueness + vagueness**2) + _STILL / minimum.speed**2
    floor += state["bucket"] * _BUCKET_MISFIT
    noise: Floats = _SPREAD[0] * spread + _SPREAD[1] * spread @ spread + floor[:, None, None] * np.eye(2)
    return noise


def predict(state: Table, lags: Floats) -> None:
    wander = _WANDER**2 * (state["mean"] ** 2).sum(axis=1) * np.minimum(lags, _STALE_LAGS)
    state["covariance"] += wander[:, None, None] * np.eye(2)
    state["idle"] += lags


def update(state: Table, minimum: Minimum, opinion: Opinion, unit: Floats) -> Mask:
    """Take in the slopes' opinion and the surfaces' minima, whose speeds are in `unit` m/s.

    Returns who had a minimum worth taking.
    """
    taken = informed(state) & ~in_line(state) & shows_motion(state, minimum)
    usable = taken & (minimum.speed < _TOO_FAST)
    slots = np.flatnonzero(usable | opinion.convincing & (state["obstacle"] == Status.WARMING_UP))
    speed, cos, sin = (
        (minimum.speed * unit)[slots],
        np.cos(minimum.angle[slots]),
        np.sin(minimum.angle[slots]),
    )
    axes = speed[:, None, None] * np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
    noise = axes @ relative_noise(state, minimum)[slots] @ axes.mT
    measured, alone = axes[:, :, 0], ~usable[slots]
    measured[alone], noise[alone] = 0, (SPEEDS[-1] * unit[slots[alone], None, None]) ** 2 * np.eye(2)
    measured, noise = kalman.update(measured, noise, opinion.matrix[slots], opinion.vector[slots])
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
