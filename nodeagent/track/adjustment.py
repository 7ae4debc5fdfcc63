"""Levenberg-Marquardt on the time residuals of all lines and tracks together.

Each object's 4 x 4 block is eliminated (the Schur complement), so a step costs time in proportion to the
number of objects. The same elimination turns objects that are no longer kept into a `Prior` on the lines.
Steps are confined to what the times can observe, so the frame stays put and the prior stays valid.
"""

from dataclasses import dataclass

import numpy as np

from nodeagent.arrays import Array, Floats, Mask
from nodeagent.track.frames import block_diagonal, observable
from nodeagent.track.geometry import (
    FRAME_UNKNOWNS,
    TRACK_UNKNOWNS,
    Linearised,
    Passages,
    gram,
    known,
    linearise,
    residuals,
)


@dataclass(frozen=True)
class Prior:
    """Squared residuals as a function of the lines: δᵀ information δ - 2 pullᵀ δ, with δ from `lines`."""

    lines: Floats
    information: Floats
    pull: Floats

    def shift(self, lines: Floats) -> Floats:
        return np.nan_to_num(lines - self.lines).ravel()

    def cost(self, lines: Floats) -> float:
        shift = self.shift(lines)
        return float(shift @ (self.information @ shift - 2 * self.pull))

    def plus(self, other: "Prior | None") -> "Prior":
        if other is None:
            return self
        pull = other.pull - other.information @ other.shift(self.lines)
        return Prior(self.lines, self.information + other.information, self.pull + pull)

    def without(self, sensors: Mask) -> "Prior":
        """With all that was known of these sensors' lines forgotten, as after they were moved."""
        gone = sensors.repeat(2)
        gain = self.information[:, gone] @ np.linalg.pinv(self.information[np.ix_(gone, gone)])
        information = (self.information - gain @ self.information[gone]) * np.outer(~gone, ~gone)
        lines = np.where(sensors[:, None], np.nan, self.lines)
        return Prior(lines, information, (self.pull - gain @ self.pull[gone]) * ~gone)


@dataclass(frozen=True)
class Elimination:
    """The normal equations with the tracks solved for, as `step - response @ (change of the lines)`."""

    inverse: Floats
    """(n, 4, 4), each track's covariance for unit noise, were the lines exact."""
    response: Floats
    """(n, 4, 2m)."""
    step: Floats
    on_lines: Prior


def eliminate(lines: Floats, local: Linearised, weight: Array, damping: float = 0.0) -> Elimination:
    count, size = len(weight), lines.size
    weighted = local.by_track * weight[..., None]
    inverse = np.asarray(np.linalg.inv(gram(local.by_track, weight) * (1 + damping * np.eye(4))), float)
    coupling = (weighted.swapaxes(1, 2)[..., None] * local.by_line[:, None]).reshape(count, 4, size)
    response = inverse @ coupling
    step = (inverse @ (weighted.swapaxes(1, 2) @ local.residual[..., None]))[..., 0]
    by_line, flat = local.by_line.swapaxes(0, 1), coupling.reshape(-1, size)
    own = (by_line * weight.T[..., None]).swapaxes(1, 2) @ by_line * (1 + damping * np.eye(2))
    pull = (local.by_line * (weight * local.residual)[..., None]).sum(axis=0).ravel() - step.ravel() @ flat
    information = block_diagonal(own) - flat.T @ response.reshape(-1, size)
    return Elimination(inverse, response, step, Prior(lines, information, pull))


def evidence_on_lines(lines: Floats, tracks: Floats, passages: Passages, use: Mask) -> Prior:
    rows = np.flatnonzero(use.any(axis=1))
    return eliminate(lines, linearise(lines, tracks[rows], passages.pick(rows)), use[rows]).on_lines


def unit_covariance(evidence: Prior) -> Floats:
    """Of the lines, for unit noise and in their own frame. It is vast along what is not determined."""
    basis = observable(evidence.lines)
    strengths, axes = np.linalg.eigh(basis.T @ evidence.information @ basis)
    root = basis @ axes / np.sqrt(np.maximum(strengths, 1e-15 * abs(strengths).max(initial=0) + 1e-100))
    covariance: Floats = root @ root.T
    return covariance


def freedom(lines: Floats, use: Mask) -> int:
    """Crossings less unknowns."""
    unknowns = TRACK_UNKNOWNS * use.any(axis=1).sum() + 2 * known(lines).sum() - FRAME_UNKNOWNS
    return int(use.sum() - unknowns)


def cauchy(residual: Floats, scale: float) -> Floats:
    """A loss that is the square for small residuals, and grows ever more slowly beyond `scale`."""
    return scale**2 * np.log1p((residual / scale) ** 2)


def adjust(
    lines: Floats,
    tracks: Floats,
    passages: Passages,
    use: Mask,
    prior: Prior | None = None,
    scale: float | None = None,
    iterations: int = 30,
) -> tuple[Floats, Floats]:
    """Lines and tracks that fit the marked crossings best: by squares, or by Cauchy's loss at `scale`."""
    rows = np.flatnonzero(use.any(axis=1))
    if not len(rows):
        return lines, tracks
    everything, tracks, passages, use = tracks.copy(), tracks[rows], passages.pick(rows), use[rows]

    def costs(lines: Floats, tracks: Floats) -> tuple[float, float]:
        residual = residuals(lines, tracks, passages)[use]
        own = float((residual**2 if scale is None else cauchy(residual, scale)).sum())
        return own, own + (prior.cost(lines) if prior else 0)

    # A step that gains less than this share of one residual's variance moves nothing that matters.
    enough = (1e-4 if scale is None else 1e-1) / use.sum()
    damping, (own, cost), basis = 1e-9, costs(lines, tracks), observable(lines)
    for _ in range(iterations):
        local = linearise(lines, tracks, passages)
        weight = use if scale is None else use / (1 + (local.residual / scale) ** 2)
        while True:
            system = eliminate(lines, local, weight, damping)
            total = system.on_lines.plus(prior)
            reduced = basis.T @ total.information @ basis
            reduced += (1e-15 * abs(np.trace(reduced)) + 1e-100) * np.eye(len(reduced))
            change = basis @ np.linalg.solve(reduced, basis.T @ total.pull)
            trial = lines + change.reshape(-1, 2), tracks + system.step - system.response @ change
            trial_own, trial_cost = costs(*trial)
            if trial_cost <= cost + enough * own or damping > 1e3 or own < passages.least_noise**2:
                break
            damping = max(10 * damping, 1e-5)
        gain = cost - trial_cost
        if gain > 0:
            (lines, tracks), own, cost, damping = trial, trial_own, trial_cost, damping / 10
        if not gain > enough * own:
            break
    everything[rows] = tracks
    return lines, everything
