"""Dates and clock times in text, to nanoseconds since 1970 on the writer's clock."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from driftmesh.readers.options import DATE_ORDERS
from nodeagent.arrays import Floats, Ints

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
FIRST_YEAR, LAST_YEAR = 1800, 2200

_MONTHS = {
    name: number
    for number, names in enumerate(
        [
            *("jan ene", "feb fév", "mar mär mrz mrt", "apr avr abr", "may mai mei maj", "jun", "jul"),
            *("aug aoû ago", "sep", "oct okt", "nov", "dec dez déc dic"),
        ],
        start=1,
    )
    for name in names.split()
}
# Left out on purpose: CST, IST, BST and AST each name several zones.
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE_HOURS |= {"jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}

_NAME = r"[^\W\d_]{3,9}"
_DATE = (
    rf"(?:{_NAME},? )??(\d{{1,4}}[-/.]\ ?\d\d?[-/.]\ ?\d{{1,4}}\.?"
    rf"|\d{{1,4}}\.?[-/ ]?{_NAME}\.?[-/ ]?\d{{2,4}}"
    rf"|{_NAME}\.?[-/ ]\d\d?,?[-/ ]\d{{4}}|\d{{4}}年\d\d?月\d\d?日|[12]\d{{7}}(?=[t_ ]\d))"
)
_CLOCK = r"\d\d?(?:[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?|\d\d(?:\d\d(?:\.\d+)?)?)?(?: ?[ap]\.?m\.?)?"
_ZONE = r"(?:[a-z]{1,5})?(?:[+-]\d\d?(?::?\d\d)?)?"
_STAMP = re.compile(rf"{_DATE}(?:(?:t|[ _;:,-]+)({_CLOCK}))? ?({_ZONE})(?: utc|\[[\w/]+\])?")
_ISO = re.compile(r"(?:(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(?:Z|\+00:00)?\n)*+")


class BadStampError(Exception):
    """The label at `index` cannot be read. `reason` ends a sentence that starts with the label."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index
        self.reason = reason


@dataclass(frozen=True)
class WallTimes:
    clock: Ints
    offsets: Floats
    """Seconds ahead of UTC, or NaN where a stamp does not say."""
    order: str | None = None
    """The order of day and month, if it had to be worked out."""


def looks_like_date(cell: str) -> bool:
    found = len(cell) < 60 and _STAMP.fullmatch(cell.strip().lower())
    return bool(found and any(_day(found[1], order) is not None for order in DATE_ORDERS))


def zone_offset(name: str) -> int | None:
    """Seconds ahead of UTC for `Z`, `CET`, `+05:30` or `GMT-5`."""
    found = re.fullmatch(r"([a-z]*) ?(?:([+-])(\d\d?):?(\d\d)?)?", name.strip().lower())
    if not found or not found[0] or (found[1] and found[1] not in _ZONE_HOURS):
        return None
    if not found[2]:
        return _ZONE_HOURS[found[1]] * 3600
    hours, minutes = int(found[3]), int(found[4] or 0)
    return (
        (hours * 3600 + minutes * 60) * (-1 if found[2] == "-" else 1)
        if hours < 24 and minutes < 60
        else None
    )


def read_calendar(labels: Sequence[str], order: str | None, zone_given: bool) -> WallTimes:
    quick = _read_iso(labels)
    if quick is not None:
        return quick
    parts = []
    for index, label in enumerate(labels):
        found = _STAMP.fullmatch(label.lower()) if len(label) < 60 else None
        if not found:
            dateless = re.fullmatch(_CLOCK, label.lower()) and ":" in label
            cause = "has no date. Add a date column, or write" if dateless else "is not a time. Write"
            raise BadStampError(index, f"{cause} times like 2024-06-01T12:00:00Z.")
        parts.append(found.groups(""))
    dates, clocks, zones = zip(*parts, strict=True)
    since_midnight = {clock: _since_midnight(clock) for clock in dict.fromkeys(clocks)}
    offsets = {zone: zone_offset(zone) for zone in dict.fromkeys(zones)}
    for clock, value in since_midnight.items():
        if value is None:
            raise BadStampError(clocks.index(clock), "has an impossible time of day. Correct it.")
    for zone, offset in offsets.items():
        if zone and offset is None and not (zone_given and zone.isalpha()):
            raise BadStampError(
                zones.index(zone), "names a zone that is unknown or ambiguous. Give --timezone."
            )
    days, chosen = _read_dates(dates, order, has_clock=len(since_midnight) > 1)
    wall = np.array([days[date] for date in dates], np.int64) * DAY
    wall += np.array([since_midnight[clock] for clock in clocks], np.int64)
    return WallTimes(wall, np.array([offsets[zone] for zone in zones], np.float64), chosen)


