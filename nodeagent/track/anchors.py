"""The paper's third phase: the affine map into the real world, from known positions or known tracks.

Both give equations that are linear in the map. They are solved by generalised least squares, weighted by
the calibration's own covariance, so that anchors beyond the six needed also correct the lines.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from nodeagent.arrays import Floats, Ints
from nodeagent.track.calibration import Calibration, locate
from nodeagent.track.frames import across, block_diagonal, map_derivatives, map_lines, map_points
from nodeagent.track.geometry import FRAME_UNKNOWNS, Passages, known
from nodeagent.track.status import Status

_THINNEST = 0.005
"""Anchors narrower than this share of their length are collinear."""
_MISFIT_CHANCE = 1e-3
_WRONG = 0.1
"""Anchors that disagree by this share of their spread are mistaken, not imprecise."""
_VAGUE_MAP = 0.15


def collinear(places: Floats) -> bool:
    length, width = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)
    return bool(width <= _THINNEST * length)


@dataclass(frozen=True)
class _Equations:
    """design @ map + by_lines @ (change of the lines) = target, but for errors."""

    design: Floats
    target: Floats
    by_lines: Floats
    own: Floats
    """The covariance of the errors that come from the anchors' own crossing times."""
    per_metre: Floats
    """And of those from each metre of error in what the user gave."""


def _from_sensors(calibration: Calibration, sensors: Ints, places: Floats, frame: Floats) -> _Equations:
    """Each known position lies on its sensor's line."""
    angle, offset = calibration.lines[sensors].T
    normal, count = np.column_stack([np.cos(angle), np.sin(angle)]), len(sensors)
    extended = np.column_stack([places, np.ones(count)])
    by_lines = np.zeros((count, *calibration.lines.shape))
    turning = (across(normal) * (extended @ frame.T)).sum(axis=1)
    by_lines[np.arange(count), sensors] = np.column_stack([turning, -np.ones(count)])
    design = (normal[..., None] * extended[:, None]).reshape(count, FRAME_UNKNOWNS)
    per_metre = np.diag(((normal @ frame[:, :2]) ** 2).sum(axis=1))
    return _Equations(design, offset, by_lines.reshape(count, -1), np.zeros((count, count)), per_metre)


def _from_tracks(estimated: _Equations, given: Floats, passages: Passages, frame: Floats) -> _Equations:
    """Each known track, (t0, x0, y0, t1, x1, y1), maps onto its estimate."""
    design, per_metre = [], np.zeros_like(estimated.own)
    for row, (t0, x0, y0, t1, x1, y1) in enumerate(given):
        along, pace = (passages.centre[row] - t0) / (t1 - t0), passages.scale[row] / (t1 - t0)
        from_ends = np.array([[1 - along, along], [-pace, pace]])
        design += [np.kron(np.eye(2), part) for part in from_ends @ [[x0, y0, 1], [x1, y1, 1]]]
        block = slice(4 * row, 4 * row + 4)
        per_metre[block, block] = np.kron(from_ends @ from_ends.T, frame[:, :2] @ frame[:, :2].T)
    return replace(estimated, design=np.vstack(design), per_metre=per_metre)


def anchor_by_sensors(calibration: Calibration, given: Floats, error: float) -> Calibration:
    """`given` holds rows of (sensor, x, y), whose positions have a standard error of `error` metres."""
    given = given[known(calibration.lines)[given[:, 0].astype(int)]]
    if len(given) < FRAME_UNKNOWNS:
        return calibration
    origin = given[:, 1:].mean(axis=0)
    sensors, places = given[:, 0].astype(np.int64), given[:, 1:] - origin
    rough = _rough_frame(_from_sensors(calibration, sensors, places, np.eye(2, 3)))
    return _anchor(calibration, _from_sensors(calibration, sensors, places, rough), places, origin, error)


def anchor_by_tracks(
    calibration: Calibration, given: Floats, passages: Passages, error: float
) -> Calibration:
    """`given` holds (t0, x0, y0, t1, x1, y1) for each of the passages."""
    tracks = locate(calibration, passages)
    rows = np.flatnonzero(np.isin(tracks.status, (Status.OK, Status.AMBIGUOUS, Status.UNCERTAIN)))
    if len(rows) < 2:
        return calibration
    ends = given[rows].reshape(-1, 3)
    origin = ends[:, 1:].mean(axis=0)
    ends[:, 1:] -= origin
    own, response = (
        block_diagonal(tracks.own_covariance[rows]),
        tracks.response[rows].reshape(4 * len(rows), -1),
    )
    estimated = _Equations(np.zeros(0), tracks.values[rows].ravel(), response, own, own)
    given, passages = ends.reshape(-1, 6), passages.pick(rows)
    rough = _rough_frame(_from_tracks(estimated, given, passages, np.eye(2, 3)))
    return _anchor(calibration, _from_tracks(estimated, given, passages, rough), ends[:, 1:], origin, error)


def _rough_frame(equations: _Equations) -> Floats:
    return np.asarray(np.linalg.lstsq(equations.design, equations.target)[0], float).reshape(2, 3)


def _anchor(
    calibration: Calibration, equations: _Equations, places: Floats, origin: Floats, error: float
) -> Calibration:
    design, target, by_lines = equations.design, equations.target, equations.by_lines
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    axes, strengths, turn = np.linalg.svd(design / sizes)
    if collinear(places) or strengths[-1] < 1e-9 * strengths[0]:
        return replace(calibration, status=Status.WEAK_ANCHORS)
    # What no map can absorb tells of the errors; the map is fitted to what remains without them.
    solve, spare = (turn.T / strengths / sizes[:, None]) @ axes[:, :6].T, axes[:, 6:]
    from_lines = by_lines @ calibration.covariance @ by_lines.T
    spread, misfit = float(np.sqrt(places.var(axis=0).sum())), spare.T @ target
    allowed = chdtri(len(misfit), _MISFIT_CHANCE) if len(misfit) else np.inf
    while True:
        own = equations.own + error**2 * equations.per_metre
        weight = np.linalg.pinv(spare.T @ (from_lines + own) @ spare, hermitian=True)
        if misfit @ weight @ misfit <= allowed:
            break
        # The anchors are less precise than was said. Find the error that makes their misfit ordinary.
        error, allowed = max(1.3 * error, 1e-9 * spread), len(misfit)
        if error > _WRONG * spread:
            return replace(calibration, status=Status.WRONG_ANCHORS)
    weight = spare @ weight @ spare.T
    to_map = solve - solve @ (from_lines + own) @ weight
    to_lines = calibration.covariance @ by_lines.T @ weight
    frame, lines = (to_map @ target).reshape(2, 3), calibration.lines + (to_lines @ target).reshape(-1, 2)
    if np.linalg.cond(frame[:, :2]) > 1e8:
        return replace(calibration, status=Status.WEAK_ANCHORS)
    undo = np.kron(np.linalg.inv(frame[:, :2]), np.eye(3)[:2]) @ to_map
    if np.diag(undo @ (from_lines + own) @ undo.T).max() > _VAGUE_MAP**2:
        return replace(calibration, status=Status.WEAK_ANCHORS)
    by_line, by_map = map_derivatives(lines, frame)
    by_target = by_line @ to_lines + by_map @ to_map
    by_error = by_line - by_target @ by_lines
    return replace(
        calibration,
        lines=map_lines(lines, frame),
        covariance=by_error @ calibration.covariance @ by_error.T + by_target @ own @ by_target.T,
        status=Status.OK,
        origin=origin,
        pole=None if calibration.pole is None else map_points(calibration.pole, frame),
        anchor_error=error,
    )
