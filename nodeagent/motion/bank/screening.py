"""Each node's check of its own sensor, before it tells anyone a reading.

A stuck value or a spike is withheld, a running total becomes its increments, and a gain is divided out.
A tipping bucket's readings stay as they are, but its node expects more noise and keeps to longer lags.
"""

import numpy as np

from nodeagent.arrays import Array, Floats, Mask, Table
from nodeagent.motion.bank.window import Window
from nodeagent.motion.estimate import SensorFault

_TOTAL_RISES = 12  # since the last fall that was not a reset
_TOTAL_JERKS = 3  # times that the increments grew and then halved, which in one smooth rise they do once
_TOTAL_DOUBT = 500
_STUCK_LAGS = 12.0  # of change all around
_STUCK_DRY_LAGS = 30.0  # of rain all around
_SPIKE = 4.0  # times the span of the readings nearby, beyond that span
_SPAN_LAGS, _SPAN_NEEDED = 60.0, 10.0
_TIPS = 5.0
_GAIN, _GAIN_LAGS = 1.4, 300.0
_GAIN_AGREEMENT = 0.7  # mean sign of the difference from the neighbours
_GAIN_TURNOVER = 12.0  # times its own size that the field must have changed, lest a slow shower pass for gain
_JURY = 3  # sources needed to judge a sensor

_ZEROS = ("rises", "jerks", "increment", "surge", "frozen", "span_age", "tips", "wet")
_UNKNOWN = ("raw", "previous", "low", "high", "withheld", "quantum")


def blank_state(size: int) -> Table:
    return {
        **{name: np.zeros(size) for name in _ZEROS},
        **{name: np.full(size, np.nan) for name in _UNKNOWN},
        "bucket": np.zeros(size, bool),
        "gain": np.ones(size),
        "gain_sums": np.zeros((size, 5)),
    }


def screen(state: Table, raw: Floats, contiguous: Mask) -> tuple[Floats, Floats, Array]:
    """This step's readings with totals undone; those fit to share; and each node's `SensorFault` bits."""
    own, total = _increments(state, raw, contiguous)
    changed = ~np.isnan(own) & (own != state["previous"])
    bucket = _tipping(state, own)
    state["frozen"][changed] = 0
    state["previous"] = np.where(changed, own, state["previous"])
    stuck = ~np.isnan(own) & (state["frozen"] > np.where(own == 0, _STUCK_DRY_LAGS, _STUCK_LAGS))
    value = own / state["gain"]
    suspect, spike = _spikes(state, value)
    flags = {
        SensorFault.GAP: np.isnan(raw),
        SensorFault.STUCK: stuck,
        SensorFault.SPIKE: spike,
        SensorFault.GAIN: (state["gain"] != 1) & ~stuck & ~np.isnan(raw),
        SensorFault.TIPPING_BUCKET: bucket,
        SensorFault.RUNNING_TOTAL: total,
    }
    faults = np.array(list(flags)) @ np.array(list(flags.values()))
    return own, np.where(stuck | suspect, np.nan, value), faults.astype(np.uint8)


def counts_up(state: Table) -> Mask:
    """Whose sensor is taken for a running total."""
    total: Mask = (state["rises"] >= _TOTAL_RISES) & (state["jerks"] >= _TOTAL_JERKS)
    return total


def _increments(state: Table, raw: Floats, contiguous: Mask) -> tuple[Floats, Mask]:
    """A running total rises by fits and starts, and falls only to start again near zero."""
    rise = raw - state["raw"]
    reset = (rise < 0) & (raw >= 0) & (raw < 0.2 * state["raw"]) & (state["rises"] >= _TOTAL_RISES)
    reset &= (state["jerks"] >= _TOTAL_JERKS) & (state["raw"] > 3 * state["increment"])
    plain = (rise < 0) & ~reset | (raw < 0)
    jerk = (rise >= 0) & (rise < state["surge"] / 1.9)
    surge = np.where(rise > state["increment"], np.maximum(state["surge"], rise), state["surge"])
    state["surge"] = np.where(jerk | plain, 0, surge)
    # The more a sensor has fallen, the longer a run it needs to be taken for a total.
    doubt = np.clip(state["rises"], -_TOTAL_DOUBT, 0) - _TOTAL_RISES
    state["rises"] = np.where(plain, doubt, state["rises"] + (rise > 0))
    state["jerks"] = np.where(plain, 0, state["jerks"] + jerk)
    state["increment"] = np.where(rise >= 0, rise, state["increment"])
    total = counts_up(state)
    # What gathered during a gap belongs to no one step.
    increment = np.where(contiguous & ~reset, np.round(rise, 12), np.nan)
    state["raw"] = np.where(np.isnan(raw), state["raw"], raw)
    return np.where(total, increment, raw), total & ~np.isnan(raw)


