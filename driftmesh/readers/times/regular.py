"""Putting unsorted, repeated, jittered and unequally spaced readings on one regular step."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from driftmesh.readers import limits
from driftmesh.readers.message_text import counted, duration, instant, listed
from driftmesh.readers.series import Series
from driftmesh.readers.times.calendar import SECOND
from nodeagent.arrays import Array, Floats, Ints, Mask
from nodeagent.errors import InputError

_ROUND_SECONDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)
_ROUND_MINUTES = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 360, 720, 1440)
_ROUND_STEPS = np.round(np.array([*_ROUND_SECONDS, *(60 * one for one in _ROUND_MINUTES)]) * SECOND)
JITTER = 0.15
"""Stamps that scatter around the steps may be late by this share of a step, and still count for it."""
_LOGGING_DELAY = 0.02
"""A steady offset of up to this share of the step is the time that a logger takes to write its stamp."""
OTHER_STEP = 1.4
"""Steps that differ by more than this factor are different settings, not drifting clocks."""
_EMPTIEST = 0.01
_FEW_STEPS = 100_000


@dataclass(frozen=True)
class Regular:
    ids: tuple[str, ...]
    times: Ints
    step: int
    """Nanoseconds."""
    values: Floats
    """(time, station)."""
    xy: Floats | None
    """(time, station, 2), NaN where a station reported no position."""
    notes: tuple[str, ...]
    ages: Floats | None = None
    """(time, station): seconds by which a reading is older than its step. None if all are on time."""


class _Tidier:
    """Sorts and merges rows, and keeps count for the notes."""

    def __init__(self) -> None:
        self.unsorted = False
        self.repeats = 0
        self.conflicts = 0

    def tidy(self, times: Ints, values: Floats) -> tuple[Ints, Floats]:
        if (np.diff(times) < 0).any():
            self.unsorted = True
            order = np.argsort(times, kind="stable")
            times, values = times[order], values[order]
        starts = np.flatnonzero(np.diff(times, prepend=times[0] - 1))
        if len(starts) == len(times):
            return times, values
        self.repeats += len(times) - len(starts)
        merged, spread = _mean_of_runs(values, starts)
        self.conflicts += int(spread.sum())
        return times[starts], merged

    @property
    def notes(self) -> list[str]:
        differing = (
            f" Where their values differ ({self.conflicts:,}), the mean was taken." if self.conflicts else ""
        )
        merged = (
            [f"Merged {counted(self.repeats, 'repeated time stamp')}.{differing}"] if self.repeats else []
        )
        return ["Rows were sorted by time."] * self.unsorted + merged


def on_common_step(name: str, series: Sequence[Series], step_seconds: float | None, amounts: bool) -> Regular:
    """`amounts` per interval are rescaled to the common step; rates and levels are not."""
    given = None if step_seconds is None else round(step_seconds * SECOND)
    series = _side_by_side(series)
    if all(one.ids == series[0].ids and one.xy is None for one in series):
        tidier = _Tidier()
        times, values = tidier.tidy(
            _joined([one.times for one in series]), _joined([one.values for one in series])
        )
        gaps = np.diff(times)
        if len(gaps) and given in (None, gaps.min()) and _lattice_share(gaps) > 0.5:
            return _kept(name, series[0].ids, times, values, tidier.notes)
    return _resampled(name, series, given, amounts)


def _side_by_side(series: Sequence[Series]) -> Sequence[Series]:
    """Stations that share all their stamps, as one table, which is much quicker."""
    ids = tuple(station for one in series for station in one.ids)
    if len(series) < 2 or len(set(ids)) < len(ids) or any(one.xy is not None for one in series):
        return series
    if not all(np.array_equal(one.times, series[0].times) for one in series):
        return series
    if any(np.isnan(one.values).mean() > 0.25 for one in series):  # Its own step may be a longer one.
        return series
    return [Series(ids, series[0].times, np.concatenate([one.values.T for one in series]).T)]


def typical_step(times: Ints) -> int:
    """The interval at which sorted, distinct stamps were meant to come."""
    gaps = np.diff(times)
    if _lattice_share(gaps) >= 0.25:
        return int(gaps.min())
    middle = int(np.quantile(gaps, 0.5, method="lower"))
    single = gaps[np.abs(gaps - middle) < middle / 2]
    mean = float(single.mean())
    # Rounded stamps, as of 30 a second, favour one gap but drift away from its multiples.
    if np.mean(gaps == middle) > 0.5 and abs(mean - middle) * len(single) < middle / 100:
        return middle
    nearest = float(_ROUND_STEPS[np.abs(_ROUND_STEPS - mean).argmin()])
    doubt = 0.03 * mean + 2 * single.std() / np.sqrt(len(single))
    digits = 3 if single.std() > 0.01 * mean else 9
    return max(1, int(nearest if abs(nearest - mean) <= doubt else float(f"{mean:.{digits}g}")))


def _kept(name: str, ids: tuple[str, ...], times: Ints, values: Floats, notes: list[str]) -> Regular:
    step = int(np.diff(times).min())
    lattice = _lattice(name, int(times[0]), int(times[-1]), step, len(ids), times)
    if len(lattice) > len(times):
        notes.append(f"Left {counted(len(lattice) - len(times), 'absent time step')} empty.")
        spread = np.full((len(lattice), len(ids)), np.nan)
        spread[(times - times[0]) // step] = values
        values = spread
    return Regular(ids, lattice, step, values, None, tuple(notes))


def common_clock(name: str, series: Sequence[Series], given: int | None) -> tuple[int, int]:
    """The step that `on_common_step` would choose, and where in it the stamps fall. In nanoseconds."""
    return _clock(name, series, _by_station(series, _Tidier()), given)[:2]


def _clock(
    name: str, series: Sequence[Series], stations: dict[str, tuple[Ints, Floats]], given: int | None
) -> tuple[int, int, dict[str, int]]:
    own_steps = {
        one: typical_step(heard) for one, rows in stations.items() if len(heard := _heard(*rows)) > 1
    }
    step = given or _common_step(name, list(own_steps.values()), series)
    on_step = [
        _heard(*stations[one]) for one, own in own_steps.items() if 1 / OTHER_STEP < own / step < OTHER_STEP
    ]
    return step, _common_phase(on_step, step), own_steps


def _resampled(name: str, series: Sequence[Series], given: int | None, amounts: bool) -> Regular:
    tidier = _Tidier()
    stations = _by_station(series, tidier)
    step, phase, own_steps = _clock(name, series, stations, given)
    graces = {
        one: _grace(times - phase, min(own_steps.get(one, step), step))
        for one, (times, _) in stations.items()
    }

    def slots(station: str, times: Ints) -> Ints:
        """The first step by which each reading had been taken, so that no answer rests on a later one."""
        return -((phase + graces[station] - times) // step)

    ends = np.array([slots(one, times[[0, -1]]) for one, (times, _) in stations.items()])
    first, last = int(ends.min()), int(ends.max())
    fullest = max((times for times, _ in stations.values()), key=len)
    stamps = np.sort(np.concatenate([fullest, *(times[[0, -1]] for times, _ in stations.values())]))
    lattice = _lattice(name, phase + first * step, phase + last * step, step, len(stations), stamps)
    width = next(iter(stations.values()))[1].shape[1]
    limits.VALUES.check(len(lattice) * len(stations) * width, name)
    table = np.full((len(lattice), len(stations), width), np.nan)
    ages = None
    treated: dict[str, list[str]] = defaultdict(list)
    for column, (station, (times, rows)) in enumerate(stations.items()):
        own = own_steps.get(station, step)
        slot = slots(station, times) - first
        how = _treatment(_heard(times, rows) - phase, own, step, graces[station])
        starts = np.flatnonzero(np.diff(slot, prepend=-1))
        table[slot[starts], column] = _mean_of_runs(rows, starts)[0]
        if how != "averaged" and not graces[station]:
            # Motion is read from the delays between stations, so the nodes are told how old a reading is.
            ages = np.zeros(table.shape[:2]) if ages is None else ages
            ages[slot[starts], column] = _mean_of_runs((lattice[slot] - times) / SECOND, starts)[0]
        if amounts and how in ("averaged", "sparse"):
            table[:, column, 0] *= step / own
        treated[how].append(station)
    notes = [*tidier.notes, *_resampling_notes(treated, step, amounts)]
    xy = table[..., 1:] if width > 1 else None
    return Regular(tuple(stations), lattice, step, table[..., 0], xy, tuple(notes), ages)


def _by_station(series: Sequence[Series], tidier: _Tidier) -> dict[str, tuple[Ints, Floats]]:
    """Each station's stamps in order, and rows of its value and, if it moves, its x and y."""
    pieces: dict[str, list[tuple[Ints, Floats]]] = defaultdict(list)
    for one in series:
        for column, station in enumerate(one.ids):
            rows = one.values[:, column : column + 1]
            if one.xy is not None:
                rows = np.column_stack([rows, np.broadcast_to(one.xy[:, column], (len(rows), 2))])
            pieces[station].append((one.times, rows))
    return {
        station: tidier.tidy(_joined([times for times, _ in parts]), _joined([rows for _, rows in parts]))
        for station, parts in pieces.items()
    }


