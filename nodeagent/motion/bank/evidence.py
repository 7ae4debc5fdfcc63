"""Each node's running surface of scores, with the tallies that qualify it, and their pooling.

Both are sums that fade with time. In every round a node replaces them by their mean over itself and the
neighbours it hears. Evidence thus spreads a few hops within its lifetime, and no further.
"""

from enum import IntEnum

import numpy as np
from scipy.sparse import csr_array

from nodeagent.agent import Delivery, Kind, Rows
from nodeagent.arrays import Array, Floats, Ints, Mask, Table
from nodeagent.motion.bank import candidates, slopes
from nodeagent.motion.bank.candidates import COUNT, OPPOSITE
from nodeagent.motion.bank.window import SOURCE_OF, TAP_OF, TARGET, Neighbourhood, Window, filled, known_mean


class Tally(IntEnum):
    WEIGHT = 0
    """The amount of evidence: about 1 for each lag in which the field varied."""
    FRESH = 1
    """The same, over the last few lags only."""
    CHANCE = 2
    """The variance of the difference between opposite candidates' scores, were it all luck."""
    COHERENCE = 3
    """Weighted sum of how alike a node's change and its neighbours' are, from -1 to 1."""
    PACE = 4
    """Weighted sum of the change over a lag, as a share of that change plus the one across a spacing."""
    OFFSET = 5
    """Weighted sum of how much longer a difference between sensors lasts than a change in the field."""
    AXIS_COS = 6
    AXIS_SIN = 7
    """Weighted sums of twice the direction to the sources. Their length reaches WEIGHT on a line."""


KIND = Kind({"codes": ("u1", (COUNT,)), "scale": "<f2", "level": "u1", "tallies": ("<f2", (len(Tally),))})

FRESH_LAGS = 3.0
_SCALE_LAGS, _BUCKET_SCALE_LAGS = 10.0, 60.0  # memory of the errors' running scale
_OUTLIER = 1.5  # of that scale: the squared error beyond which a score grows only as its logarithm
_DRIZZLE, _BUCKET_DRIZZLE = 0.2, 1.0  # of the usual wet reading, added before taking logarithms
_ROUNDING = 3e-7  # of a reading, as single precision leaves it
_NEGLIGIBLE = 1e-3  # weight that is not worth a message
_SMOOTHING = 0.3  # of the previous tap, added where the sensors share little
_WHITENING = 0.9  # of the previous tap, subtracted where they differ by offsets
_COHERENT, _OFFSET = (0.12, 0.28), (0.05, 0.13)  # tallies between which each of those two sets in
_CARRIED = 0.4
_CLOSEST = 4  # sources against which coherence and pace are measured
_TOLERATED, _SLACK = 1.5, 0.2  # times and plus a node's best own score: what it lets a neighbour's be
_DISTRUST = 6  # the power with which trust falls beyond
_SURE = (0.15, 0.32)  # coherence between which that sets in
_OWN_SHARE = 0.5  # in a mean, against 1 for each neighbour


def blank_state(size: int) -> Table:
    return {
        "surface": np.zeros((size, COUNT), np.float32),
        "tallies": np.zeros((size, len(Tally))),
        "own_surface": np.zeros((size, COUNT), np.float32),
        "error_scale": np.zeros((size, 2)),
        "wet_scale": np.zeros((size, 2)),
        "slopes": np.zeros((size, slopes.TERMS)),
    }


def share(state: Table, tally: Tally) -> Floats:
    mean: Floats = state["tallies"][:, tally] / np.maximum(state["tallies"][:, Tally.WEIGHT], 1e-9)
    return mean


def fade(state: Table, lags: Floats, memory: Floats) -> None:
    """Let `lags` pass, for nodes that remember `memory` lags."""
    keep = np.exp(-lags / memory)
    keep[keep * state["tallies"][:, Tally.WEIGHT] < _NEGLIGIBLE / 10] = 0
    factors = np.repeat(keep[:, None], len(Tally), axis=1)
    factors[:, Tally.FRESH] = np.exp(-lags / FRESH_LAGS)
    factors[:, Tally.CHANCE] = keep**2
    state["surface"] *= keep.astype(np.float32)[:, None]
    state["tallies"] *= factors
    state["slopes"] *= keep[:, None]
    state["own_surface"] *= keep.astype(np.float32)[:, None]


