"""How tip logs and running totals give themselves away, where a file does not say what it holds."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from driftmesh.readers.times.calendar import DAY
from nodeagent.arrays import Floats, Ints

_FEWEST_TIPS = 8
_FEWEST_RISES = 6
_RISES_PER_RESET = 4
"""Amounts fall about as often as they rise."""
_SHORTEST_PAUSE = 3
_NOISE = 0.02
"""A weighing gauge's total also sinks, by up to this share of what it gains."""


class Records(Protocol):
    """Each station's stamps in order, and its readings, none of them missing."""

    def __len__(self) -> int: ...
    def __getitem__(self, at: int) -> tuple[Ints, Floats]: ...


def is_irregular(times: Ints) -> bool:
    """Whether stamps follow events, and not a clock that sometimes misses a beat."""
    gaps = np.diff(times[:10_000])
    gaps = gaps[gaps > 0]
    if len(gaps) < _FEWEST_TIPS - 1:
        return False
    usual = np.median(gaps)
    return bool(np.mean(np.abs(gaps - usual) <= usual / 4) < 0.5 and gaps.max() > 3 * usual)


def find_tips(records: Records) -> list[int]:
    """The stations that write one bucketful in nearly every row, whenever that happens."""
    sure, sparse = [], []
    for at in range(len(records)):
        times, values = records[at]
        wet = values[values != 0]
        # Only a start and a stop, and now and then a sign of life, are zero.
        if len(values) - len(wet) > max(2, len(wet) // 2) or (wet < 0).any():
            continue
        if len(wet) and np.mean(wet == wet.min()) < 0.7:
            continue
        if len(wet) >= _FEWEST_TIPS and is_irregular(times):
            sure.append(at)
        elif len(values):
            sparse.append(at)
    return sorted(sure + sparse) if sure else []


@dataclass(frozen=True)
class _Climb:
    """How one station's readings rise and fall."""

    top: float
    could_be_total: bool = False
    rises: int = 0
    steepest: float = 0.0
    is_sure: bool = False
    pauses: bool = False


def find_totals(records: Records, rain: bool, says_total: bool) -> tuple[list[int], list[int]]:
    """The stations that report running totals, and those that might.

    Rising is not enough: so does a morning's sunshine, or the rain of a front that is still coming.
    """
    climbs = [_climb(*records[at], rain) for at in range(len(records))]
    plain = [one.top for one in climbs if not one.could_be_total]
    heaviest = float(np.median(plain)) if plain else np.inf
    rising = [at for at, one in enumerate(climbs) if one.could_be_total and one.rises >= _FEWEST_RISES]
    sure = [
        at
        for at in rising
        if says_total
        or climbs[at].is_sure
        or (rain and climbs[at].top > 4 * max(heaviest, climbs[at].steepest))
    ]
    if sure and not plain:  # The stations with too little rain to tell are of the same network.
        return list(range(len(climbs))), []
    return sure, [at for at in rising if at not in sure and (climbs[at].pauses or (rain and not plain))]


def _climb(times: Ints, values: Floats, rain: bool) -> _Climb:
    top = float(values.max(initial=0))
    changes = np.diff(values)
    rises, falls = np.flatnonzero(changes > 0), np.flatnonzero(changes < 0)
    if values.min(initial=0) < 0:
        return _Climb(top)
    gains = changes[rises]
    steepest = float(gains.max(initial=0))
    is_reset = values[falls + 1] <= np.minimum(values[falls] / 2, steepest)
    resets, dips = falls[is_reset], falls[~is_reset]
    # A daily total starts afresh at one hour of the day, or at two where the clocks change.
    hours = times[resets + 1] % DAY * 24 // DAY
    daily = len(resets) > 2 and len(np.unique(hours)) <= 2 and np.diff(times[resets]).min() > DAY * 0.9
    often = len(rises) < _RISES_PER_RESET * len(resets) and not daily
    if often or -changes[dips].sum() > _NOISE * gains.sum():
        return _Climb(top)
    # Between showers a total rests at whatever it has reached.
    moves, low = np.flatnonzero(changes), values.min(initial=top)
    rests = (np.diff(moves) > _SHORTEST_PAUSE) & (values[moves[1:]] > low + (top - low) / 10)
    # A slow warming rests too, between steps of the sensor's resolution, but it has no bursts.
    bursts = len(rises) > 0 and steepest > 2.5 * gains.min()
    rests_between = bool((rests & (changes[moves[1:]] > 0)).any()) and (rain or bursts)
    starts_afresh = bool((values[resets] > 3 * steepest).any()) and (rain or bool(rests.any()))
    counts_tips = len(rises) == len(changes) > 0 and np.allclose(gains, steepest) and is_irregular(times)
    pauses = np.count_nonzero((changes == 0) & (values[1:] > 0)) > 2
    return _Climb(
        top, True, len(rises), steepest, rests_between or starts_afresh or counts_tips, bool(pauses)
    )
