"""Average consensus on Gaussians in information form, with Metropolis weights.

An exchange moves a node to a convex combination of what it and its partners held before it began. So
whatever is lost, the matrix stays positive definite, and no direction is ever known better than the
best-informed of them knew it. When nothing is lost the weights are symmetric, and the average is kept.

An exchange is named by its step and takes that step's rounds: calls and answers, which settle who takes
part; then one message from each node; then one spare round for slow links.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from nodeagent.agent import Kind
from nodeagent.arrays import Floats, Table
from nodeagent.members import Message, one_row

ROUNDS = 6
TELLING_TURN = 4
_LARGEST = 1e100
"""Beyond this, products of a partner's numbers could overflow."""


@dataclass(frozen=True)
class Information:
    """A Gaussian as its inverse covariance D and the vector D @ mean."""

    vector: Floats
    triangle: Floats
    """D's lower triangle, column by column."""

    @classmethod
    def vague(cls, size: int, variance: float) -> Self:
        """Independent unknowns about zero."""
        return cls(np.zeros(size), packed(np.eye(size) / variance))

    @classmethod
    def from_moments(cls, mean: Floats, covariance: Floats) -> Self:
        root = _cholesky(covariance.T.copy("F"))
        return cls(
            lapack.dpotrs(root, mean, lower=1)[0], packed(lapack.dpotri(root, lower=1, overwrite_c=1)[0].T)
        )

    def _root(self) -> Floats:
        return _cholesky(lapack.dtpttr(len(self.vector), self.triangle, uplo="L")[0])

    def mean(self) -> Floats:
        return np.asarray(lapack.dpotrs(self._root(), self.vector, lower=1)[0])

    def moments(self) -> tuple[Floats, Floats]:
        root = self._root()
        mean = lapack.dpotrs(root, self.vector, lower=1)[0]
        lower = lapack.dpotri(root, lower=1, overwrite_c=1)[0]
        covariance = lower + lower.T
        np.fill_diagonal(covariance, lower.diagonal())
        return mean, covariance

    def plus(self, matrix: Floats, vector: Floats) -> "Information":
        """The Kalman update, given a measurement's H'H / R and H'y / R."""
        return Information(self.vector + vector, self.triangle + packed(matrix))

    def is_sound(self) -> bool:
        try:
            return bool(abs(self.mean()).max() < _LARGEST)
        except np.linalg.LinAlgError:
            return False


def packed(symmetric: Floats) -> Floats:
    """Reads the upper triangle, which in C order is laid out as LAPACK wants the lower."""
    return np.asarray(lapack.dtrttp(symmetric.T, uplo="L")[0])


def _cholesky(matrix: Floats) -> Floats:
    root, failed = lapack.dpotrf(matrix, lower=1, clean=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return np.asarray(root)


def metropolis_weight(degree: ArrayLike, other: ArrayLike) -> Floats:
    """Degrees count the node itself, as in the paper."""
    return np.asarray(1 / (1.0 + np.maximum(degree, other)))


def consensus_kinds(size: int) -> dict[str, Kind]:
    estimate = {"vector": ("<f8", (size,)), "triangle": ("<f8", (size * (size + 1) // 2,))}
    # Patience lets a message miss its round. One that misses its step is refused by `Averaging`.
    return {
        "call": Kind({"to": "<i2"}, patience=1),
        "information": Kind({"to": "<i2", "degree": "<u2", **estimate}, patience=1),
    }


class Averaging:
    """One node's part in one exchange."""

    def __init__(self) -> None:
        self.partners: set[int] = set()
        self._snapshot: Information | None = None
        self._degree = 1
        self._awaited: set[int] = set()
        self._heard: dict[int, tuple[float, Information]] = {}

    def tell(self, own: Information, to: int) -> Iterator[tuple[str, Table]]:
        """Fix the partners and what is averaged with them, and send it."""
        if self.partners and self._snapshot is None:
            self._snapshot, self._degree = own, len(self.partners) + 1
            self._awaited = set(self.partners)
            yield "information", one_row(to=to, degree=self._degree, vector=own.vector, triangle=own.triangle)

    def take(self, message: Message) -> None:
        """Keep a partner's estimate, once, and only if it belongs to this exchange."""
        if self._snapshot is None or message.age or message.sender not in self._awaited:
            return
        self._awaited.remove(message.sender)
        theirs = Information(message.rows["vector"][0], message.rows["triangle"][0])
        if max(abs(theirs.vector).max(), theirs.triangle.max(), -theirs.triangle.min()) < _LARGEST:
            weight = metropolis_weight(self._degree, int(message.rows["degree"][0]))
            self._heard[message.sender] = float(weight), theirs

    def result(self) -> Information | None:
        """The weighted average; None if nobody was heard. It is sound if the partners' matrices were."""
        if self._snapshot is None or not self._heard:
            return None
        heard = [self._heard[sender] for sender in sorted(self._heard)]
        rest = 1 - sum(weight for weight, _ in heard)
        vector, triangle = rest * self._snapshot.vector, rest * self._snapshot.triangle
        for weight, theirs in heard:
            vector += weight * theirs.vector
            triangle += weight * theirs.triangle
        return Information(vector, triangle)
