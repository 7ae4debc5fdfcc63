"""Each node's running surface of scores, the tallies that qualify it, and their pooling.

All are sums that fade with time. In each round of pooling a node replaces them by their mean over itself and
the neighbours that it hears. Evidence thus spreads some hops within its lifetime, and no further.
"""

from enum import IntEnum

import numpy as np
from scipy.sparse import csr_array

from nodeagent.agent import Delivery, Kind, Rows
from nodeagent.arrays import Array, Floats, Ints, Mask, Table
from nodeagent.motion.bank import candidates, pairs, slopes
from nodeagent.motion.bank.candidates import COUNT, OPPOSITE
from nodeagent.motion.bank.constants import Constants
from nodeagent.motion.bank.window import running_mean


class Tally(IntEnum):
    WEIGHT = 0
    """The sum of the mean scores: about 1/3 for each beat in which the field varied."""
    RECENT = 1
    """The share of the last few beats in which it did."""
    LUCK = 2
    """The variance of the difference between opposite candidates' scores, if it were all luck."""


SLOPES = slice(len(Tally), len(Tally) + slopes.TERMS)
"""The tallies that hold the normal equations of `slopes`."""
PAIRS = slice(SLOPES.stop, SLOPES.stop + pairs.TERMS)
"""Those that hold the normal equations of `pairs`."""

_RECENT_BEATS = 3.0
_QUIET = 0.02  # The recent share below which a node has nothing new to say.
_TOLERATED = 1.8  # How many times a node's own best score that of a trusted neighbour's candidate may be.
_SLACK = 1.5  # Added to that, since the first few scores are mostly luck.
_DISTRUST = 6  # The power by which a neighbour's weight falls beyond it.


def kind(patience: int) -> Kind:
    return Kind({"codes": ("u1", (COUNT,)), "scale": "<f2", "tallies": ("<f2", (PAIRS.stop,))}, patience)


def blank_state(size: int) -> Table:
    return {
        "surface": np.zeros((size, COUNT), np.float32),
        "inflow": np.zeros((size, COUNT), np.float32),
        "own_surface": np.zeros((size, COUNT), np.float32),
        "tallies": np.zeros((size, PAIRS.stop)),
        "usual_error": np.zeros((size, 2)),
    }


def active(state: Table) -> Mask:
    """Who has lately had new evidence, of its own or from nearby."""
    recent: Mask = state["tallies"][:, Tally.RECENT] > _QUIET
    return recent


def fade(state: Table, beats: int, memory: float, dry_memory: float) -> None:
    tallies = state["tallies"]
    if not tallies[:, Tally.WEIGHT].any():
        return
    recent = tallies[:, Tally.RECENT].copy()
    keep = np.exp(-beats * (recent / memory + (1 - recent) / dry_memory))
    keep[keep * tallies[:, Tally.WEIGHT] < 1e-3] = 0
    tallies *= keep[:, None]
    tallies[:, Tally.RECENT] = recent * (1 - 1 / _RECENT_BEATS) ** beats * (keep > 0)
    tallies[:, Tally.LUCK] *= keep
    for name in ("surface", "inflow", "own_surface"):
        state[name] *= keep.astype(np.float32)[:, None]


def add(state: Table, slots: Ints, errors: Array, unit: Floats, constants: Constants) -> None:
    """Turn each candidate's error in this beat into a score: the negative log-likelihood of a Student's t."""
    errors *= errors
    squared_unit = unit[:, None] ** 2
    mean_error = errors.mean(axis=1, keepdims=True) * squared_unit
    usual = running_mean(state["usual_error"], slots, mean_error, constants.settling)
    errors *= (squared_unit / (constants.outlier * usual + 1e-12 * squared_unit)).astype(np.float32)
    errors += 1
    scores = np.log(errors, out=errors)
    lopsided = scores - scores.take(OPPOSITE, axis=1)
    state["tallies"][slots, Tally.WEIGHT] += scores.mean(axis=1)
    state["tallies"][slots, Tally.RECENT] += 1 / _RECENT_BEATS
    state["tallies"][slots, Tally.LUCK] += np.square(lopsided, out=lopsided).mean(axis=1)
    state["own_surface"][slots] += scores
    state["surface"][slots] += scores


def message(state: Table) -> Rows:
    if not len(slot := np.flatnonzero(active(state))):
        return Rows()
    codes, scale = candidates.pack(state["surface"][slot])
    return Rows(slot, {"codes": codes, "scale": scale, "tallies": state["tallies"][slot]})


def pool(state: Table, heard: Delivery, memory: float, momentum: float) -> None:
    if not len(heard):
        # Momentum acts on a node that hears nobody, whether or not others of its group do.
        if state["tallies"][:, Tally.WEIGHT].any():
            state["inflow"] *= np.float32(momentum)
            state["surface"] += state["inflow"]
        return
    size, payload = len(heard.counts), heard.payload
    tallies, scale = payload["tallies"].astype(float), payload["scale"].astype(np.float32)
    trust = _trust(state, heard) * _possible(tallies, scale, memory)[heard.row]
    links = csr_array((trust, heard.row, np.append(0, heard.counts.cumsum())), (size, len(tallies)))
    parts = (np.bincount(heard.slot, trust, size) + 1)[:, None]
    pull = links @ candidates.unpack(payload["codes"], scale)
    pull += state["surface"]
    pull /= parts.astype(np.float32)
    pull -= state["surface"]
    # Plain averaging takes the square of a network's width in rounds. Momentum brings that near the width.
    state["inflow"] *= np.float32(momentum)
    state["inflow"] += pull
    state["surface"] += state["inflow"]
    state["tallies"] = (state["tallies"] + links @ tallies) / parts


def _possible(tallies: Floats, scale: Array, memory: float) -> Mask:
    """Whether a sound node could have sent these. No beat adds as much as 10 to any sum."""
    largest = np.maximum(np.abs(tallies).max(axis=1), np.square(255 * scale.astype(float)))
    sound: Mask = (largest < 10 * memory + 10) & (tallies[:, : len(Tally)] >= 0).all(axis=1)
    return sound & (tallies[:, Tally.RECENT] < 1.01)


def _trust(state: Table, heard: Delivery) -> Array:
    """Each neighbour's weight: 1, unless the node's own scores clearly reject its best candidate.

    This keeps two regions apart. In noisy readings no candidate scores twice as well as another, so there
    everyone is trusted.
    """
    own, best = state["own_surface"], heard.payload["codes"].argmin(axis=1)[heard.row]
    tolerated = _TOLERATED * own.min(axis=1) + _SLACK
    ratio = tolerated[heard.slot] / (own.take(heard.slot * COUNT + best) + 1e-9)
    trust: Array = np.minimum(ratio, 1) ** _DISTRUST
    return trust
