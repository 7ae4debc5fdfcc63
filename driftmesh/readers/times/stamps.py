"""A column of time stamps, in any form, to UTC."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from driftmesh.readers.options import DATE_ORDERS, ReadOptions
from driftmesh.readers.times.calendar import SECOND, BadStampError, WallTimes, read_calendar, zone_offset
from driftmesh.readers.times.counts import Form, are_counts, read_counts
from driftmesh.readers.times.zones import find_clock_change, find_zone, to_utc
from nodeagent.arrays import Array

TAKEN_AS_UTC = "Times name no zone and were taken as UTC. If they are local, give --timezone."


@dataclass(frozen=True)
class Stamps:
    times: Array
    """datetime64[ns], UTC."""
    form: Form
    """How they were written. `seconds` are elapsed time, dated from 1970-01-01."""
    zone: str | None
    """Where the zone came from, in words. None if nothing named one, and UTC was assumed."""
    notes: tuple[str, ...] = ()


def read_stamps(
    labels: Sequence[str], codes: Array, unit: str, groups: Array | None, options: ReadOptions
) -> Stamps:
    """Read distinct labels and spread them over the rows. `unit` is the header's unit or zone, if any."""
    zone = find_zone(options.timezone) if options.timezone else None
    notes = []
    if are_counts(labels):
        clock, form, note = read_counts(labels, unit)
        notes += [note] if note else []
        if form != "calendar":
            return Stamps(clock[codes].view("datetime64[ns]"), form, f"none needed ({form})", tuple(notes))
        wall = WallTimes(clock, np.full(len(clock), np.nan))
    else:
        wall = read_calendar(labels, options.date_order, zone is not None)
        notes += [f"Dates were read {DATE_ORDERS[wall.order]}."] if wall.order else []
    zoneless = np.isnan(wall.offsets)
    times = (wall.clock - np.nan_to_num(wall.offsets).astype(np.int64) * SECOND)[codes]
    source: str | None = "given by the stamps"
    # A header that says UTC outranks --timezone, which may be meant for another file.
    if (
        zoneless.any()
        and zone_offset(unit) is not None
        and (zone is None or unit[:3].upper() in ("UTC", "GMT"))
    ):
        zone = find_zone(unit)
    if zoneless.any() and zone is not None:
        rows = zoneless[codes]
        local = np.where(zoneless, wall.clock, wall.clock[zoneless][0])
        times[rows], assumed = to_utc(local, codes[rows], zone, None if groups is None else groups[rows])
        source = str(zone)
        notes += ["The hour that comes twice as the clocks go back is in the record only once."] * assumed
    elif zoneless.any():
        _refuse_if_not_utc(wall, codes)
        source = None
        notes.append(TAKEN_AS_UTC)
    return Stamps(times.view("datetime64[ns]"), "calendar", source, tuple(notes))


def _refuse_if_not_utc(wall: WallTimes, codes: Array) -> None:
    zoneless = np.isnan(wall.offsets)
    if not zoneless.all():
        raise BadStampError(int(zoneless.argmax()), "names no zone, while other stamps do. Give --timezone.")
    change = find_clock_change(wall.clock, codes)
    if change is not None:
        raise BadStampError(
            change,
            "is at a clock change: the record skips or repeats an hour there, so its times look local. "
            "Give --timezone, such as Europe/Berlin, or --timezone UTC if they are not.",
        )
