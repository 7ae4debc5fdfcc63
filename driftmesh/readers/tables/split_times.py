"""Times spread over several columns: date and time, or year, month, day and hour, and perhaps a zone."""

import re

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from driftmesh.readers.labels import Labels, as_texts
from driftmesh.readers.tables.cells import Cells, Coded
from driftmesh.readers.tables.columns import CALENDAR, DATE, DAY_OF_YEAR, HALF_OF_DAY, TIME, ZONE
from driftmesh.readers.tables.time_columns import zone_in_heading
from driftmesh.readers.times.calendar import looks_like_date, names_zone, with_century
from driftmesh.readers.times.counts import spreadsheet_date

_LONGEST_CLOCK_NUMBER = len("235959")


def whole_stamps(cells: Cells) -> tuple[Coded, int]:
    """Each row's stamp in one piece, and the column to blame for a bad one."""
    found = cells.header.found
    stamps, place = _date_and_clock(cells) or (cells.coded[found[TIME]], found[TIME])
    if HALF_OF_DAY in found:
        stamps = _join([stamps, cells.coded[found[HALF_OF_DAY]]], " ")
    first = stamps.labels[0]
    zones = _zones(cells)
    if zones and not region_zones(cells) and looks_like_date(first) and not names_zone(first):
        stamps = _join([stamps, Coded([_as_offset(zone) for zone in zones.labels], zones.codes)], " ")
    return stamps, place


def region_zones(cells: Cells) -> list[str]:
    """The zones such as Europe/Berlin in a column of zones. Their offset depends on the date."""
    zones = _zones(cells)
    return [zone for zone in zones.labels if "/" in zone and len(zone) > 3] if zones else []


def _zones(cells: Cells) -> Coded | None:
    """Beside times whose heading names their zone, a column of zones is only about the stations."""
    found, headings = cells.header.found, cells.header.names
    is_named = TIME in found and zone_in_heading(headings[found[TIME]])
    return cells.coded[found[ZONE]] if ZONE in found and not is_named else None


def _date_and_clock(cells: Cells) -> tuple[Coded, int] | None:
    """None if the time column is whole already."""
    found = cells.header.found
    parts = {column: cells.coded[place] for column, place in found.items() if column.kind == "time"}
    if DATE in parts:
        date = parts[DATE]
        place = found[DATE]
    elif CALENDAR[0] in parts:
        # Only with its century does the year keep its place once the parts are joined.
        years = parts[CALENDAR[0]]
        parts[CALENDAR[0]] = Coded([with_century(year) for year in years.labels], years.codes)
        if CALENDAR[1] in parts and CALENDAR[2] in parts:
            date = _join([parts[column] for column in CALENDAR[:3]], "-")
        else:
            date = _join([parts[CALENDAR[0]], _zero_filled(parts[DAY_OF_YEAR], 3)], "-")
        place = found[CALENDAR[0]]
    else:
        return None
    if TIME in parts:
        clock = parts[TIME]
        first = clock.labels[0]
        if looks_like_date(first) or (
            ":" not in first and len(first.partition(" ")[0]) > _LONGEST_CLOCK_NUMBER
        ):
            return None
        place = found[TIME]
    elif CALENDAR[3] in parts:
        clock = _join([_zero_filled(parts[column], 2) for column in CALENDAR[3:] if column in parts], ":")
    else:
        return date, place
    # A spreadsheet's date cell carries a midnight of its own.
    days = [spreadsheet_date(re.split("[T ]00:00:00", label)[0]) for label in date.labels]
    return _join([Coded(days, date.codes), Coded(_padded(list(clock.labels)), clock.codes)], " "), place


def _zero_filled(part: Coded, width: int) -> Coded:
    return Coded([label.zfill(width) for label in part.labels], part.codes)


def _as_offset(zone: str) -> str:
    """A number of hours, such as -5 or 5.5, as an offset. Any other zone as it is."""
    if not re.fullmatch(r"[+-]?\d\d?(\.\d+)?", zone):
        return zone
    minutes = round(abs(float(zone)) * 60)
    return f"{'-' if zone[0] == '-' else '+'}{minutes // 60:02}:{minutes % 60:02}"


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
        left, right = as_texts(whole.labels).take(pairs // size), as_texts(part.labels).take(pairs % size)
        whole = Coded(Labels(pc.binary_join_element_wise(left, right, separator)), codes)
    return whole