def relevel(state: Table, change: Ints) -> None:
    """Carry some evidence over to a new level; not all, since the old lag was a poor one."""
    keep = np.where(change == 0, 1, _CARRIED)
    for name in ("surface", "own_surface"):
        state[name] = candidates.relevel(state[name], change) * keep.astype(np.float32)[:, None]
    state["tallies"] *= keep[:, None]
    state["tallies"][:, Tally.CHANCE] *= keep
    pace, factor = share(state, Tally.PACE), 2.0**change
    state["tallies"][:, Tally.PACE] *= factor / (1 + pace * (factor - 1))


def message(state: Table) -> Rows:
    slot = np.flatnonzero(state["tallies"][:, Tally.WEIGHT] > _NEGLIGIBLE)
    codes, scale = candidates.pack(state["surface"][slot])
    columns = {
        "codes": codes,
        "scale": scale.astype(np.float16),
        "level": state["level"][slot].astype(np.uint8),
        "tallies": np.clip(state["tallies"][slot], -6e4, 6e4).astype(np.float16),
    }
    return Rows(slot, columns)


def pool(state: Table, heard: Delivery, top_level: int) -> None:
    if not len(heard):
        return
    level, payload = state["level"], heard.payload
    counts = np.bincount(heard.slot, minlength=len(level))
    surfaces = candidates.unpack(payload["codes"], payload["scale"].astype(np.float32))
    theirs = np.minimum(payload["level"], top_level).astype(np.int64)
    trust = _trust(state, heard, theirs)
    links = csr_array((trust, heard.row, np.append(0, np.cumsum(counts))), (len(level), len(surfaces)))
    first, *others = np.unique(level)
    total = links @ candidates.relevel(surfaces, first - theirs)
    for each in others:
        slots = np.flatnonzero(level == each)
        total[slots] = links[slots] @ candidates.relevel(surfaces, each - theirs)
    total += np.float32(_OWN_SHARE) * state["surface"]
    parts = (np.bincount(heard.slot, trust, len(level)) + _OWN_SHARE)[:, None]
    total /= parts.astype(np.float32)
    state["surface"] = total
    state["tallies"] = (_OWN_SHARE * state["tallies"] + links @ payload["tallies"].astype(float)) / parts


def _trust(state: Table, heard: Delivery, levels: Ints) -> Array:
    """Each neighbour's weight: 1, unless the node's own scores clearly reject its best candidate.

    This keeps two regions apart. Where sensors share little, one node's scores are too much luck to judge by.
    """
    own, slot = state["own_surface"], heard.slot
    best = heard.payload["codes"].argmin(axis=1)[heard.row]
    if (change := state["level"][slot] - levels[heard.row]).any():
        best = candidates.relevelled(best, change)
    tolerated = _TOLERATED * own.min(axis=1) + _SLACK
    power = np.interp(share(state, Tally.COHERENCE), _SURE, (0, _DISTRUST)).astype(np.float32)
    trust: Array = np.minimum(tolerated[slot] / (own.take(slot * COUNT + best) + 1e-9), 1) ** power[slot]
    return trust


def varies(window: Window) -> Mask:
    values = window.values.reshape(len(window.values), -1)
    high, low = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    varying: Mask = high - low > _ROUNDING * np.maximum(np.abs(high), np.abs(low))
    return varying


def add(state: Table, around: Neighbourhood, window: Window, filtered: bool) -> None:
    """Score every candidate on this beat's window."""
    values = np.where(window.live[:, None], window.values, np.nan)
    known = ~np.isnan(values)
    scored = known[:, TARGET, 0] & window.live[:, 1:].any(axis=1)
    scored &= known[:, :-1].sum(axis=(1, 2)) > 0.7 * (values.shape[1] - 1) * window.live.sum(axis=1)
    scored &= varies(window)
    if not scored.any():
        return
    part = np.where(scored, 0.5 ** state["level"], 0)
    values = np.nan_to_num(filled(_evened(state, values, part)))
    shape = _shape(values, window)
    if filtered:
        slopes.add(state, around.scales, window, values, part)
        values = values[:, :-1] + _carry(state)[:, None, None] * values[:, 1:]
    # Weights sum to 1, so the prediction from differences to the target is the error.
    differences = (values[:, TAP_OF, SOURCE_OF] - values[:, TARGET, :1]) * window.live[:, SOURCE_OF]
    unit = np.maximum(np.abs(differences).max(axis=1), 1e-100)
    errors = around.predict(state, window, (differences / unit[:, None]).astype("f4", order="C"), scored)
    errors *= errors
    # In drizzle a bucket's errors are only its steps. A scale that remembers the real rain discounts them.
    rate = part / np.where(state["bucket"], _BUCKET_SCALE_LAGS, _SCALE_LAGS)
    scale = _running_mean(state["error_scale"], errors.mean(axis=1) * unit**2, rate)
    errors *= np.where(scored, unit**2 / (_OUTLIER * scale + 1e-12 * unit**2), 0).astype("f4")[:, None]
    errors += 1
    scores = np.log(errors, out=errors)
    weight = scores.mean(axis=1) * part
    lopsided = scores - scores.take(OPPOSITE, axis=1)
    chance = np.square(lopsided, out=lopsided).mean(axis=1) * part
    scores *= part.astype(np.float32)[:, None]
    state["own_surface"] += scores
    state["surface"] += scores
    state["tallies"] += np.column_stack([weight, weight, chance, weight[:, None] * shape])