def _tipping(state: Table, own: Floats) -> Mask:
    """A bucket's smallest reading keeps coming back, straight after a zero."""
    wet = own > 0
    finer = wet & ~(own > 0.9 * state["quantum"])
    state["quantum"] = np.where(finer, own, state["quantum"])
    tip = wet & (own < 1.1 * state["quantum"]) & (state["previous"] == 0)
    state["tips"] = np.where(finer, 0, state["tips"]) + tip
    state["wet"] = np.where(finer, 0, state["wet"]) + wet
    state["bucket"] = state["tips"] >= np.maximum(_TIPS, 0.05 * state["wet"])
    tipped: Mask = wet & state["bucket"]
    return tipped


def _spikes(state: Table, value: Floats) -> tuple[Mask, Mask]:
    """Who withholds a reading now, and whose last one proved a spike: the next was usual again."""
    middle, span = (state["high"] + state["low"]) / 2, state["high"] - state["low"]
    limit = np.where((state["span_age"] >= _SPAN_NEEDED) & (span > 0), (_SPIKE + 0.5) * span, np.inf)
    wild, earlier = np.abs(value - middle) > limit, state["withheld"]
    spike = (np.abs(earlier - middle) > limit) & (np.abs(value - middle) < span)
    state["withheld"] = np.where(np.isnan(value), earlier, np.where(wild, value, np.nan))
    suspect = wild & np.isnan(earlier)
    accepted = np.where(suspect, np.nan, value)
    state["high"], state["low"] = np.fmax(state["high"], accepted), np.fmin(state["low"], accepted)
    return suspect, spike


def compare(state: Table, window: Window) -> None:
    """Learn from this beat's window what is usual nearby, and how the node's own sensor differs."""
    part, values = 0.5 ** state["level"], window.values
    now, before = values[:, 0, 1:], values[:, 1, 1:]
    heard = (~np.isnan(now)).sum(axis=1)
    busy = np.where(state["previous"][:, None] == 0, now > 0, np.abs(now - before) > 1e-6 * np.abs(now))
    state["frozen"] += part * ((busy.sum(axis=1) >= 0.7 * heard) & (heard >= 2) & ~np.isnan(values[:, 0, 0]))

    # Among the sources' extremes the second, so that one spiking neighbour does not excuse the rest.
    high = -np.sort(-np.fmax.reduce(values, axis=1), axis=1)[:, 1]
    low = np.sort(np.fmin.reduce(values, axis=1), axis=1)[:, 1]
    rate = np.where(high > low, part, 0)
    shrink = np.nan_to_num(state["high"] - state["low"]) * rate / _SPAN_LAGS / 2
    state["high"], state["low"] = np.fmax(state["high"] - shrink, high), np.fmin(state["low"] + shrink, low)
    state["span_age"] += rate

    own, usual = values[:, 0, 0] * state["gain"], _median(now)
    counts = (usual > 0) & (own >= 0) & (heard >= _JURY) & ~state["signed"]
    terms = [own, usual, np.sign(own - usual), np.ones(len(own)), np.abs(usual - _median(before))]
    rate = np.where(counts, part, 0)[:, None]
    state["gain_sums"] += rate * (np.nan_to_num(np.stack(terms, axis=1)) - state["gain_sums"] / _GAIN_LAGS)
    mine, theirs, sign, count, change = state["gain_sums"].T
    ratio = np.clip(mine / np.maximum(theirs, 1e-300), 1e-6, 1e6)
    ease = np.where(state["gain"] == 1, 1, 0.7)  # so that the verdict does not flicker
    unequal = (np.abs(np.log(ratio)) > ease * np.log(_GAIN)) & (mine > 0)
    unequal &= (np.abs(sign) > ease * _GAIN_AGREEMENT * count) & (
        change * count > ease * _GAIN_TURNOVER * theirs
    )
    state["gain"] = np.where(unequal & (count > 3 * _GAIN_TURNOVER) & ~state["signed"], ratio, 1)


def _median(values: Floats) -> Floats:
    """Of each row's known values; NaN sorts last."""
    ordered, count = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1)
    rows = np.arange(len(values))
    middle: Floats = (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2 % values.shape[1]]) / 2
    return middle