def _read_iso(labels: Sequence[str]) -> WallTimes | None:
    """The common case at C speed."""
    joined = "\n".join(labels) + "\n"
    zoned = joined.count("Z") + joined.count("+")
    if zoned not in (0, len(labels)) or not _ISO.fullmatch(joined):
        return None
    try:
        clock = np.array(joined.replace("Z", "").replace("+00:00", "").split("\n")[:-1], "datetime64[ns]")
    except ValueError:
        return None
    return WallTimes(clock.view(np.int64), np.full(len(labels), 0.0 if zoned else np.nan))


def _read_dates(
    dates: Sequence[str], given: str | None, has_clock: bool
) -> tuple[dict[str, int], str | None]:
    """Each date's day number, under the one order that suits them all."""
    distinct = list(dict.fromkeys(dates))
    readings = {
        order: [_day(date, order) for date in distinct] for order in ([given] if given else DATE_ORDERS)
    }
    valid = {
        order: [day for day in days if day is not None]
        for order, days in readings.items()
        if None not in days
    }
    if not valid:
        furthest = max(days.index(None) for days in readings.values())
        how = (
            f"when read {DATE_ORDERS[given]}. Check --date-order."
            if given
            else "in the order of the others. Correct it."
        )
        raise BadStampError(dates.index(distinct[furthest]), f"is not a date {how}")
    if len(valid) == len(readings) and len({tuple(days) for days in valid.values()}) == 1:
        return dict(zip(distinct, next(iter(valid.values())), strict=True)), None
    # A record that runs through midnight moves on by a day, not by a month or a year.
    unbroken = [
        order for order, days in valid.items() if {b - a for a, b in pairwise(sorted(set(days)))} == {1}
    ]
    usual = [order for order in valid if order != "ymd"] or ["ymd"]
    if has_clock and len(unbroken) == 1:
        usual = unbroken
    elif "dmy" in usual and all("." in date for date in distinct):
        usual = ["dmy"]  # No country writes the month first with points.
    if len(usual) > 1 and valid["dmy"] != valid["mdy"]:
        unclear = next(date for date in distinct if _day(date, "dmy") != _day(date, "mdy"))
        reason = "could have the day or the month first. Give --date-order dmy or --date-order mdy."
        raise BadStampError(dates.index(unclear), reason)
    return dict(zip(distinct, valid[usual[0]], strict=True)), usual[0]


@lru_cache(maxsize=4096)
def _day(date: str, order: str) -> int | None:
    fields = [date[:4], date[4:6], date[6:]] if date.isdigit() else re.findall(rf"\d+|{_NAME}", date)
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif not fields[0].isdigit():
        order = "mdy"
    elif not fields[1].isdigit() and (order != "ymd" or len(fields[2]) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    try:
        full_year = int(year) + (0 if len(year) != 2 else 2000 if int(year) < 70 else 1900)
        found = datetime.date(full_year, int(month) if month.isdigit() else _MONTHS[month[:3]], int(day))
    except (ValueError, KeyError):
        return None
    return (found - datetime.date(1970, 1, 1)).days if FIRST_YEAR <= full_year <= LAST_YEAR else None


def _since_midnight(clock: str) -> int | None:
    found = re.match(
        r"(\d\d?)[:.h]?(\d\d)?[:.]?(\d\d)?(?:[.,](\d+))? ?([ap])?",
        clock.zfill(4) if len(clock) == 3 else clock,
    )
    if not found:
        return 0
    hour, minute, second = (int(found[group] or 0) for group in (1, 2, 3))
    if hour > (12 if found[5] else 24) or minute > 59 or second > 60 or (hour == 24 and minute + second):
        return None
    if found[5]:
        hour = hour % 12 + (12 if found[5] == "p" else 0)
    return (hour * 3600 + minute * 60 + second) * SECOND + int((found[4] or "")[:9].ljust(9, "0"))
