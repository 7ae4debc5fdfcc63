"""Which columns hold a table's times, and in which zone, where the headers' usual names do not settle it."""

import re
from collections.abc import Sequence

from driftmesh.readers.tables.columns import CALENDAR, DATE, HALF_OF_DAY, TIME, VALUE, Column, key, split_unit
from driftmesh.readers.times.calendar import looks_like_date
from driftmesh.readers.times.zones import is_zone

_TIME_KEYS = {key(name) for name in ("", TIME.name, DATE.name, *TIME.synonyms.split())}
_CLOCK = re.compile(r"(?i)\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]\.? ?m?\.?)?")
_RUN_TOGETHER = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d){1,2}")
_SAYS_END = re.compile(r"(?i)(?<![a-z])(ende?|stop|to|until|bis|fin)(?![a-z])|(?-i:End)|^end")
_STATED_ZONE = re.compile(r"(?i)\W*time[ _]?zone\W+?([a-z+-][\w/+:-]*(?: ?[+-][\d:]+)?)\W*")


def has_time(found: dict[Column, int]) -> bool:
    return not found.keys().isdisjoint((TIME, DATE, CALENDAR[0]))


def time_columns(headers: Sequence[str], first: Sequence[str], found: dict[Column, int]) -> dict[Column, int]:
    """`found`, corrected by what the `first` row of data holds."""
    found = dict(found)
    free = [place for place in range(min(len(headers), len(first))) if place not in found.values()]
    dated = [
        place for place in free if looks_like_date(first[place]) or _RUN_TOGETHER.fullmatch(first[place])
    ]
    if dated and not has_time(found):
        # An amount is known only once its interval has ended.
        found[TIME] = next((place for place in dated if _SAYS_END.search(headers[place])), dated[0])
    # Of the same instant in two columns, the one in UTC needs no zone from the user.
    for place in dated if HALF_OF_DAY not in found else ():
        if _is_time_in_utc(headers[place]) and ":" in first[place]:
            return found | {TIME: place}

    if (minute := _minute_after_hour(headers, first, found, free)) is not None:
        found.setdefault(CALENDAR[4], minute)
    date = found.get(TIME, found.get(DATE))
    has_clock = (TIME in found and DATE in found) or CALENDAR[3] in found
    if date is not None and date < len(first) and not has_clock:
        is_bare_date = looks_like_date(first[date]) and ":" not in first[date]
        clocks = [place for place in free if place > date and _CLOCK.fullmatch(first[place].strip())]
        if is_bare_date and clocks:
            found |= {DATE: date, TIME: clocks[0]}
    return found


def _minute_after_hour(
    headers: Sequence[str], first: Sequence[str], found: dict[Column, int], free: list[int]
) -> int | None:
    """As in `YYYY MM DD hh mm`. After `year month day hour`, or as the only quantity, `mm` is the rain."""
    if CALENDAR[3] not in found or (place := found[CALENDAR[3]] + 1) not in free:
        return None
    has_pattern_letters = CALENDAR[1] in found and key(headers[found[CALENDAR[1]]]) == "mm"
    has_quantity = len(free) > 1 or VALUE in found
    names = ("mn", "mm") if has_pattern_letters and has_quantity else ("mn",)
    return place if key(headers[place]) in names and first[place].strip().isdigit() else None


def zone_in_heading(heading: str) -> str:
    """The zone that a time column's heading names, as in `Time (CET)`, `dateutc` or a bare `MST`."""
    name, unit = split_unit(heading)
    if is_zone(unit):
        return unit
    if name.isupper() and len(name) > 1 and is_zone(name):
        return name
    return "UTC" if _is_time_in_utc(name) else ""


def _is_time_in_utc(heading: str) -> bool:
    rest, mentions = re.subn("utc|gmt", "", key(heading))
    return bool(mentions) and rest in _TIME_KEYS


def zone_in_remarks(rows: Sequence[Sequence[str]]) -> str:
    """The zone that a line such as `# Time zone: UTC-04:00` states above the header."""
    for row in rows:
        stated = len(row) < 20 and _STATED_ZONE.fullmatch(" ".join(row)[:200])
        if stated and is_zone(stated[1]):
            return stated[1]
    return ""
