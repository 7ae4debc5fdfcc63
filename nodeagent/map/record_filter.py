"""The Kalman filter that a node runs on its records when the scales are fixed beforehand."""

import numpy as np
from scipy.linalg import blas, cholesky, lapack, solve_triangular

from nodeagent.agent import State
from nodeagent.arrays import Array, Floats
from nodeagent.map import records as codec
from nodeagent.map.basis import bin_means
from nodeagent.map.prior import Prior
from nodeagent.map.volume import unit_axis

_BLOCK = 12
"""Records in one update. The cost per row is least about here."""
_SPAN = 0.05
"""Of the fastest weight's memory: records further apart in time are not treated as late, but in turn."""
_MEMORY_BINS = 5000
"""Over how many bins the field's variance is averaged."""


class RecordFilter:
    """The state refers to the time of the latest record. The covariance is held as its lower triangle."""

    layout = codec.RECORD
    fine_values = None
    """The weights are the whole map."""
    summarise = staticmethod(codec.summarise_dive)

    def __init__(self, prior: Prior, variance: float | None = None) -> None:
        self.prior, self._variance = prior, variance
        self.time = -np.inf
        self.mean = np.zeros(prior.basis.size)
        self._lower = np.diag(prior.variance).T
        self._by_level = np.eye(len(prior.unresolved))[prior.basis.level]
        self._misfit, self._bins = 0.0, 0.0

    @property
    def field_variance(self) -> float:
        """The factor on all variances that fits the innovations so far. The mean does not depend on it."""
        return self._variance or (self._misfit / self._bins if self._misfit else 1.0)

    def _kept(self, seconds: float | Floats) -> Floats:
        return np.exp(-self.prior.rate * np.maximum(seconds, 0))

    def _renewed(self, seconds: float | Floats) -> Floats:
        return -self.prior.variance * np.expm1(-2 * self.prior.rate * np.maximum(seconds, 0))

    def mean_at(self, time: float) -> Floats:
        return self.mean * self._kept(time - self.time)

    def covariance_at(self, time: float) -> Floats:
        """In units of `field_variance`."""
        kept, lower = self._kept(time - self.time), np.tril(self._lower, -1)
        covariance = (lower + lower.T) * kept * kept[:, None]
        np.fill_diagonal(covariance, self._lower.diagonal() * kept**2 + self._renewed(time - self.time))
        return covariance

    def sigma(self, time: float, shape: tuple[int, int, int]) -> Floats:
        basis = self.prior.basis
        unresolved = np.square(basis.axes[2](unit_axis(shape[2]))) @ self.prior.unresolved
        variance = basis.variance(self.covariance_at(time), shape) + unresolved[:, None, None]
        return np.sqrt(variance * self.field_variance)

    def gain(self, xy: Floats, levels: Floats, targets: Floats, shares: Floats) -> Floats:
        """For a record at each of `xy`: the variance it would remove at `targets`, weighted by `shares`."""
        basis = self.prior.basis
        vertical = basis.axes[2](levels).mean(axis=0)
        rows, target_rows = (basis.horizontal(places) * vertical[basis.level] for places in (xy, targets))
        reach = blas.dsymm(1.0, self._lower, rows.T, lower=1).T
        noise = self.prior.noise + vertical**2 @ self.prior.unresolved
        return np.asarray(np.square(reach @ target_rows.T) @ shares / ((reach * rows).sum(axis=1) + noise))

    def _reach(self, planes: Floats) -> Floats:
        """(place, vertical function, weight): each layer's part of a row, times the covariance.

        All bins of a record share these, which saves a product with the whole covariance for each bin.
        """
        reach = np.zeros((len(planes), len(self.prior.unresolved), len(self.mean)))
        for level, layer in self.prior.basis.layers.items():
            part = planes[:, layer]
            reach[:, level, : layer.stop] = part @ self._lower[layer, : layer.stop]
            reach[:, level, layer.start :] += part @ self._lower[layer.start :, layer].T
            reach[:, level, layer] -= part * self._lower.diagonal()[layer]
        return reach

    def absorb(self, records: Array, now: float) -> None:
        """Take in records that this filter has not had before."""
        records = records[np.lexsort((records["sequence"], records["origin"], records["time"]))]
        times = records["time"].clip(now - 1e12, now)  # Another node's clock cannot take this one forwards.
        span, start = _SPAN / self.prior.rate.max(), 0
        while start < len(times):
            end = int(np.searchsorted(times, max(times[start] + span, self.time), "right"))
            self._advance(float(times[end - 1]))
            for block in np.array_split(np.arange(start, end), -((start - end) // _BLOCK)):
                self._update(records[block], self.time - times[block])
            start = end

    def _advance(self, time: float) -> None:
        if time <= self.time:
            return
        kept = self._kept(time - self.time)
        self.mean *= kept
        self._lower *= np.outer(kept, kept).T
        self._lower[np.diag_indices(len(kept))] += self._renewed(time - self.time)
        self.time = time

    def _update(self, records: Array, ages: Floats) -> None:
        prior, basis = self.prior, self.prior.basis
        upper, lower, means = codec.profiles(records)
        if not (filled := np.isfinite(means)).any():
            return
        planes, vertical = basis.horizontal(codec.places(records)), bin_means(basis.axes[2], upper, lower)
        # What the field has done since a record was made, and the waves left out, act on all its bins.
        shared = prior.unresolved + (np.square(planes) * self._renewed(ages[:, None])) @ self._by_level
        planes *= self._kept(ages[:, None])
        owner, waves = filled.nonzero()[0], vertical[filled]
        rows = planes[owner] * waves[:, basis.level]
        gain = (vertical @ self._reach(planes))[filled]
        expected = gain @ rows.T + (owner == owner[:, None]) * (waves * shared[owner] @ waves.T)
        expected[np.diag_indices(len(rows))] += prior.noise
        root = cholesky(expected, lower=True, check_finite=False)
        innovation = means[filled] - rows @ self.mean
        spread = blas.dtrsm(1.0, root, gain.T, side=1, lower=1, trans_a=1, overwrite_b=1)
        self.mean += spread @ solve_triangular(root, innovation, lower=True, check_finite=False)
        self._lower = blas.dsyrk(-1.0, spread, 1.0, self._lower, lower=1, overwrite_c=1)
        self._learn_variance(innovation, expected.diagonal())

    def _learn_variance(self, innovation: Floats, expected: Floats) -> None:
        # The map errs most where least is known, so bins there count most; but not the vague first ones.
        weight, fading = np.minimum(expected, 1 / expected), np.exp(-len(expected) / _MEMORY_BINS)
        self._misfit = self._misfit * fading + float(weight @ (innovation**2 / expected))
        self._bins = self._bins * fading + float(weight.sum())

    def save(self) -> State:
        lower = lapack.dtrttp(self._lower, uplo="L")[0]
        return {
            "time": self.time,
            "mean": self.mean.copy(),
            "lower": lower,
            "fit": [self._misfit, self._bins],
        }

    def restore(self, state: State) -> None:
        self.time, self.mean = state["time"], np.array(state["mean"])
        self._misfit, self._bins = state["fit"]
        self._lower = lapack.dtpttr(len(self.mean), state["lower"], uplo="L")[0]
