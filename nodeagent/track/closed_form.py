"""The paper's first phase: the lines from three objects, as the two roots of a quadratic.

The frame is chosen so that the first object is at (t, 0) and the second at (x2, y2 + t). A sensor that they
cross at t1 and t2 then watches the line

    (y2 + t2) x + (t1 - x2) y = t1 (y2 + t2).

That the third object crosses it at t3 gives one equation, [1, t1, t2, t3, t1 t3, t2 t3, t1 t2]·k = 0, whose
coefficients k are the same for every sensor. Six sensors fix k, and k fixes x2 and y2.
"""

import numpy as np

from nodeagent.arrays import Floats, Mask
from nodeagent.track.geometry import lines_from


def closed_form(times: Floats, common: Mask) -> tuple[Floats, Mask]:
    """Lines (start, root, m, 2) from times (start, 3, m), and for each start whether its roots are real.

    `common` (start, m) marks the six or more sensors that saw all three; the other lines are unknown.
    Noise can make the roots complex, and the discriminant's absolute value then still gives a start.
    """
    t1, t2, t3 = times.swapaxes(0, 1)
    rows = np.stack([np.ones_like(t1), t1, t2, t3, t1 * t3, t2 * t3, t1 * t2], axis=-1) * common[..., None]
    rows = np.concatenate([rows, np.zeros_like(rows[:, :1])], axis=1)  # Six rows would hide the null vector.
    null = np.linalg.svd(rows, full_matrices=False)[2][:, -1]
    with np.errstate(all="ignore"):  # A degenerate triple gives unknown lines.
        k0, k1, k2, k3, k4, k5 = (null[:, :6] / -null[:, 6:]).T[..., None]
        linear, constant = k3 + k1 * k5 - k2 * k4, k0 * k5 - k2 * k3
        discriminant = linear**2 - 4 * k4 * constant
        # This form of the roots keeps its precision when k4 is small.
        half = -(linear + np.copysign(np.sqrt(abs(discriminant)), linear)) / 2
        x2 = np.hstack([half / k4, np.where(discriminant < 0, -(linear + half) / k4, constant / half)])
        y2 = (k3 + k4 * x2) / k5
        rise = y2[..., None] + t2[:, None]
        lines = lines_from(rise, t1[:, None] - x2[..., None], t1[:, None] * rise)
    lines[~(common[:, None] & np.isfinite(lines).all(axis=-1))] = np.nan
    return lines, discriminant[:, 0] >= 0
