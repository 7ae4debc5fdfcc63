"""Kalman filters for velocity, one for each node, as arrays whose first axis is the node.

The state is (u, v) or (u, v, du/dt, dv/dt). Only (u, v) is ever observed.
"""

import numpy as np

from nodeagent.arrays import Floats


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
    gain = covariance[:, :, :2] @ _inverse(np.eye(2) + matrix @ covariance[:, :2, :2])
    surprise = vector - np.einsum("nij,nj->ni", matrix, mean[:, :2])
    weighted = gain @ matrix
    keep = np.tile(np.eye(mean.shape[1]), (len(mean), 1, 1))
    keep[:, :, :2] -= weighted
    # Joseph's form is a sum of two positive terms, so rounding cannot make it indefinite.
    posterior = keep @ covariance @ keep.mT + weighted @ gain.mT
    return mean + np.einsum("nij,nj->ni", gain, surprise), (posterior + posterior.mT) / 2


def _inverse(matrix: Floats) -> Floats:
    a, b, c, d = matrix.reshape(-1, 4).T
    inverse: Floats = (np.stack([d, -b, -c, a], axis=1) / (a * d - b * c)[:, None]).reshape(-1, 2, 2)
    return inverse


def largest_variance(covariance: Floats) -> Floats:
    """The variance of (u, v) in the direction that is known worst."""
    a, b, d = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    largest: Floats = (a + d) / 2 + np.hypot((a - d) / 2, b)
    return largest
