"""Finding the false times among one object's crossings, given the lines.

Each way of leaving crossings out is a hypothesis, weighed by its evidence: kept times are Gaussian about
the track, and a false one falls anywhere during the passage. When hypotheses with different tracks
weigh about the same, the object is ambiguous, and saying so is the only honest answer.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import chdtri

from nodeagent.arrays import Floats, Ints, Mask
from nodeagent.keyed_random import uniform
from nodeagent.track.geometry import (
    TRACK_UNKNOWNS,
    Passages,
    gram,
    known,
    linearise,
    residuals,
    timed_tracks,
)
from nodeagent.track.status import Status

SUSPECT = 3.5
"""A residual of this many standard errors has its object examined."""
_FALSE_SHARE = 0.02
_PASSAGE_LENGTH = 4.0
"""On an object's own clock, whose unit is the median distance of its crossings from their middle."""
_MOST_FOR_PAIRS = 12
_DRAWS = 48
_RIVAL_DISTANCE = 5.0
_RIVAL_WEIGHT = 0.05
_MISFIT_CHANCE = 1e-6


@dataclass(frozen=True)
class Screened:
    tracks: Floats
    kept: Mask
    """(n, m), the crossings that each track was fitted to."""
    status: Ints
    doubt: Floats
    """(n, 4, 4), the covariance that comes from not knowing which times are false."""

    @property
    def informative(self) -> Mask:
        """The crossings that say something about the lines."""
        mask: Mask = self.kept & (self.status == Status.OK)[:, None]
        return mask


def status_by_count(kept: Mask) -> Ints:
    spare = kept.sum(axis=1) - TRACK_UNKNOWNS
    return np.where(spare > 0, Status.OK, np.where(spare == 0, Status.UNCHECKED, Status.TOO_FEW))


def misfits(squares: Floats, kept: Mask, noise: float) -> Mask:
    """Whether each object's summed squared residuals are more than noise explains."""
    freedom = np.maximum(kept.sum(axis=-1) - TRACK_UNKNOWNS, 1)
    mask: Mask = squares > noise**2 * chdtri(freedom, _MISFIT_CHANCE)
    return mask


def screen(lines: Floats, passages: Passages, noise: float) -> Screened:
    kept = passages.seen & known(lines)
    tracks, status = timed_tracks(lines, passages, kept), status_by_count(kept)
    doubt = np.zeros((len(passages), 4, 4))
    local = linearise(lines, tracks, passages)
    leverage = (local.by_track @ np.linalg.inv(gram(local.by_track, kept)) * local.by_track).sum(axis=-1)
    striking = kept & (local.residual**2 > (SUSPECT * noise) ** 2 * np.maximum(1 - leverage, 1e-4))
    suspects = np.flatnonzero(striking.any(axis=1) & (status == Status.OK))
    counts = kept[suspects].sum(axis=1)
    for count in np.unique(counts).tolist():
        alike = suspects[counts == count]
        for rows in np.array_split(alike, 1 + len(alike) * count // 2000):
            found = _examine(lines, passages.pick(rows), kept[rows], noise, thorough=count > _MOST_FOR_PAIRS)
            tracks[rows], status[rows], doubt[rows] = found.tracks, found.status, found.doubt
            kept[rows] = found.kept
    return Screened(tracks, kept, status, doubt)


@cache
def _omissions(count: int) -> Mask:
    """Every way to leave out up to two crossings, or only one if there are many, and still check the rest."""
    most = min(2 if count <= _MOST_FOR_PAIRS else 1, count - TRACK_UNKNOWNS - 1)
    gone = [choice for size in range(most + 1) for choice in combinations(range(count), size)]
    return np.array([[place not in choice for place in range(count)] for choice in gone])


@cache
def _handfuls(count: int) -> Mask:
    ranks = uniform(0, "handful", np.arange(_DRAWS)[:, None], np.arange(count)).argsort(axis=1)
    mask: Mask = ranks <= TRACK_UNKNOWNS + 1
    return mask


def _spread(patterns: Mask, seen: Mask) -> Mask:
    """Patterns over each object's own crossings, as (pattern, object, m)."""
    masks = np.zeros((len(patterns), *seen.shape), bool)
    masks[:, seen] = np.tile(patterns, len(seen))
    return masks


def _examine(lines: Floats, passages: Passages, seen: Mask, noise: float, thorough: bool) -> Screened:
    """For objects with equally many crossings. `thorough` also tries what agrees with random handfuls."""
    count, objects = int(seen[0].sum()), np.arange(len(seen))
    masks = _spread(_omissions(count), seen)
    if thorough:
        drawn = _spread(_handfuls(count), seen)
        for _ in range(2):
            misses = abs(residuals(lines, timed_tracks(lines, passages, drawn, steps=1), passages))
            drawn = seen & (misses < 2 * SUSPECT * noise)
        masks = np.concatenate([masks, drawn])
    tracks = timed_tracks(lines, passages, masks, steps=1)
    local = linearise(lines, tracks, passages)
    information = gram(local.by_track, masks) / noise**2
    squares, used = (local.residual**2 * masks).sum(axis=-1), masks.sum(axis=-1)
    false_odds = np.log(_FALSE_SHARE * np.sqrt(2 * np.pi) * noise / (_PASSAGE_LENGTH * passages.scale))
    evidence = (count - used) * false_odds - (squares / noise**2 + np.linalg.slogdet(information)[1]) / 2
    evidence[(used <= TRACK_UNKNOWNS) | (2 * used <= count)] = -np.inf
    best = evidence.argmax(axis=0)
    weight = np.exp(evidence - evidence[best, objects])
    weight /= weight.sum(axis=0)
    kept, apart = masks[best, objects], tracks - tracks[best, objects]
    distance = np.einsum("hnp,npq,hnq->hn", apart, information[best, objects], apart)
    rivals = (weight * (distance > _RIVAL_DISTANCE**2)).sum(axis=0)
    status = np.where(rivals > _RIVAL_WEIGHT, Status.AMBIGUOUS, Status.OK)
    status[misfits(squares[best, objects], kept, noise)] = Status.INCONSISTENT
    doubt = np.einsum("hn,hnp,hnq->npq", weight, apart, apart)
    tracks = timed_tracks(lines, passages, kept)
    hard = np.flatnonzero(status == Status.INCONSISTENT)
    if len(hard) and not thorough and count > TRACK_UNKNOWNS + 3:
        again = _examine(lines, passages.pick(hard), seen[hard], noise, thorough=True)
        tracks[hard], kept[hard], status[hard] = again.tracks, again.kept, again.status
        doubt[hard] = again.doubt
    return Screened(tracks, kept, status, doubt)
