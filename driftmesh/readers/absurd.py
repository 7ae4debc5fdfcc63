"""A last guard against a misread: what cannot be so is pointed out, with its likely cause."""

import numpy as np

from driftmesh.readers.message_text import instant, listed
from driftmesh.readers.units import read_unit
from nodeagent.arrays import Array, Floats

_SEA_CELSIUS = (-3.0, 40.0)
_HEAVIEST_RAIN = 40.0
"""Millimetres in a minute, above any on record. Records grow about as the root of the duration."""
_CLOCK_SLACK = np.timedelta64(1, "D")
_FASTEST_VEHICLE, _WORST_FIX = 30.0, 500.0  # In m/s, and in metres.


def in_the_future(times: Array | None) -> list[str]:
    if times is None or not len(times) or times.max() <= np.datetime64("now") + _CLOCK_SLACK:
        return []
    return [
        f"The record runs to {instant(times.max())}, which is in the future. Unless it is a forecast, "
        "a clock was wrong or the times were misread: see --date-order and --time-format."
    ]


def impossible_sea(temperatures: Floats, units: str | None) -> list[str]:
    """A few spikes are the screening's to find. This is about a twentieth of the values or more."""
    known = temperatures[np.isfinite(temperatures)]
    unit = read_unit(units or "degC")
    if not len(known) or unit.quantity != "temperature":
        return []
    ends = np.quantile(unit.convert(known, read_unit("degC")), [0.95, 0.05])
    return [
        f"No sea is at {end:.4g} °C. The values may be in kelvins or Fahrenheit, be another quantity "
        "(see --variable), or hold a code for a missing value (see --missing)."
        for end in ends
        if not _SEA_CELSIUS[0] <= end <= _SEA_CELSIUS[1]
    ][:1]


def impossible_rain(values: Floats, units: str | None, step_seconds: float) -> list[str]:
    unit = read_unit(units)
    if not unit.suggests_rain or not unit.converts_to(read_unit("mm")):
        return []
    most = np.fmax.reduce(values, axis=None, keepdims=True)
    if not unit.convert(most, read_unit("mm"), step_seconds).item() > _HEAVIEST_RAIN * np.sqrt(
        step_seconds / 60
    ):
        return []
    return [
        f"No rain is as heavy as {most.item():.4g} {units} in one step. It may be a code for a missing value "
        "(see --missing), a running total (see --readings-are), or in another unit."
    ]


def in_two_places(names: Array, vehicle: Array, times: Array, points: Floats) -> list[str]:
    """Of a fleet's samples in order of time. Several vehicles under one name make it leap to and fro."""
    rows = np.flatnonzero(np.isfinite(points[:, 0]))
    rows = rows[np.argsort(vehicle[rows], kind="stable")]
    metres, seconds = (
        np.hypot(*np.diff(points[rows, :2], axis=0).T),
        np.diff(times[rows]) / np.timedelta64(1, "s"),
    )
    leaps = (np.diff(vehicle[rows]) == 0) & (metres > _WORST_FIX + _FASTEST_VEHICLE * seconds)
    counts = np.bincount(vehicle[rows[1:]], leaps, len(names))
    leaping = np.flatnonzero(counts > 2 + np.bincount(vehicle[rows], minlength=len(names)) / 10)
    return [
        f"{listed(names[leaping])} leaps between places that no vehicle could reach in the time. "
        "If these are several vehicles, head the column of their names 'vehicle'."
    ] * bool(len(leaping))
