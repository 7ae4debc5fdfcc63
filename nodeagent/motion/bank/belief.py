"""From a node's evidence to its answer: a Gaussian belief in (u, v), and the status that qualifies it."""

from dataclasses import dataclass

import numpy as np

from nodeagent.arrays import Array, Floats, Ints, Mask, Table
from nodeagent.motion import kalman
from nodeagent.motion.bank import slopes
from nodeagent.motion.bank.candidates import SPEEDS, Minimum
from nodeagent.motion.bank.constants import Constants
from nodeagent.motion.bank.evidence import Tally, active
from nodeagent.motion.bank.layout import Scales
from nodeagent.motion.estimate import Status

# These define what the statuses promise. They are not fitted.
OK_DOUBT = 0.6  # The largest standard deviation of an `ok` answer, as a share of its speed.
_USELESS_DOUBT = 1.5  # Beyond this share no numbers are given.
_WARM = 1.0  # The weight of evidence before any answer.
_CURRENT_BEATS, _STALE_BEATS = 3, 40
_WANDER = 0.03  # How far the motion is taken to stray in a beat, as a share of the speed.
_NEVER = 1e9


@dataclass(frozen=True)
class Doubts:
    """The reasons to doubt a minimum. `constants` says how much each adds to its variance."""

    spread: Floats
    luck: Floats
    noise: Floats
    still: Floats

    @classmethod
    def of(cls, minimum: Minimum, tallies: Floats, sources: Ints, noise: Floats) -> "Doubts":
        # Pooling has averaged the luck of about as many nodes as this one has sources.
        luck = tallies[:, Tally.LUCK] / (sources + 1) / np.maximum(minimum.lean, 1e-6) ** 2
        return cls(minimum.spread, luck, noise, minimum.speed**-2)

    def covariance(self, constants: Constants) -> Floats:
        """Along and across the motion, in squared speeds."""
        anywhere = constants.luck * self.luck + constants.noise * self.noise
        anywhere += constants.wide * (self.spread[:, 0, 0] + self.spread[:, 1, 1]) ** 2
        anywhere += constants.still * self.still + constants.misfit
        covariance: Floats = constants.spread * self.spread + anywhere[:, None, None] * np.eye(2)
        return covariance


def blank_state(size: int) -> Table:
    return {
        "mean": np.zeros((size, 2)),
        "covariance": np.tile(np.eye(2), (size, 1, 1)),
        "idle": np.full(size, _NEVER),
    }


def informed(state: Table) -> Mask:
    enough: Mask = active(state) & (state["tallies"][:, Tally.WEIGHT] > _WARM)
    return enough


def remembers(state: Table) -> Mask:
    recent: Mask = state["idle"] <= _STALE_BEATS
    return recent


def predict(state: Table, beats: int) -> None:
    state["idle"] += beats
    if (held := remembers(state)).any():
        wander = held * _WANDER**2 * np.square(state["mean"]).sum(axis=1) * beats
        state["covariance"] += wander[:, None, None] * np.eye(2)


def fuse(
    minimum: Minimum, doubts: Doubts, sums: Floats, scales: Scales, top_speed: float, constants: Constants
) -> tuple[Floats, Floats]:
    """Means and covariances in m/s: a Kalman update of the surfaces' minima with the slopes' `sums`."""
    speed, cos, sin = minimum.speed * scales.speed_unit, np.cos(minimum.angle), np.sin(minimum.angle)
    axes = speed[:, None, None] * np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
    # On the bank's edge, the true speed may be anything beyond.
    relative = doubts.covariance(constants) + 100 * (minimum.speed > 0.9 * SPEEDS[-1])[
        :, None, None
    ] * np.eye(2)
    opinion = slopes.opinion(sums, scales.spacing / scales.beat_seconds, top_speed, constants)
    return kalman.update(axes[:, :, 0], axes @ relative @ axes.mT, *opinion)


def within(doubt: float, mean: Floats, covariance: Floats) -> Mask:
    """Whether the largest standard deviation is under that share of the speed."""
    sharp: Mask = kalman.largest_variance(covariance) < doubt**2 * np.square(mean).sum(axis=1)
    return sharp


def replace(state: Table, slots: Ints, mean: Floats, covariance: Floats) -> None:
    """The new belief rests on mostly the same readings as the old, so combining them would count those
    twice.
    """
    useful = within(_USELESS_DOUBT, mean, covariance)
    slots = slots[useful]
    state["mean"][slots], state["covariance"][slots], state["idle"][slots] = (
        mean[useful],
        covariance[useful],
        0,
    )


def status(state: Table) -> Array:
    """`state["obstacle"]` says why a node has no evidence of its own, and is `warming_up` if it has."""
    status = state["obstacle"].copy()
    if not (held := remembers(state)).any() and not state["tallies"][:, Tally.WEIGHT].any():
        return status
    sharp = within(OK_DOUBT, state["mean"], state["covariance"])
    current = state["idle"] <= _CURRENT_BEATS
    # Each case overrides those before it.
    status[held] = Status.STALE
    status[current | informed(state) & (state["obstacle"] == Status.WARMING_UP)] = Status.AMBIGUOUS
    status[current & sharp] = Status.OK
    status[state["obstacle"] == Status.MISSING] = Status.MISSING
    return status
