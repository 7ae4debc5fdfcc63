"""What a node knows of the lines, and the tracks that follow from it."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from nodeagent.arrays import Floats, Ints, Mask, Table
from nodeagent.track.adjustment import eliminate
from nodeagent.track.frames import map_derivatives, map_lines, map_points
from nodeagent.track.geometry import Passages, known, linearise, nearest_tracks, normals, residuals
from nodeagent.track.screening import Screened, misfits, screen, status_by_count
from nodeagent.track.status import Status

_VAGUE_TRACK = 0.1
"""A standard error of this share of the way that an object goes in one unit of its clock."""
_PAPER_LENIENCE = 3.0
_VAGUE_LINES = 0.15
"""Radians, in a round frame."""


@dataclass(frozen=True)
class Calibration:
    lines: Floats
    covariance: Floats
    """(2m, 2m), of the lines."""
    noise: float = 0.0
    """The standard error of a crossing time, in seconds."""
    status: int = Status.WARMING_UP
    origin: Floats = field(default_factory=lambda: np.zeros(2))
    """What to add to positions, which are kept small because map coordinates run to millions."""
    pole: Floats | None = None
    """The origin of the paper's cost J, if tracks are to minimise that rather than time residuals."""
    anchor_error: float = 0.0
    """The error in metres that the anchors were taken to have."""

    @classmethod
    def blank(cls, sensors: int, status: int = Status.WARMING_UP) -> "Calibration":
        return cls(np.full((sensors, 2), np.nan), np.zeros((2 * sensors, 2 * sensors)), status=status)

    @property
    def usable(self) -> bool:
        """Whether the lines are right, at least up to an affine map."""
        return self.status in (Status.OK, Status.UNANCHORED, Status.WEAK_ANCHORS, Status.WRONG_ANCHORS)

    @property
    def line_errors(self) -> Floats:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0)).reshape(-1, 2)
        return np.where(known(self.lines)[:, None], errors, np.nan)

    def mapped(self, frame: Floats) -> "Calibration":
        by_line, _ = map_derivatives(self.lines, frame)
        return replace(
            self,
            lines=map_lines(self.lines, frame),
            covariance=by_line @ self.covariance @ by_line.T,
            pole=None if self.pole is None else map_points(self.pole, frame),
        )

    def judged(self, verdict: Status) -> "Calibration":
        """With the status that follows from the layout's diagnosis and the standard errors."""
        if verdict != Status.OK:
            return replace(self, status=verdict)
        vague = np.nanmedian(self.line_errors[:, 0]) > _VAGUE_LINES
        return replace(self, status=Status.UNCERTAIN if vague else Status.UNANCHORED)


@dataclass(frozen=True)
class Survey:
    """A method's state: its calibration, in a frame of its own, and what it keeps of earlier objects."""

    calibration: Calibration
    memory: Table = field(default_factory=dict)
    started_at: int = 0
    """How many objects had passed when it last looked for a start."""


@dataclass(frozen=True)
class Tracks:
    """On each object's own clock, and from the calibration's origin. NaN where there is no answer."""

    values: Floats
    own_covariance: Floats
    """(n, 4, 4), were the lines exact."""
    response: Floats
    """(n, 4, 2m), minus the derivative by the lines."""
    covariance: Floats
    kept: Mask
    status: Ints
    """Of the track within the calibration's frame, whether or not that is anchored."""


def cautious_noise(squares: float, freedom: int, passages: Passages) -> float:
    """The noise, widened as Student's t asks so that 90% intervals hold when few residuals are behind it."""
    freedom = max(freedom, 1)
    widening = stdtrit(freedom, 0.95) / ndtri(0.95)
    return max(float(np.sqrt(squares / freedom) * widening), passages.least_noise)


def paper_tracks(lines: Floats, pole: Floats, passages: Passages) -> Floats:
    """The tracks that minimise J, which measures a miss as a share of the line's distance from `pole`."""
    nx, ny, offset = normals(lines)
    distance = np.maximum(abs(offset - nx * pole[0] - ny * pole[1]), 1e-9)
    return nearest_tracks(lines, passages.times, passages.seen / distance**2)


def _unscreened(calibration: Calibration, pole: Floats, passages: Passages) -> Screened:
    lines = calibration.lines
    tracks, kept = paper_tracks(lines, pole, passages), passages.seen & known(lines)
    status = status_by_count(kept)
    squares = (residuals(lines, tracks, passages) ** 2 * kept).sum(axis=1)
    # J is not the time residuals, and a slow object feels that: only a gross misfit counts.
    status[misfits(squares, kept, _PAPER_LENIENCE * calibration.noise) & (status == Status.OK)] = (
        Status.INCONSISTENT
    )
    return Screened(tracks, kept, status, np.zeros((len(passages), 4, 4)))


def locate(calibration: Calibration, passages: Passages) -> Tracks:
    """Each object's track, with errors that include those of the lines and of the frame."""
    count, lines, noise = len(passages), calibration.lines, calibration.noise
    if not (calibration.usable and count):
        unknown, status = np.full((count, 4, 4), np.nan), np.full(count, calibration.status)
        response, nothing = np.zeros((count, 4, lines.size)), np.zeros_like(passages.seen)
        return Tracks(np.full((count, 4), np.nan), unknown, response, unknown, nothing, status)
    pole = calibration.pole
    found = screen(lines, passages, noise) if pole is None else _unscreened(calibration, pole, passages)
    system = eliminate(lines, linearise(lines, found.tracks, passages), found.kept)
    own = noise**2 * system.inverse + found.doubt
    covariance = own + system.response @ calibration.covariance @ system.response.swapaxes(1, 2)
    variances = np.einsum("npp->np", covariance)
    vague = variances.max(axis=1) > _VAGUE_TRACK**2 * (found.tracks[:, 2:] ** 2).sum(axis=1)
    status = np.where(
        (vague | (variances <= 0).any(axis=1)) & (found.status == Status.OK), Status.UNCERTAIN, found.status
    )
    answered = ~np.isin(status, (Status.TOO_FEW, Status.INCONSISTENT))
    values = np.where(answered[:, None], found.tracks, np.nan)
    covariance[~answered] = np.nan
    return Tracks(values, own, system.response, covariance, found.kept & answered[:, None], status)


def in_seconds(calibration: Calibration, passages: Passages, tracks: Tracks) -> Table:
    """Tracks as users want them: positions at `time`, velocities per second, and one status for it all."""
    units = np.ones((len(passages), 4))
    units[:, 2:] /= passages.scale[:, None]
    return {
        "time": passages.centre,
        "track": tracks.values * units + np.append(calibration.origin, [0, 0]),
        "covariance": tracks.covariance * units[:, None] * units[..., None],
        "crossings": passages.seen.sum(axis=1),
        "used": tracks.kept.sum(axis=1),
        "status": np.where(tracks.status == Status.OK, calibration.status, tracks.status),
    }
