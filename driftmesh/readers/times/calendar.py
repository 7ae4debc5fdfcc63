"""Dates and clock times in text, to nanoseconds since 1970 on the writer's clock."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from driftmesh.readers.labels import Texts, as_texts, encode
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
_ZONE_HOURS |= {
    "akst": -9,
    "akdt": -8,
    "hst": -10,
    "awst": 8,
    "hkt": 8,
    "sgt": 8,
    "msk": 3,
    "sast": 2,
    "wib": 7,
}
_ZONE_LIKE = re.compile(r"[a-z]{1,4}t|uhr|h|hrs?|local|wita")
"""Words after a time that --timezone can stand in for. Any other might be a morning or an afternoon."""

_NAME = r"[^\W\d_]{3,9}"
_DATE = (
    rf"(?:{_NAME},? )??(\d{{1,4}}[-/.]\ ?\d\d?[-/.]\ ?\d{{1,4}}\.?"
    rf"|\d{{1,4}}\.?[-/ ]?{_NAME}\.?[-/ ]?\d{{2,4}}"
    rf"|{_NAME}\.?[-/ ]\d\d?,?[-/ ]\d{{4}}|\d{{4}}年\d\d?月\d\d?日|[12]\d{{7}}(?=[t_ ]\d))"
)
_CLOCK = (
    r"\d\d?(?:[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?|\d\d(?:\d\d(?:\.\d+)?)?)?(?: ?[ap](?:\.? ?m)?\.?(?![a-z]))?"
)
_ZONE = r"(?:[a-z]{1,5})?(?:[+-]\d\d?(?::?\d\d)?)?"
_STAMP = re.compile(rf"{_DATE}(?:(?:t|[ _;:,-]+)({_CLOCK}))? ?({_ZONE})(?: utc|\[[\w/]+\])?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(Z|[+-]\d\d:?\d\d)?")
_REWRITES = (
    (r" \(.*\)$", ""),  # JavaScript's name for the zone.
    (r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 "),  # A camera's.
    (r"^([12]\d{7})(\d\d:\d\d)$", r"\1t\2"),  # The German Weather Service's.
    (r"^(\d{4})\. ?(\d\d?)\. ?(\d\d?)\. ", r"\1-\2-\3 "),
    (r"(?:上午|午前|오전) ?([\d:]+)", r"\1 am"),
    (r"(?:下午|午後|오후) ?([\d:]+)", r"\1 pm"),
    (r" (?:vorm\.|a\. m\.)", " am"),
    (r" (?:nachm\.|p\. m\.)", " pm"),
    (
        r"^(?:[a-z]{3}[ _])?([a-z]{3})[ _]+(\d\d?)[ _]([\d:]+(?: [a-z]+| [+-]\d{4})?)[ _](\d{4})$",
        r"\1 \2 \4 \3",
    ),  # C's.
    (r"^(\d\d?:[\d:]+(?: ?[ap]m)?),? (\d[\w./-]+)$", r"\2 \1"),  # The time first.
)
_ORDINAL = re.compile(r"((?:19|20)\d\d)[-:](\d{3})(?:[t :](.*))?")
_FEW_LABELS = 100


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
    found = _parts(cell.strip())
    return bool(found and any(_day(found[1], order) is not None for order in DATE_ORDERS))


def with_century(year: str) -> str:
    """Two digits stand for a year from 1970 to 2069."""
    return ("20" if year < "70" else "19") + year if len(year) == 2 and year.isdigit() else year


def names_zone(stamp: str) -> bool:
    found = _parts(stamp)
    return bool(found and found[3])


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
    """The two quick ways give up at anything unusual, and the last then finds the label at fault."""
    texts = as_texts(labels)
    return (
        _read_iso(texts) or _read_in_halves(texts, order, zone_given) or _read_each(labels, order, zone_given)
    )


def read_by_pattern(labels: Sequence[str], pattern: str) -> WallTimes:
    """With a pattern as for `strptime`. Numbers may have lost their leading zeros."""
    zoned = "%z" in pattern.lower()
    try:
        width = len(datetime.datetime(2000, 10, 10).strftime(pattern))
        padded = [label.zfill(width) if label.isdigit() else label for label in labels]
        times = pd.to_datetime(padded, format=pattern, errors="coerce", utc=True).tz_convert(None)
    except (ValueError, re.error) as error:
        raise BadStampError(
            0, f"cannot be read with --time-format {pattern!r} ({error}). Correct the pattern."
        ) from None
    if times.hasnans:
        raise BadStampError(int(times.isna().argmax()), f"does not fit {pattern!r}. Check --time-format.")
    if not re.search("%[Yycx]", pattern):
        times += pd.Timestamp("1970") - pd.Timestamp("1900")
    if (outside := (times.year < FIRST_YEAR) | (times.year > LAST_YEAR)).any():
        raise BadStampError(
            int(outside.argmax()), f"lies outside {FIRST_YEAR} to {LAST_YEAR}. Check --time-format."
        )
    return WallTimes(
        times.as_unit("ns").to_numpy().view(np.int64), np.full(len(times), 0.0 if zoned else np.nan)
    )


def _parts(label: str) -> re.Match[str] | None:
    """A stamp's date, clock and zone."""
    if len(label) > 90 or not re.search(r"\d\d", label):
        return None
    text = label.lower()
    if found := _STAMP.fullmatch(text):
        return found
    if (ordinal := _ORDINAL.fullmatch(text)) and 1 <= int(ordinal[2]) <= 366:
        date = np.datetime64(f"{ordinal[1]}-01-01") + int(ordinal[2]) - 1
        text = f"{date} {ordinal[3] or '00'}" if str(date).startswith(ordinal[1]) else ""
    for pattern, replacement in _REWRITES if ":" in text else ():
        text = re.sub(pattern, replacement, text)
    return _STAMP.fullmatch(text)


