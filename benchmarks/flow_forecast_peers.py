"""pysteps' S-PROG and STEPS, set up as its documentation does for radar rain: the peers of our forecast."""

import contextlib
import io
import warnings

import numpy as np

from benchmarks.flow_peers import pysteps
from nodeagent.arrays import Array

MEMBERS = 20
_LEAST_RAIN, _DRY = -10.0, -15.0
"""In decibels of mm/h."""


def peer_forecasts(rates: Array, leads: list[int]) -> dict[str, Array]:
    """From the last three of (time, row, column) frames in mm/h, 1 km and 5 minutes apart.

    Each forecast is (lead, row, column), and NaN where it comes from outside. STEPS has its members first.
    """
    recent = np.nan_to_num(rates[-3:])
    decibels = np.where(recent >= 0.1, 10 * np.log10(np.maximum(recent, 0.1)), _DRY)
    nowcast, cascade = pysteps.nowcasts.get_method, {"n_cascade_levels": 6, "precip_thr": _LEAST_RAIN}
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        motion = pysteps.motion.get_method("lk")(decibels)
        moved = nowcast("extrapolation")(decibels[-1], motion, leads)
        forecasts = {
            "extrapolation": moved,
            "S-PROG": nowcast("sprog")(decibels, motion, leads, **cascade),
            "S-PROG, mean matched": nowcast("sprog")(
                decibels, motion, leads, probmatching_method="mean", **cascade
            ),
            "STEPS": nowcast("steps")(
                decibels,
                motion,
                leads,
                MEMBERS,
                kmperpixel=1,
                timestep=5,
                seed=0,
                domain="spectral",
                **cascade,
            ),
        }
    return {
        name: np.where(np.isnan(moved), np.nan, np.where(found < _LEAST_RAIN, 0, 10 ** (found / 10)))
        for name, found in forecasts.items()
    }
