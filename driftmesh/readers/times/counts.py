"""Times written as one number: Unix times, plain seconds, 202406011200, or a count of days."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from driftmesh.readers.labels import as_bytes, as_texts
from driftmesh.readers.message_text import quoted
from driftmesh.readers.times.calendar import (
    DAY,
    FIRST_YEAR,
    HOUR,
    LAST_YEAR,
    SECOND,
    BadStampError,
    zone_offset,
)
from nodeagent.arrays import Array, Floats, Ints

Form = Literal["calendar", "unix", "seconds"]

FRACTIONAL_DATE = "day as %Y%m%d.%f"
"""CDO's unit, in which 20240617.5 is noon."""

_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,2})?")
_UNITS = {
    name: size
    for size, names in (
        (1, "ns nanosecond"),
        (10**3, "us µs microsecond"),
        (10**6, "ms msec millisecond"),
        (SECOND, "s sec second"),
        (60 * SECOND, "min minute"),
        (HOUR, "h hr hour"),
        (DAY, "d day"),
    )
    for name in names.split()
}
_EARLIEST_UNIX = 10**8 * SECOND
"""1973. Smaller counts run from the start of an experiment."""
_LATEST = 7 * 10**18
_SPREADSHEET_1970 = 25569
_DAY_COUNTS = (
    ("a spreadsheet's day numbers", _SPREADSHEET_1970, 30_000, 50_000),
    ("modified Julian dates", 40587, 50_000, 70_000),
    ("MATLAB's day numbers", 719529, 724_000, 750_000),
    ("Julian dates", 2440587.5, 2_445_000, 2_471_000),
)
"""Each with its number for 1970-01-01, and the range in which it is recognised."""
_OTHER_LAYOUTS = (
    "%H%M",
    "%H%M%S",
    "%y%m%d%H",
    "%y%m%d%H%M",
    "%y%m%d%H%M%S",
    "%Y%j%H%M",
    "%Y%j%H%M%S",
    "%d%m%Y%H%M",
)
_SAMPLED = 500


def are_counts(labels: Sequence[str]) -> bool:
    sample = labels[:9]
    return 2 * sum(bool(_NUMBER.fullmatch(_ungrouped(label))) for label in sample) > len(sample)


def unit_length(unit: str) -> int | None:
    """Nanoseconds, if the word is a unit of time."""
    return _UNITS.get(unit.lower(), _UNITS.get(unit.lower().removesuffix("s")))


def read_counts(labels: Sequence[str], unit: str) -> tuple[Ints, Form, str | None]:
    """Nanoseconds since 1970, their form, and what was assumed. `calendar` times are wall times."""
    labels, rough, whole = _numbers(labels)
    scale = unit_length(unit)
    if " since " in unit:
        return (
            decode_cf(rough if whole is None else whole, unit).astype("datetime64[ns]").view(np.int64),
            "unix",
            None,
        )
    if unit == FRACTIONAL_DATE:
        days = _calendar_numbers(rough.astype(np.int64), 8)
        if (days < -_LATEST).any():
            raise BadStampError(int(days.argmin()), f"is not a {FRACTIONAL_DATE}. Correct it.")
        return days + np.round(rough % 1 * 86400).astype(np.int64) * SECOND, "unix", None
    if scale is None and (dated := _read_dates(labels, rough, whole, unit)) is not None:
        return dated[0], "calendar", dated[1]
    typical = float(np.median(np.abs(rough)))
    if scale is None:
        scale = next((size for size in (SECOND, 10**6, 10**3) if typical * size < 1000 * _EARLIEST_UNIX), 1)
    if np.abs(rough).max() * scale > _LATEST:
        raise BadStampError(int(np.abs(rough).argmax()), "is too large for a Unix time. Correct it.")
    times = whole * scale if whole is not None else _exactly(labels, scale)
    if typical * scale >= _EARLIEST_UNIX:
        return times, "unix", None
    what = unit if unit_length(unit) else "seconds"
    return times, "seconds", f"Times were read as elapsed time ({what}), and are dated from 1970-01-01."


