"""The `joint` method: many starts, then a robust fit of all lines and tracks to the crossing times."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from nodeagent.arrays import Floats, Mask
from nodeagent.keyed_random import uniform
from nodeagent.track.adjustment import (
    Prior,
    adjust,
    cauchy,
    evidence_on_lines,
    freedom,
    unit_covariance,
)
from nodeagent.track.calibration import Calibration, Survey, cautious_noise
from nodeagent.track.degeneracy import diagnose
from nodeagent.track.frames import align, map_lines, map_tracks, round_frame
from nodeagent.track.geometry import (
    MIN_OBJECTS,
    MIN_SENSORS,
    Passages,
    checked,
    known,
    masked_median,
    nearest_lines,
    nearest_tracks,
    residuals,
    taking_part,
    timed_tracks,
)
from nodeagent.track.screening import SUSPECT, screen
from nodeagent.track.starts import best_starts
from nodeagent.track.status import Status

_REFINED_STARTS = 3
_SEARCH_OBJECTS = 24
_LONGEST_WAIT = 32
"""The most objects that pass before a node without a calibration looks for a start again."""
_ROBUST_FREEDOM = 16
"""With fewer spare crossings, a robust fit could explain away any of them and report no noise at all."""
_CAUCHY_SCALE = 2.4
"""In standard deviations: 95% efficient on Gaussian noise."""
_MAD_TO_SIGMA = 1.4826
_RIVAL_MARGIN = 10.0
"""In variances of the noise: a fit that costs less than this more than the best one is not ruled out."""
_RIVAL_DISTANCE = 0.2
_LINE_DRAWS = 24


@dataclass(frozen=True)
class Fit:
    lines: Floats
    tracks: Floats
    use: Mask
    noise: float

    @property
    def located(self) -> Mask:
        """(n, 1), the objects that take part."""
        return taking_part(self.use)[:, None]

    @property
    def sound(self) -> bool:
        enough = self.use.any(axis=1).sum() >= MIN_OBJECTS and self.use.any(axis=0).sum() >= MIN_SENSORS
        return bool(enough and freedom(self.lines, self.use) > 0)


def refit(survey: Survey, passages: Passages, passed: int, arrivals: int) -> Survey:
    """Calibrate on the passages that a node holds. `passed` objects have gone by, `arrivals` of them new.

    An early start rests on little, so it is challenged by new ones whenever the objects have quadrupled.
    """
    before, prior = survey.calibration, Prior(**survey.memory) if survey.memory else None
    fit = None
    if before.usable:
        fit, prior = _follow(before, passages, prior)
        if not fit.sound or (prior and fit.use.sum() < passages.seen.sum() / 4):
            fit = prior = None
    wait = 3 * survey.started_at if fit else min(survey.started_at // 4, _LONGEST_WAIT)
    due = passed >= survey.started_at + wait or (fit is None and before.usable)
    verdict, started_at = Status.OK, survey.started_at
    if prior is None and (due or (fit is None and not arrivals)):
        (fit, verdict), started_at = _search(passages, fit), passed
        if fit is None:
            return Survey(Calibration.blank(len(before.lines), verdict), started_at=started_at)
    if fit is None:
        return survey
    if prior is None:
        fit = _rounded(fit, passages)
    evidence = evidence_on_lines(fit.lines, fit.tracks, passages, fit.use).plus(prior)
    calibration = Calibration(fit.lines, fit.noise**2 * unit_covariance(evidence), fit.noise).judged(verdict)
    return Survey(calibration, asdict(prior) if prior and calibration.usable else {}, started_at)


def retire(survey: Survey, passages: Passages) -> Survey:
    """Keep what these objects say about the lines, so that their crossings can be dropped."""
    lines = survey.calibration.lines
    found = screen(lines, passages, survey.calibration.noise)
    evidence = evidence_on_lines(lines, found.tracks, passages, found.informative)
    return replace(survey, memory=asdict(evidence.plus(Prior(**survey.memory) if survey.memory else None)))


def _follow(before: Calibration, passages: Passages, prior: Prior | None) -> tuple[Fit, Prior | None]:
    """Go on from the last calibration, and survey afresh any line that has stopped fitting."""
    fit = settle(before.lines, passages, before.noise, prior)
    heard = (passages.seen & fit.located).sum(axis=0)
    moved = known(fit.lines) & (2 * fit.use.sum(axis=0) < heard)
    if moved.any() and (known(fit.lines) & ~moved).sum() >= MIN_SENSORS:
        prior = prior and prior.without(moved)
        fit = settle(np.where(moved[:, None], np.nan, fit.lines), passages, fit.noise, prior)
    return fit, prior


def _search(passages: Passages, current: Fit | None) -> tuple[Fit | None, Status]:
    """The best of the starts and the current fit, and whether the layout can be trusted at all."""
    rows = np.sort(np.argsort(-passages.seen.sum(axis=1), kind="stable")[:_SEARCH_OBJECTS])
    if current is None and len(passages) > _SEARCH_OBJECTS:  # The earliest objects may all take one path.
        order = np.lexsort((uniform(0, "search", np.arange(len(passages))), -passages.seen.sum(axis=1)))
        rows = np.sort(order[:_SEARCH_OBJECTS])
    some = passages.pick(rows)
    starts = best_starts(some, _REFINED_STARTS - bool(current)) + ([current.lines] if current else [])
    fits = [fit for lines in starts if (fit := _descend(lines, some)).sound]
    if not fits:
        if current:
            return current, Status.OK
        verdict = diagnose(some, some.seen, 0.0, 1) if len(some) >= MIN_OBJECTS else Status.OK
        return None, Status.WARMING_UP if verdict == Status.OK else verdict
    noise = min(fit.noise for fit in fits)
    costs = np.array([_cost(fit, some, noise) for fit in fits]) / noise**2
    best = fits[int(costs.argmin())]
    fit = settle(best.lines, passages, best.noise)
    if current and _cost(current, passages, fit.noise) < _cost(fit, passages, fit.noise):
        fit = current
    if not fit.sound:
        return None, Status.INCONSISTENT
    use = np.where(fit.located, fit.use, passages.seen)
    verdict = diagnose(passages, use, fit.noise, freedom(fit.lines, fit.use))
    rivals = [other for other, cost in zip(fits, costs, strict=True) if cost < costs.min() + _RIVAL_MARGIN]
    if verdict == Status.OK and 2 * fit.use.sum() < (passages.seen & known(fit.lines)).sum():
        verdict = Status.INCONSISTENT
    if verdict == Status.OK and any(_differ(best, other) for other in rivals):
        verdict = Status.AMBIGUOUS
    return fit, verdict


def _cost(fit: Fit, passages: Passages, noise: float) -> float:
    """Comparable between fits that use different crossings: one left unexplained costs as a gross miss."""
    explained = known(fit.lines) & fit.located
    misses = np.where(explained, abs(residuals(fit.lines, fit.tracks, passages)), np.inf)[passages.seen]
    return float(cauchy(np.minimum(misses, 10 * SUSPECT * noise), _CAUCHY_SCALE * noise).sum())


def _differ(one: Fit, other: Fit) -> bool:
    both = taking_part(one.use) & taking_part(other.use)
    apart = align(other.tracks[both], one.tracks[both]) - one.tracks[both]
    return bool(both.any() and np.median(np.linalg.norm(apart, axis=1)) > _RIVAL_DISTANCE)


def _rounded(fit: Fit, passages: Passages) -> Fit:
    frame = round_frame(fit.tracks, passages, fit.use)
    return replace(fit, lines=map_lines(fit.lines, frame), tracks=map_tracks(fit.tracks, frame))


def _measured(lines: Floats, tracks: Floats, passages: Passages, use: Mask, robust: bool) -> Fit:
    """With the noise that its residuals show."""
    misses, spare = residuals(lines, tracks, passages)[use], freedom(lines, use)
    squares = (_MAD_TO_SIGMA * np.median(abs(misses))) ** 2 * len(misses) if robust else misses @ misses
    return Fit(lines, tracks, use, cautious_noise(float(squares), spare, passages))


def _descend(lines: Floats, passages: Passages) -> Fit:
    """From a rough start to its nearest minimum, tightening the loss as the residuals shrink."""
    use = checked(passages.seen, lines)
    fit = _rounded(Fit(lines, nearest_tracks(lines, passages.times, use), use, 0.0), passages)
    if not fit.sound:
        return fit
    robust = freedom(lines, use) >= _ROBUST_FREEDOM
    fit = _measured(fit.lines, timed_tracks(fit.lines, passages, use, steps=0), passages, use, robust)
    for _ in range(6):
        scale = _CAUCHY_SCALE * fit.noise if robust else None
        lines, tracks = adjust(fit.lines, fit.tracks, passages, use, scale=scale, iterations=10)
        last, fit = fit.noise, _rounded(_measured(lines, tracks, passages, use, robust), passages)
        if fit.noise > 0.7 * last:
            break
    return fit


def settle(lines: Floats, passages: Passages, noise: float, prior: Prior | None = None) -> Fit:
    """From nearly right lines: least squares on the times that are not false, adding what lines it can."""
    fit = _settle_known(lines, passages, noise, prior)
    for _ in range(len(lines)):
        if not fit.sound or (grown := _add_lines(fit, passages)) is None:
            break
        fit, last = _settle_known(grown, passages, fit.noise, prior), fit
        if known(fit.lines).sum() <= known(last.lines).sum():
            break
    return fit


def _settle_known(lines: Floats, passages: Passages, noise: float, prior: Prior | None) -> Fit:
    heard = checked(passages.seen, lines)
    if freedom(lines, heard) < _ROBUST_FREEDOM and prior is None:
        tracks, use = timed_tracks(lines, passages, heard), heard
    else:
        found = screen(lines, passages, noise)
        for _ in range(3):
            if (found.informative == heard).all():
                break
            # A good time can look false only because the lines are still off, so all get their say first.
            lines, tracks = adjust(lines, found.tracks, passages, heard, prior, _CAUCHY_SCALE * noise, 4)
            last, noise = noise, _measured(lines, tracks, passages, heard, robust=True).noise
            found = screen(lines, passages, noise)
            if 0.6 * last < noise < 1.6 * last:
                break
        tracks, use = found.tracks, found.informative
    if prior is None:
        lines = np.where((use.sum(axis=0) >= 2)[:, None], lines, np.nan)
        use = use & known(lines)
    if not (fit := Fit(lines, tracks, use, noise)).sound:
        return fit
    return _measured(*adjust(lines, tracks, passages, use, prior), passages, use, robust=False)


def _add_lines(fit: Fit, passages: Passages) -> Floats | None:
    """With the lines of further sensors: through the pair of located crossings that the rest agree with."""
    evidence = passages.seen & fit.located
    lines = fit.lines.copy()
    for sensor in np.flatnonzero(~known(lines) & (evidence.sum(axis=0) >= 3)):
        rows = np.flatnonzero(evidence[:, sensor])
        own = replace(passages.pick(rows), times=passages.times[rows, sensor, None])
        pairs = uniform(0, "line", np.arange(_LINE_DRAWS)[:, None], np.arange(len(rows))).argsort(axis=1) < 2
        trials = nearest_lines(fit.tracks[rows], own.times, pairs[..., None])
        misses = abs(residuals(trials, fit.tracks[rows], own))[..., 0]
        scores = masked_median(misses, ~pairs)
        best = int(scores.argmin())
        if scores[best] < 10 * SUSPECT * fit.noise:  # Loose, as tracks are poor far from the known lines.
            agreeing = misses[best] <= max(3 * scores[best], SUSPECT * fit.noise)
            lines[sensor] = nearest_lines(fit.tracks[rows], own.times, agreeing[:, None])[0]
    return lines if known(lines).sum() > known(fit.lines).sum() else None
