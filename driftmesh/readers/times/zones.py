"""From a wall clock to UTC, across clock changes."""

import datetime
import re
from difflib import get_close_matches
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from driftmesh.readers.message_text import quoted
from driftmesh.readers.times.calendar import DAY, HOUR, BadStampError, zone_offset
from nodeagent.arrays import Array, Ints
from nodeagent.errors import InputError

_NEVER = np.iinfo(np.int64).min
_CHANGING_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago"),
)
"""One for each rule of summer time in wide use."""
_REGION = re.compile(r"(Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)/[\w/-]+")


def is_zone(text: str) -> bool:
    return zone_offset(text) is not None or bool(_REGION.fullmatch(text))


@lru_cache(maxsize=16)
def find_zone(name: str) -> datetime.tzinfo:
    offset = zone_offset(name)
    # CET, EET and WET are also zones with summer time, which is what people mean by them.
    if offset is not None and name.upper() not in ("CET", "EET", "WET"):
        return datetime.timezone(datetime.timedelta(seconds=offset))
    known = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in known:
        return ZoneInfo(known[name.lower()])
    nearest = get_close_matches(name.lower(), known, n=1)
    hint = (
        f"Did you mean '{known[nearest[0]]}'?" if nearest else "Write it like Europe/Berlin, UTC or +01:00."
    )
    raise InputError(f"--timezone {quoted(name)} is unknown. {hint}")


def to_utc(clock: Ints, codes: Array, zone: datetime.tzinfo, groups: Array | None) -> tuple[Ints, bool]:
    """Each row's instant, given the distinct wall times and each row's index among them.

    In the hour that comes twice, the order of each group's rows tells the passes apart. The flag says
    that some group passed through it only once, so that its pass was assumed.
    """
    early, late = _both_readings(clock, zone)
    if (early == _NEVER).any():
        reason = (
            f"never came in {zone}: the clocks skipped it. If the logger keeps one offset all year, give that"
        )
        raise BadStampError(int(np.argmax(early == _NEVER)), f"{reason}, as in --timezone +01:00.")
    times: Ints = early[codes]
    twice = np.flatnonzero((early != late)[codes])
    if not len(twice):
        return times, False
    group = np.zeros(len(twice), np.int64) if groups is None else groups[twice]
    night = (clock[codes[twice]] + DAY // 2) // DAY
    newest_first = clock[codes[0]] > clock[codes[-1]]
    assumed = False
    for members in pd.Series(twice).groupby([group, night]).indices.values():
        rows = twice[members][:: -1 if newest_first else 1]
        wall = clock[codes[rows]]
        back = np.flatnonzero(np.diff(wall) < 0)
        if len(back) > 1:
            reason = "comes twice as the clocks go back, and the rows are shuffled. Write UTC offsets."
            raise BadStampError(int(codes[rows[0]]), reason)
        second = np.arange(len(rows)) > back[0] if len(back) else np.diff(wall, prepend=_NEVER // 2) == 0
        if not second.any():
            second[:] = wall[0] == clock.min() and wall[-1] < clock.max()
            assumed = True
        times[rows[second]] = late[codes[rows[second]]]
    return times, assumed


def find_clock_change(clock: Ints, codes: Array) -> int | None:
    """A stamp at which the record skips or repeats just the hour that summer time does."""
    distinct = _distinct(clock)
    step = np.median(np.diff(distinct)) if len(distinct) > 2 else np.inf
    if step > HOUR:
        return None
    present = _distinct(distinct // HOUR)
    hours = np.union1d(present, present + 1) * HOUR
    rows_of = np.bincount(codes, minlength=len(clock))
    hours = hours[(hours + 4 * DAY + HOUR) % (7 * DAY) <= 5 * HOUR]  # From Saturday 23:00 to Sunday 04:00.
    for name in _CHANGING_ZONES if len(hours) else ():
        early, late = _both_readings(hours, ZoneInfo(name))
        for start in hours[early == _NEVER]:
            after = np.searchsorted(distinct, start)
            skips = 0 < after < len(distinct) and distinct[after] >= start + HOUR
            if skips and abs(distinct[after] - distinct[after - 1] - HOUR - step) < step / 2:
                return int(np.argmax(clock == distinct[after]))
        for start in hours[early != late]:
            before, within, beyond = (
                (clock >= edge) & (clock < edge + HOUR) for edge in start + HOUR * np.arange(-1, 2)
            )
            around = max(rows_of[before].sum(), rows_of[beyond].sum())
            if not around or rows_of[within].sum() < 1.5 * around:
                continue
            inside = within[codes]
            if (np.diff(clock[codes[inside]]) <= 0).any() and _goes_twice(clock, codes, inside):
                return int(codes[inside][0])
    return None


def _distinct(numbers: Ints) -> Ints:
    """As `np.unique`, but quick where they are nearly in order."""
    ordered = np.sort(numbers, kind="stable")
    distinct: Ints = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    return distinct


def _goes_twice(clock: Ints, codes: Array, inside: Array) -> bool:
    """Whether rows repeat their stamps more inside the hour than outside it, or cover it twice over."""
    within, without = codes[inside], codes[~inside]
    rows_per_stamp = len(without) / len(np.unique(without))
    stamps_apart = np.median(np.diff(np.unique(clock[within]))) if len(np.unique(within)) > 1 else HOUR
    usual_apart = np.median(np.diff(np.unique(clock)))
    return bool(
        len(within) / len(np.unique(within)) >= 1.5 * rows_per_stamp or stamps_apart < 0.75 * usual_apart
    )


def _both_readings(clock: Ints, zone: datetime.tzinfo) -> tuple[Ints, Ints]:
    wall = pd.DatetimeIndex(clock.view("datetime64[ns]"))
    one, other = (
        wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        .view(np.int64)
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)