def decode_cf(counts: Array, units: str, calendar: str = "standard") -> Array:
    """Counts such as `hours since 2024-01-01` as datetime64 in UTC."""
    encoded = xr.Dataset(
        {"stamps": ("step", counts, {"units": _with_plain_offset(units), "calendar": calendar})}
    )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times: Array = xr.decode_cf(encoded)["stamps"].to_numpy()
            if times.dtype.kind != "M":  # A model's calendar; its dates are taken as they are written.
                times = np.array([time.isoformat() for time in times], "datetime64[us]")
    except (ValueError, OverflowError, TypeError, AttributeError):
        raise BadStampError(
            0,
            f"is no real date in {quoted(units)} on the {calendar} calendar. "
            "Store times as seconds since 1970-01-01.",
        ) from None
    outside = (times < np.datetime64(f"{FIRST_YEAR}")) | (times > np.datetime64(f"{LAST_YEAR}"))
    if outside.any():
        raise BadStampError(
            int(outside.argmax()), f"lies outside {FIRST_YEAR} to {LAST_YEAR}. Check its units."
        )
    if counts.dtype.kind != "f":
        return times
    # Fractions of a day or an hour miss the instant they stand for by a rounding error.
    rounded: Array = pd.DatetimeIndex(times).round("us" if "second" in units.lower() else "ms").to_numpy()
    return rounded


def spreadsheet_date(label: str) -> str:
    """A date cell that has lost its format, such as 45364, as a date again; anything else as it is."""
    is_day = len(label) == 5 and label.isdecimal() and int(label) >= _SPREADSHEET_1970
    return str(np.datetime64(int(label) - _SPREADSHEET_1970, "D")) if is_day else label


def _with_plain_offset(units: str) -> str:
    """Libraries silently drop a zone written as `CET` or `-6:00`, but not one such as `-06:00`."""
    found = re.fullmatch(r"(.*\d:\d\d(?:\.\d*)?) ?((?:[A-Za-z]+ ?)?(?:[+-]\d\d?(?::?\d\d)?)?)", units.strip())
    offset = zone_offset(found[2]) if found else None
    if found is None or offset is None:
        return units
    return f"{found[1]}{'-' if offset < 0 else '+'}{abs(offset) // 3600:02}:{abs(offset) // 60 % 60:02}"


def _numbers(labels: Sequence[str]) -> tuple[Sequence[str], Floats, Ints | None]:
    """The labels as plain numbers, their rough values, and their exact ones if all are whole."""
    texts = as_texts(labels)
    content = as_bytes(texts)[0]
    if ((content >= ord(".")) & (content <= ord("9"))).all():
        try:
            if (content == ord(".")).any():
                return labels, texts.cast(pa.float64()).to_numpy(), None
            whole = texts.cast(pa.int64()).to_numpy()
            return labels, whole.astype(np.float64), whole
        except pa.ArrowInvalid:
            pass
    plain = list(labels) if _NUMBER.fullmatch(labels[0]) else [_ungrouped(label) for label in labels]
    for index, label in enumerate(plain):
        if not _NUMBER.fullmatch(label):
            raise BadStampError(index, "is not a number like the other times. Correct it.")
    plain = [label.replace(",", ".") for label in plain]
    rough = np.array(plain, np.float64)
    are_whole = np.abs(rough).max() < 2**53 and not (rough % 1).any()
    return plain, rough, rough.astype(np.int64) if are_whole else None


def _exactly(labels: Sequence[str], scale: int) -> Ints:
    """In decimals, because a float holds today's Unix time only to a quarter of a microsecond."""
    places = len(str(scale)) - 1
    if scale == 10**places:
        with suppress(pa.ArrowInvalid):  # Raised for digits beyond the nanosecond.
            decimals = as_texts(labels).cast(pa.decimal128(38, places))
            return np.frombuffer(decimals.buffers()[1], "<i8")[: 2 * len(labels) : 2].copy()
    return np.array([round(Decimal(label) * scale) for label in labels], dtype=np.int64)