def _read_each(labels: Sequence[str], order: str | None, zone_given: bool) -> WallTimes:
    parts = []
    for index, label in enumerate(labels):
        found = _parts(label)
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
        if zone and offset is None and not (zone_given and _ZONE_LIKE.fullmatch(zone)):
            if zone.isalpha() and not _ZONE_LIKE.fullmatch(zone):
                raise BadStampError(
                    zones.index(zone), "ends in a word that is not known. Describe it with --time-format."
                )
            raise BadStampError(
                zones.index(zone), "names a zone that is unknown or ambiguous. Give --timezone."
            )
    days, chosen = _read_dates(dates, order, has_clock=len(since_midnight) > 1)
    wall = np.array([days[date] for date in dates], np.int64) * DAY
    wall += np.array([since_midnight[clock] for clock in clocks], np.int64)
    return WallTimes(wall, np.array([offsets[zone] for zone in zones], np.float64), chosen)


def _read_iso(texts: Texts) -> WallTimes | None:
    found = _ISO.fullmatch(texts[0].as_py())
    if not found:
        return None
    try:
        # Arrow insists that all stamps name a zone, or none.
        clock = texts.cast(pa.timestamp("ns", "UTC" if found[1] else None)).to_numpy()
    except pa.ArrowInvalid:
        return None
    if clock.min() < np.datetime64(f"{FIRST_YEAR}") or clock.max() > np.datetime64(f"{LAST_YEAR}"):
        return None
    return WallTimes(clock.view(np.int64), np.full(len(clock), 0.0 if found[1] else np.nan))


def _read_in_halves(texts: Texts, order: str | None, zone_given: bool) -> WallTimes | None:
    """A year of minutes has only 365 dates and 1,440 times of day, so each of those is read once."""
    first = texts[0].as_py()
    found = _STAMP.fullmatch(first.lower()) if len(texts) > _FEW_LABELS and len(first) < 90 else None
    if not found or not found[2] or (separator := first[found.end(1)]) in first[: found.end(1)]:
        return None
    halves = pc.split_pattern(texts, separator, max_splits=1).flatten()
    if len(halves) != 2 * len(texts):
        return None
    (day, dates), (hour, clocks) = (encode(halves[side::2]) for side in (0, 1))
    dates, clocks = dates.to_pylist(), clocks.to_pylist()
    probes = [date + separator + clocks[0] for date in dates] + [
        dates[0] + separator + clock for clock in clocks
    ]
    with suppress(BadStampError):
        wall = _read_each(probes, order, zone_given)
        hour = len(dates) + hour
        return WallTimes(wall.clock[day] + (wall.clock - wall.clock[0])[hour], wall.offsets[hour], wall.order)
    return None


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
        month_number = int(month) if month.isdigit() else _MONTHS[month[:3]]
        found = datetime.date(int(with_century(year)), month_number, int(day))
    except (ValueError, KeyError):
        return None
    return (found - datetime.date(1970, 1, 1)).days if FIRST_YEAR <= found.year <= LAST_YEAR else None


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
