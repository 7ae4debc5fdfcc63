"""Cubic splines on evenly spaced knots. Importing SciPy's would cost a node 15 MB."""

import numpy as np

from nodeagent.arrays import Floats


def spline_weights(knots: int, refinement: int, periodic: bool) -> Floats:
    """(point, knot): from the knots' values to `refinement` points per interval. Open ends are natural."""
    unit = np.eye(knots)
    beside = np.roll(unit, 1, axis=1) + np.roll(unit, -1, axis=1)
    balance, bend = 4 * unit + beside, 6 * (beside - 2 * unit)
    if not periodic:
        balance[[0, -1]], bend[[0, -1]] = unit[[0, -1]], 0
    curvature = np.linalg.solve(balance, bend)
    points = knots * refinement if periodic else (knots - 1) * refinement + 1
    left, part = np.divmod(np.arange(points), refinement)
    weights = np.zeros((points, knots))
    for knot, share in ((left, 1 - part / refinement), ((left + 1) % knots, part / refinement)):
        weights += share[:, None] * unit[knot] + ((share**3 - share) / 6)[:, None] * curvature[knot]
    return weights
