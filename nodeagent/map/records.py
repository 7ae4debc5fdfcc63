"""A record: a stretch of one vehicle's samples as a place, a time and up to 16 means down the water.

Records never change. `origin`, `boot` and `sequence` name one for good, and its checksum travels with it.
"""

from typing import Any
from zlib import crc32

import numpy as np

from nodeagent.arrays import Array, Floats, Ints, Mask

RECORDS_PER_DIVE = 2
BINS = 16
EMPTY = -(2**15)
"""The code of a bin without samples."""
_FULL_SCALE = 2**16 - 1
_LARGEST_EXPONENT = 100

COLUMNS: dict[str, Any] = {
    "origin": "<u2",
    "boot": "<u4",
    "sequence": "<u2",
    "time": "<f8",
    "place": ("<u2", (4,)),  # x, y, top and bottom in the unit cube
    "exponent": "i1",
    "codes": ("<i2", (BINS,)),  # a bin's mean is its code times 2 ** exponent
    "checksum": "<u2",
}
RECORD = np.dtype([(name, np.dtype(code)) for name, code in COLUMNS.items()])


def bin_counts(records: Array) -> Ints:
    """Bins are even over the levels that were sampled, and as many as keep them near the usual thickness."""
    top, bottom = places(records)[:, 2:].T
    return np.asarray(np.ceil((bottom - top) * BINS).clip(1, BINS), np.int64)


def summarise_dive(time: Floats, points: Floats, values: Floats, seconds: float) -> Array:
    """Records of equal numbers of samples, each about `seconds` long."""
    count = np.clip(round(np.ptp(time) / seconds), 1, len(time))
    parts = np.array_split(np.arange(len(time)), count)
    return np.concatenate([summarise(time[part], points[part], values[part]) for part in parts])


def summarise(time: Floats, points: Floats, values: Floats) -> Array:
    """One record, as yet unnamed, from samples at points in the unit cube."""
    record = np.zeros(1, RECORD)
    level = points[:, 2]
    record["time"] = time.mean()
    set_place(record, points[:, :2].mean(axis=0), level)
    top, bottom = places(record)[0, 2:]
    edges = np.linspace(top, bottom, bin_counts(record)[0] + 1)
    bins = np.searchsorted(edges[1:-1], level)
    filled = np.unique(bins)
    centre, mean = (
        np.bincount(bins, column)[filled] / np.bincount(bins)[filled] for column in (level, values)
    )
    if len(filled) > 1:
        # A few samples sit off their bin's middle, which in a thermocline matters more than their noise.
        middle = (edges[filled] + edges[filled + 1]) / 2
        mean = mean + np.gradient(mean, middle) * (middle - centre)
    set_codes(record, filled, mean)
    return record


def set_place(record: Array, xy: Floats, levels: Floats) -> None:
    record["place"] = np.rint(np.clip([*xy, levels.min(), levels.max()], 0, 1) * _FULL_SCALE)


def set_codes(record: Array, bins: Ints, values: Floats) -> None:
    exponent = np.clip(np.frexp(abs(values).max())[1] - 15, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    record["exponent"], record["codes"] = exponent, EMPTY
    record["codes"][0, bins] = np.rint(values / 2.0**exponent).clip(EMPTY + 1, -EMPTY - 1)


def places(records: Array) -> Floats:
    return np.asarray(records["place"] / _FULL_SCALE)


def profiles(records: Array) -> tuple[Floats, Floats, Floats]:
    """The upper edge, lower edge and mean of each (record, bin). A bin without samples has the mean NaN."""
    (top, bottom), counts = places(records)[:, 2:].T[..., None], bin_counts(records)[:, None]
    edges = top + (bottom - top) * np.arange(BINS + 1) / counts
    filled = (records["codes"] != EMPTY) & (np.arange(BINS) < counts)
    means = records["codes"] * 2.0 ** records["exponent"][:, None].astype(np.float64)
    return edges[:, :-1], edges[:, 1:], np.where(filled, means, np.nan)


def sign(record: Array, origin: int, boot: int, sequence: int) -> None:
    record["origin"], record["boot"], record["sequence"] = origin, boot, sequence
    record["checksum"] = checksums(record)


def checksums(records: Array) -> Array:
    return np.array([crc32(record.tobytes()[:-2]) & 0xFFFF for record in records], np.uint16)


def sound(records: Array) -> Mask:
    """Which records are as their vehicle made them."""
    ordered = records["place"][:, 2] <= records["place"][:, 3]
    in_range = abs(records["exponent"].astype(np.int64)) <= _LARGEST_EXPONENT
    return np.asarray((checksums(records) == records["checksum"]) & ordered & in_range)
