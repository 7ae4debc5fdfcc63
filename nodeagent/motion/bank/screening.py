"""Each node's check of its own sensor. The numbers here define the faults; none is fitted.

A stuck value is withheld, and a running total becomes its increments. The other faults are only named:
every receiver drops wild readings for itself, and the estimator is blind to a gain and allows for buckets.
"""

import numpy as np

from nodeagent.arrays import Array, Floats, Ints, Mask, Table
from nodeagent.motion.estimate import SensorFault

_TOTAL_RISES = 12  # Since the last fall that was not a reset.
_TOTAL_JERKS = 3  # Times that the increments grew and then halved, which in one smooth rise they do once.
_TOTAL_DOUBT = 500
_STUCK_BEATS = 12  # Of change all around.
_STUCK_DRY_BEATS = 30  # Of rain all around.
_ALL_AROUND = 0.7  # The share of the sources.
_TIPS = 5
_GAIN, _GAIN_MEMORY = 3.0, 300.0
# The field must have changed by this many times its own size, or a slow shower could pass for a gain.
_GAIN_TURNOVER = 12.0


def blank_state(size: int) -> Table:
    counts = ("rises", "jerks", "increment", "surge", "frozen", "tips", "wet")
    return {
        **{name: np.zeros(size) for name in counts},
        **{name: np.full(size, np.nan) for name in ("raw", "previous", "quantum")},
        "gain_sums": np.zeros((size, 5)),
        "verdict": np.zeros(size, np.uint8),
    }


def screen(state: Table, raw: Floats, contiguous: Mask) -> tuple[Floats, Array]:
    """This step's readings fit to share, and each node's `SensorFault` bits."""
    absent, own = np.isnan(raw), raw
    faults = np.where(absent, SensorFault.GAP, state["verdict"]).astype(np.uint8)
    state["verdict"] &= np.uint8(SensorFault.GAIN)  # A spike is reported once.
    # In dry weather nothing below has anything to learn.
    if ((raw != 0) | (state["raw"] != 0) | (state["surge"] != 0))[~absent].any():
        own = _increments(state, raw, contiguous)
        changed = ~np.isnan(own) & (own != state["previous"])
        faults[_tipped(state, own)] |= np.uint8(SensorFault.TIPPING_BUCKET)
        state["frozen"][changed], state["previous"][changed] = 0, own[changed]
    else:
        state["increment"][~absent] = 0
    faults[counts_up(state) & ~absent] |= np.uint8(SensorFault.RUNNING_TOTAL)
    stuck = ~absent & (state["frozen"] > np.where(own == 0, _STUCK_DRY_BEATS, _STUCK_BEATS))
    faults[stuck] = SensorFault.STUCK
    return np.where(stuck, np.nan, own), faults


def counts_up(state: Table) -> Mask:
    """Whose sensor is taken for a running total."""
    total: Mask = (state["rises"] >= _TOTAL_RISES) & (state["jerks"] >= _TOTAL_JERKS)
    return total


def _increments(state: Table, raw: Floats, contiguous: Mask) -> Floats:
    """A running total rises by fits and starts, and falls only to start again near zero."""
    rise = raw - state["raw"]
    reset = (rise < 0) & (raw >= 0) & (raw < 0.2 * state["raw"]) & (state["raw"] > 3 * state["increment"])
    reset &= counts_up(state)
    plain = (rise < 0) & ~reset | (raw < 0)
    jerk = (rise >= 0) & (rise < state["surge"] / 1.9)
    surge = np.where(rise > state["increment"], np.maximum(state["surge"], rise), state["surge"])
    state["surge"] = np.where(jerk | plain, 0, surge)
    # The more a sensor has fallen, the longer a run it needs to be taken for a total.
    doubt = np.maximum(np.minimum(state["rises"], 0), -_TOTAL_DOUBT) - _TOTAL_RISES
    state["rises"] = np.where(plain, doubt, state["rises"] + (rise > 0))
    state["jerks"] = np.where(plain, 0, state["jerks"] + jerk)
    state["increment"] = np.where(rise >= 0, rise, state["increment"])
    state["raw"] = np.where(np.isnan(raw), state["raw"], raw)
    if not (total := counts_up(state)).any():
        return raw
    # What gathered during a gap belongs to no one step.
    return np.where(total, np.where(contiguous & ~reset, np.round(rise, 12), np.nan), raw)


def _tipped(state: Table, own: Floats) -> Mask:
    """A bucket's smallest reading keeps coming back, straight after a zero."""
    wet = own > 0
    finer = wet & ~(own > 0.9 * state["quantum"])
    state["quantum"][finer], state["tips"][finer], state["wet"][finer] = own[finer], 0, 0
    state["tips"] += wet & (own < 1.1 * state["quantum"]) & (state["previous"] == 0)
    state["wet"] += wet
    tipped: Mask = wet & (state["tips"] >= np.maximum(_TIPS, 0.05 * state["wet"]))
    return tipped


def compare(state: Table, slots: Ints, trusted: Array) -> None:
    """Judge each node's own sensor by its sources' trusted readings. The verdict shows in the next step."""
    own, now, before = (
        part.astype(float) for part in (trusted[:, 0, 0], trusted[:, 0, 1:], trusted[:, 1, 1:])
    )
    heard, offered = (~np.isnan(now)).sum(axis=1), ~np.isnan(state["readings"][slots, 0, 0])
    busy = np.where(own[:, None] == 0, now > 0, np.abs(now - before) > 1e-6 * np.abs(now))
    state["frozen"][slots] += (busy.sum(axis=1) >= _ALL_AROUND * heard) & (heard >= 2) & offered

    usual, earlier = _median(now), _median(before)
    counts = (usual > 0) & (own >= 0) & (heard >= 3) & (state["lowest"][slots] >= 0)
    terms = np.column_stack([own, usual, np.sign(own - usual), np.ones(len(own)), np.abs(usual - earlier)])
    sums = state["gain_sums"][slots]
    sums[counts] += np.where(np.isnan(terms), 0, terms)[counts] - sums[counts] / _GAIN_MEMORY
    state["gain_sums"][slots] = sums
    mine, theirs, sign, count, change = sums.T
    unequal = (mine > 0) & ((mine > _GAIN * theirs) | (theirs > _GAIN * mine))
    steady = (np.abs(sign) > _ALL_AROUND * count) & (change * count > _GAIN_TURNOVER * theirs)
    gain, spike = unequal & steady & (count > 5 * _GAIN_TURNOVER), offered & np.isnan(own)
    state["verdict"][slots] = gain * SensorFault.GAIN.value + spike * SensorFault.SPIKE.value


def _median(values: Array) -> Floats:
    """Of each row's known values; NaN sorts last."""
    ordered, count = np.sort(values, axis=1).astype(float), (~np.isnan(values)).sum(axis=1)
    rows = np.arange(len(values))
    middle: Floats = (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2 % values.shape[1]]) / 2
    return middle
