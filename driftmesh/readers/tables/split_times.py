"""Times spread over several columns: date and time, or year, month, day and hour."""

import re

import numpy as np
import pandas as pd

from driftmesh.readers.tables.cells import Cells, Coded
from driftmesh.readers.tables.columns import CALENDAR, DATE, TIME
from driftmesh.readers.times.calendar import looks_like_date
from driftmesh.readers.times.counts import spreadsheet_date

_LONGEST_CLOCK_NUMBER = len("235959")


def join_time_columns(cells: Cells) -> tuple[Coded, int] | None:
    """Whole stamps and the column to blame for a bad one, or None if the time column is whole already."""
    found = cells.header.found
    parts = {column: cells.coded[place] for column, place in found.items() if column.kind == "time"}
    if DATE in parts:
        date = parts[DATE]
        place = found[DATE]
    elif CALENDAR[0] in parts:
        date = _join([parts[column] for column in CALENDAR[:3]], "-")
        place = found[CALENDAR[0]]
    else:
        return None
    if TIME in parts:
        clock = parts[TIME]
        first = clock.labels[0]
        if looks_like_date(first) or (":" not in first and len(first) > _LONGEST_CLOCK_NUMBER):
            return None
        place = found[TIME]
    elif CALENDAR[3] in parts:
        fields = [parts[column] for column in CALENDAR[3:] if column in parts]
        clock = _join([Coded([label.zfill(2) for label in one.labels], one.codes) for one in fields], ":")
    else:
        return date, place
    # A spreadsheet's date cell carries a midnight of its own.
    days = [spreadsheet_date(re.split("[T ]00:00:00", label)[0]) for label in date.labels]
    return _join([Coded(days, date.codes), Coded(_padded(clock.labels), clock.codes)], " "), place


def _padded(clocks: list[str]) -> list[str]:
    """Where a time of day is one number, 5 among numbers up to 2355 is 00:05. An empty one is no midnight."""
    if not all(clock.isdigit() for clock in clocks):
        return [clock or "?" for clock in clocks]
    longest = max(map(len, clocks))
    width = 4 if longest <= 2 and max(map(int, clocks)) > 24 else longest + longest % 2
    return [clock.zfill(width) for clock in clocks]


def _join(parts: list[Coded], separator: str) -> Coded:
    whole = parts[0]
    for part in parts[1:]:
        size = len(part.labels)
        codes, pairs = pd.factorize(whole.codes.astype(np.int64) * size + part.codes)
        labels = [
            whole.labels[pair // size] + separator + part.labels[pair % size] for pair in pairs.tolist()
        ]
        whole = Coded(labels, codes)
    return whole