def _heard(times: Ints, rows: Floats) -> Ints:
    present = ~np.isnan(rows[:, 0])
    return times if present.all() else times[present]


def _common_step(name: str, own_steps: list[int], series: Sequence[Series]) -> int:
    """The shortest step that three quarters of the stations can keep up with."""
    if own_steps:
        return int(np.quantile(own_steps, 0.75, method="inverted_cdf"))
    stamps = np.unique(np.concatenate([one.times for one in series]))
    if len(stamps) < 2:
        raise InputError(f"{name}: all readings are from one instant. Give readings from at least two times.")
    return typical_step(stamps)


def _common_phase(stamps: list[Ints], step: int) -> int:
    """Where in the step most readings fall; on the round clock if they do not agree."""
    if not stamps:
        return 0
    phases = np.concatenate([times[:: 1 + len(times) // 1000] % step for times in stamps])
    distinct, counts = np.unique(phases, return_counts=True)
    if 2 * counts.max() > len(phases):
        return int(distinct[counts.argmax()])
    offset, agreement = _mean_offset(phases, step)
    unit = SECOND if step >= 10 * SECOND else 1
    return 0 if agreement < 0.5 or abs(offset) <= JITTER else round(offset * step / unit) * unit


def _mean_offset(times: Ints, step: int) -> tuple[float, float]:
    """The mean distance from the nearest multiple, in steps, and how well stamps agree on it (0 to 1)."""
    turn = turns(times, step).mean()
    return float(np.angle(turn) / (2 * np.pi)), float(abs(turn))


def _grace(times: Ints, step: int) -> int:
    return int(grace_of(turns(times, step).mean(), step))


def turns(times: Ints, step: int) -> Array:
    """Where in the step each stamp falls, as a point on the unit circle."""
    return np.exp(2j * np.pi * (times % step) / step)


def grace_of(mean_turn: Array, step: int) -> Ints:
    """How late a station's stamp may be and still count for the step before: 0 unless it keeps to them."""
    offset, agreement = np.angle(mean_turn) / (2 * np.pi), np.abs(mean_turn)
    scatter = np.sqrt(-2 * np.log(np.clip(agreement, 0.5, 1))) / (2 * np.pi)
    keeps_to_steps = (agreement >= 0.5) & (np.abs(offset) <= np.clip(2 * scatter, _LOGGING_DELAY, JITTER))
    return np.where(keeps_to_steps, round(JITTER * step), 0)


def _treatment(times: Ints, own: int, step: int, grace: int) -> str:
    if own * OTHER_STEP < step:
        return "averaged"
    if own > OTHER_STEP * step:
        return "sparse"
    if not (times % step).any():
        return "kept"
    return "moved" if grace else "held"


def _resampling_notes(treated: dict[str, list[str]], step: int, amounts: bool) -> list[str]:
    scaled = (
        " Their amounts were rescaled to that step."
        if amounts
        else " Values are taken as rates, not amounts."
    )
    sentences = {
        "moved": "Uneven stamps of {who} were moved to the nearest step of {step}.",
        "held": "Readings of {who} fall between the steps of {step}, and count from the next step on.",
        "averaged": "The more frequent readings of {who} were averaged over each step of {step}." + scaled,
        "sparse": "Readings of {who} come less often than the step of {step}, and leave gaps; see --step."
        + scaled,
    }
    names = {
        how: listed(ids) if len(ids) <= 3 else counted(len(ids), "station") for how, ids in treated.items()
    }
    return [
        sentence.format(who=names[how], step=duration(step / SECOND))
        for how, sentence in sentences.items()
        if how in names
    ]


def _lattice(name: str, first: int, last: int, step: int, stations: int, stamps: Ints) -> Ints:
    steps = (last - first) // step + 1
    if steps < 2:
        raise InputError(
            f"{name}: the readings span less than one step of {duration(step / SECOND)}. Shorten --step."
        )
    widest = int(np.diff(stamps).argmax())
    gap = int(stamps[widest + 1]) - int(stamps[widest])
    if steps > _FEW_STEPS and len(stamps) < _EMPTIEST * steps and gap > (last - first) / 2:
        raise InputError(
            f"{name}: nothing was recorded between {instant(stamps[widest])} and "
            f"{instant(stamps[widest + 1])}, "
            f"which would leave most of {steps:,} time steps empty. "
            "Correct the stray stamps, or split the record."
        )
    limits.STEPS.check(steps, f"{name}, at a step of {duration(step / SECOND)}")
    limits.VALUES.check(steps * stations, name)
    return first + step * np.arange(steps, dtype=np.int64)


def _lattice_share(gaps: Ints) -> float:
    """The share of gaps that equal the shortest, or 0 unless all are multiples of it."""
    return 0.0 if (gaps % gaps.min()).any() else float(np.mean(gaps == gaps.min()))


def _mean_of_runs(values: Floats, starts: Ints) -> tuple[Floats, Mask]:
    """Each run of rows as one, ignoring NaN, and where its values differed. Equal values stay exact."""
    if len(starts) == len(values):
        return values, np.zeros(0, dtype=bool)
    merged = np.fmin.reduceat(values, starts)
    differ = np.fmax.reduceat(values, starts) > merged
    if differ.any():
        counts = np.add.reduceat(~np.isnan(values), starts, dtype=np.int64)
        merged[differ] = np.add.reduceat(np.nan_to_num(values), starts)[differ] / counts[differ]
    return merged, differ


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
