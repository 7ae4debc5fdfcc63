"""Times written as one number: Unix times, plain seconds, 202406011200, or a spreadsheet's days."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Literal

import numpy as np

from driftmesh.readers.times.calendar import DAY, HOUR, SECOND, BadStampError, read_calendar
from nodeagent.arrays import Floats, Ints

Form = Literal["calendar", "unix", "seconds"]

_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,2})?")
_COMPACT = re.compile(r"(?:19[5-9]|20[0-9])\d[01]\d[0-3]\d(?:\d\d){0,3}")
_UNITS = {"ns": 1, "us": 10**3, "µs": 10**3, "ms": 10**6, "min": 60 * SECOND, "minutes": 60 * SECOND}
_UNITS |= {"s": SECOND, "sec": SECOND, "seconds": SECOND, "h": HOUR, "hours": HOUR, "d": DAY, "days": DAY}
_EARLIEST_UNIX = 10**8 * SECOND
"""1973. Smaller counts run from the start of an experiment."""
_LATEST = 7 * 10**18
_SPREADSHEET_1970 = 25569


def are_counts(labels: Sequence[str]) -> bool:
    sample = labels[:9]
    return 2 * sum(bool(_NUMBER.fullmatch(_ungrouped(label))) for label in sample) > len(sample)


def read_counts(labels: Sequence[str], unit: str) -> tuple[Ints, Form, str | None]:
    """Nanoseconds since 1970, their form, and what was assumed. `calendar` times are wall times."""
    labels = labels if _NUMBER.fullmatch(labels[0]) else [_ungrouped(label) for label in labels]
    for index, label in enumerate(labels):
        if not _NUMBER.fullmatch(label):
            raise BadStampError(index, "is not a number like the other times. Correct it.")
    scale = _UNITS.get(unit.lower())
    if scale is None and (compact := _read_compact(labels)) is not None:
        return compact, "calendar", "Times were read as year, month, day and time of day, run together."
    # Decimal, because a float holds today's Unix time only to a quarter of a microsecond.
    counts = [Decimal(label.replace(",", ".")) for label in labels]
    rough = np.array(counts, dtype=np.float64)
    if scale is None and _are_spreadsheet_days(rough):
        seconds = np.round((rough - _SPREADSHEET_1970) * 86400).astype(np.int64)
        note = (
            "Times were read as a spreadsheet's day numbers. If they are seconds, head the column 'time (s)'."
        )
        return seconds * SECOND, "calendar", note
    typical = float(np.median(np.abs(rough)))
    if scale is None:
        scale = next((size for size in (SECOND, 10**6, 10**3) if typical * size < 1000 * _EARLIEST_UNIX), 1)
    if np.abs(rough).max() * scale > _LATEST:
        raise BadStampError(int(np.abs(rough).argmax()), "is too large for a Unix time. Correct it.")
    times = np.array([round(count * scale) for count in counts], dtype=np.int64)
    if typical * scale >= _EARLIEST_UNIX:
        return times, "unix", None
    what = unit if unit.lower() in _UNITS else "seconds"
    return times, "seconds", f"Times were read as elapsed time ({what}), and are dated from 1970-01-01."


def spreadsheet_date(label: str) -> str:
    """A date cell that has lost its format, such as 45364, as a date again; anything else as it is."""
    is_day = len(label) == 5 and label.isdecimal() and int(label) >= _SPREADSHEET_1970
    return str(np.datetime64(int(label) - _SPREADSHEET_1970, "D")) if is_day else label


def _ungrouped(label: str) -> str:
    """A spreadsheet may have shown a Unix time as 1,700,000,000."""
    grouped = re.fullmatch(r"\d{1,3}([,. ])\d{3}(?:\1\d{3})+(?:[.,]\d+)?", label)
    return label.replace(grouped[1], "") if grouped else label


def _read_compact(labels: Sequence[str]) -> Ints | None:
    if len(set(map(len, labels))) > 1 or not all(map(_COMPACT.fullmatch, labels)):
        return None
    try:
        return read_calendar([f"{label[:8]}t{label[8:] or '00'}" for label in labels], "ymd", False).clock
    except BadStampError:
        return None


def _are_spreadsheet_days(counts: Floats) -> bool:
    """Days of 1982 to 2064, at most an hour apart and on whole seconds: too much chance for elapsed time."""
    if len(counts) < 3 or counts.min() < 30_000 or counts.max() > 60_000:
        return False
    seconds = counts * 86400
    return bool(
        np.median(np.diff(np.sort(seconds))) < 3601 and np.abs(seconds - np.round(seconds)).max() < 0.45
    )