def _ungrouped(label: str) -> str:
    """A spreadsheet may have shown a Unix time as 1,700,000,000."""
    grouped = re.fullmatch(r"\d{1,3}([,. ])\d{3}(?:\1\d{3})+(?:[.,]\d+)?", label)
    return label.replace(grouped[1], "") if grouped else label


def _read_dates(
    labels: Sequence[str], rough: Floats, whole: Ints | None, unit: str
) -> tuple[Ints, str] | None:
    """Numbers without a unit that are plainly dates. None if plainly counts, and refused if neither."""
    digits = len(str(int(rough[0])))
    if digits in (8, 10, 12, 14) and np.abs(rough).max() < 1e14:
        clock = _calendar_numbers(rough.astype(np.int64), digits)
        if (clock > -_LATEST).all() and not (rough % 1).any():
            return clock, "Times were read as year, month, day and time of day, run together."
        if (clock > -_LATEST).all() and digits == 8:
            raise _either(f"'{FRACTIONAL_DATE}'")
    for name, origin, least, most in _DAY_COUNTS:
        if least <= rough.min() and rough.max() <= most and _step_like_days(rough):
            note = f"Times were read as {name}. If they are seconds, give --time-format seconds."
            return np.round((rough - origin) * 86400).astype(np.int64) * SECOND, note
    if re.search(r"(?i)day|week|month|year|julian|%", unit):
        raise BadStampError(
            0,
            f"is in {quoted(unit)}, which names no start. "
            "Give one, as in --time-format 'days since 2024-01-01'.",
        )
    if whole is not None and (layout := _steadier_layout(np.unique(whole[:_SAMPLED]))):
        raise _either(layout)
    return None


def _either(layout: str) -> BadStampError:
    return BadStampError(
        0,
        f"could be a count, or a date or time run together. "
        f"Give --time-format {layout}, or --time-format seconds.",
    )


def _calendar_numbers(numbers: Ints, digits: int) -> Ints:
    """Numbers such as 202406171200 as nanoseconds, or as the least integer where one is no date."""
    padded = numbers * 10 ** (14 - digits)
    year, month, day, hour, minute, second = (
        padded // 10**10,
        *(padded // 10**at % 100 for at in (8, 6, 4, 2, 0)),
    )
    sound = (
        (year >= 1950)
        & (year < 2100)
        & (month >= 1)
        & (month <= 12)
        & (day >= 1)
        & (minute < 60)
        & (second <= 60)
    )
    months = np.where(sound, 12 * (year - 1970) + month - 1, 0)
    first, after = (
        (months + ahead).astype("datetime64[M]").astype("datetime64[D]").view(np.int64) for ahead in (0, 1)
    )
    seconds = 3600 * hour + 60 * minute + second
    sound &= (day <= after - first) & (seconds <= 86400)
    return np.where(sound, (first + day - 1) * DAY + seconds * SECOND, np.iinfo(np.int64).min)


def _steadier_layout(counts: Ints) -> str | None:
    """A layout under which the numbers come at a steady step, while as counts they jump, as 1155, 1200 do."""
    gaps = np.diff(counts)
    if len(gaps) < 3 or counts[0] < 0 or (gaps == gaps[0]).all():
        return None
    for layout in _OTHER_LAYOUTS:
        width = len(pd.Timestamp("2000-10-10").strftime(layout))
        if width - (3 if layout.startswith("%H") else 1) <= len(str(counts[-1])) <= width:
            times = pd.to_datetime([f"{count:0{width}}" for count in counts], format=layout, errors="coerce")
            # pandas lets a field be one digit short, so the layout fits only if it gives the digits back.
            if not times.hasnans and (times.strftime(layout).astype(np.int64) == counts).all():
                steps = np.diff(times.to_numpy())
                if np.mean(steps == steps.min()) > max(0.8, np.mean(gaps == gaps.min())):
                    return layout
    return None


def _step_like_days(counts: Floats) -> bool:
    """At most an hour apart and on whole seconds, if they are days: too much chance for elapsed time."""
    if len(counts) < 3:
        return False
    seconds = counts * 86400
    return bool(
        np.median(np.diff(np.sort(seconds))) < 3601 and np.abs(seconds - np.round(seconds)).max() < 0.45
    )