def _carry(state: Table) -> Floats:
    """How much of the previous tap to add to each. A field filtered in time moves just as the field does.

    Adding averages out detail too fine for the network. Subtracting removes the sensors' own slow
    offsets, under which a node's past would predict it best and the speed come out low.
    """
    coherent = np.interp(share(state, Tally.COHERENCE), _COHERENT, (0, 1))
    offset = np.interp(share(state, Tally.OFFSET), _OFFSET, (0, 1))
    carry: Floats = _SMOOTHING * 0.5 ** state["level"] * (1 - coherent) - _WHITENING * coherent * offset
    return carry


def _alike(first: Floats, second: Floats) -> Floats:
    """From -1 for opposite numbers to 1 for equal ones, whatever their size."""
    likeness: Floats = 2 * first * second / (first**2 + second**2 + 1e-300)
    return likeness


def _running_mean(sums: Floats, value: Floats, rate: Floats) -> Floats:
    """Update (node, 2) faded sums of a value and of its weight, in place."""
    sums += rate[:, None] * (np.column_stack([np.where(rate > 0, value, 0), np.ones(len(rate))]) - sums)
    mean: Floats = sums[:, 0] / np.maximum(sums[:, 1], 1e-300)
    return mean


def _evened(state: Table, values: Floats, part: Floats) -> Floats:
    """Logarithms, unless the field has negative values: a downpour should count no more than a drizzle."""
    wet = known_mean(np.where(values > 0, values, np.nan).reshape(len(values), -1), 1)
    usual = _running_mean(state["wet_scale"], wet, np.where(wet > 0, part, 0) / (5 * _SCALE_LAGS))
    floor = np.maximum(np.where(state["bucket"], _BUCKET_DRIZZLE, _DRIZZLE) * usual, 1e-300)[:, None, None]
    return np.where(state["signed"][:, None, None], values, np.log(np.maximum(values, 0) + floor))


def _shape(values: Floats, window: Window) -> Array:
    """This beat's terms of the tallies from COHERENCE on."""
    others = window.live[:, 1:]
    closest = others & (np.cumsum(others, axis=1) <= _CLOSEST)
    closest = closest / np.maximum(closest.sum(axis=1), 1)[:, None]
    change = values[:, TARGET] - values[:, TARGET + 1]
    own, theirs = change[:, 0], (change[:, 1:] * closest).sum(axis=1)
    across = (np.abs(values[:, TARGET, 1:] - values[:, TARGET, :1]) * closest).sum(axis=1)
    along = (np.abs(change[:, 1:]) * closest).sum(axis=1)
    mine = values[:, :, 0]
    apart = mine[:, (0, -1)] - (values[:, (0, -1), 1:] * closest[:, None]).sum(axis=2)
    offsets = np.broadcast_to(window.offsets, values.shape)[:, TARGET, 1:] * others
    x, y = offsets.real, offsets.imag
    extent = (x * x + y * y).sum(axis=1)
    terms = [
        _alike(own, theirs),
        along / (along + across + 1e-300),
        _alike(*apart.T) - _alike(mine[:, 0] - mine[:, 2], mine[:, 3] - mine[:, 5]),
        np.where(extent > 0, (x * x - y * y).sum(axis=1) / (extent + 1e-300), 1),
        2 * (x * y).sum(axis=1) / (extent + 1e-300),
    ]
    return np.stack(terms, axis=1)
