"""Kalman filters for velocity, one for each node, as arrays whose first axis is the node.

The state is (u, v) or (u, v, du/dt, dv/dt). Only (u, v) is ever observed.
"""

import numpy as np

from nodeagent.arrays import Floats

_NODES_AT_ONCE = 4096  # few enough for the temporaries to stay in the cache


def predict(mean: Floats, covariance: Floats, seconds: float, noise: Floats) -> tuple[Floats, Floats]:
    """Advance by `seconds`, adding the diagonal process noise `noise`."""
    if mean.shape[1] == 4:
        transition = np.eye(4) + seconds * np.eye(4, k=2)
        mean = np.einsum("ij,nj->ni", transition, mean)
        covariance = transition @ covariance @ transition.T
    return mean, covariance + np.diag(noise)


def update(mean: Floats, covariance: Floats, matrix: Floats, vector: Floats) -> tuple[Floats, Floats]:
    """Take in any number of scalar measurements `z = h·(u, v) + noise` of variance R at once.

    `matrix` is the sum of h h'/R and `vector` the sum of h z/R. This equals one update after another,
    and holds when `matrix` is singular or zero.
    """
    new_mean, new_covariance = np.empty_like(mean), np.empty_like(covariance)
    for start in range(0, len(mean), _NODES_AT_ONCE):
        some = slice(start, start + _NODES_AT_ONCE)
        # With the node last, a product of small matrices is a few long vector operations.
        parts = (np.ascontiguousarray(array[some].T) for array in (mean, covariance, matrix, vector))
        new_mean[some], new_covariance[some] = (part.T for part in _update(*parts))
    return new_mean, new_covariance


def _update(mean: Floats, covariance: Floats, matrix: Floats, vector: Floats) -> tuple[Floats, Floats]:
    (a, b), (c, d) = _product(matrix, covariance[:2, :2])
    a, d = a + 1, d + 1
    gain = _product(covariance[:, :2], np.array([[d, -b], [-c, a]]) / (a * d - b * c))
    surprise = vector[:, None] - _product(matrix, mean[:2, None])
    weighted = _product(gain, matrix)
    # Joseph's form, (I - KH) P (I - KH)' + K R K', is a sum of positive terms, and so stays definite.
    keep = np.eye(len(mean))[:, :, None].repeat(mean.shape[1], axis=2)
    keep[:, :2] -= weighted
    posterior = _product(_product(keep, covariance), keep.swapaxes(0, 1)) + _product(
        weighted, gain.swapaxes(0, 1)
    )
    return mean + _product(gain, surprise)[:, 0], (posterior + posterior.swapaxes(0, 1)) / 2


def _product(left: Floats, right: Floats) -> Floats:
    product: Floats = np.einsum("ijn,jkn->ikn", left, right)
    return product


def largest_variance(covariance: Floats) -> Floats:
    """The variance of (u, v) in the direction that is known worst."""
    a, b, d = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    largest: Floats = (a + d) / 2 + np.sqrt(((a - d) / 2) ** 2 + b * b)
    return largest
