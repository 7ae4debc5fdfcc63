"""How a node fits its memory to the strength of the evidence, and its lag to the speed."""

import numpy as np

from nodeagent.arrays import Mask, Table
from nodeagent.motion.bank import belief, evidence
from nodeagent.motion.bank.candidates import Minimum
from nodeagent.motion.bank.evidence import Tally
from nodeagent.motion.bank.layout import Scales
from nodeagent.motion.bank.window import TAPS
from nodeagent.motion.estimate import Status

_MEMORY_LAGS = (15.0, 35.0)
_ASYMMETRY_WANTED = 14.0  # the clearer each lag's evidence, the fewer lags are kept
_TOO_SLOW, _TOO_FAST = 0.15, 2.0  # spacings per lag, at which the lag is doubled or halved
_SLUGGISH, _HECTIC = 0.2, 0.45  # pace at which it is doubled, or may be halved, though no motion shows
_FORGOTTEN = 0.5  # weight of evidence
_SETTLE_LAGS = 5.0  # between changes of level
_PATIENCE_LAGS = 30.0  # without motion showing, before going back towards the first guess


def blank_state(size: int, scales: Scales) -> Table:
    return {
        "level": np.full(size, scales.first_level),
        "settled": np.zeros(size),
        "memory": np.full(size, _MEMORY_LAGS[1]),
    }


def begin_afresh(state: Table, scales: Scales) -> None:
    """After a dry spell, the last event's lag is no better a guess than the first."""
    empty = state["tallies"][:, Tally.WEIGHT] < _FORGOTTEN
    state["level"][empty & (state["obstacle"] == Status.DRY)] = scales.first_level


def adapt(state: Table, scales: Scales, minimum: Minimum, clear: Mask) -> None:
    """`clear` marks the nodes whose minimum shows motion."""
    informed, level, first = belief.informed(state), state["level"], scales.first_level
    memory = _ASYMMETRY_WANTED * state["tallies"][:, Tally.WEIGHT] / np.maximum(minimum.asymmetry, 1e-9)
    state["memory"] = np.where(informed, np.clip(memory, *_MEMORY_LAGS), state["memory"])

    state["settled"] += informed * 0.5**level
    pace, speed = evidence.share(state, Tally.PACE), np.where(clear, minimum.speed, np.nan)
    lost = np.minimum(state["idle"], state["settled"]) > _PATIENCE_LAGS
    # A field that changes much in one lag is evolving, and a longer lag would only lose it.
    slow = (pace < _SLUGGISH) & ~(speed > _TOO_FAST / 3) | (speed < _TOO_SLOW) & (pace < _HECTIC)
    slow &= ~state["bucket"] | (speed < _TOO_SLOW)  # the pace of a few lone tips means nothing
    # Lags shorter than the first guess would leave a bucket's steps bare.
    up = slow | (level < first) & (lost | state["bucket"])
    up &= (level < scales.top_level) & (state["beats"] >= TAPS * 2 ** (level + 1))
    down = (speed > _TOO_FAST) & (level > first * state["bucket"]) | lost & (level > first) & (pace > _HECTIC)
    # A bucket's pace never calls it back, and a drizzle's long lag would blur the next shower.
    down |= state["bucket"] & (level > first) & (lost | (speed > 2.5 * _TOO_SLOW))
    change = (up.astype(np.int64) - down) * (informed & (state["settled"] > _SETTLE_LAGS))
    if change.any():
        evidence.relevel(state, change)
        state["level"] += change
        state["settled"][change != 0] = 0
