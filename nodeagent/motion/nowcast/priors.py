"""What a node assumes before it has checked a forecast.

`python -m benchmarks.fit_nowcast --write` refits the blends in this file.
"""

import numpy as np

from nodeagent.arrays import Floats, Mask

RAIN_LEADS = np.array([0.0, 300.0, 1200.0, 2700.0])
"""In seconds, since showers have a lifetime of their own."""
OTHER_LEADS = np.array([0.0, 1.0, 3.0, 12.0])
"""In steps, since nothing else is known of the field."""

# A row for each of those leads, and a column for each of `predictors.TERMS`.
RAIN_BLEND = np.array(
    [
        [0.59, 0.02, 0.17, 0.12, 0.0, 0.0],
        [0.45, 0.01, 0.32, 0.12, 0.02, -0.01],
        [0.0, 0.39, 0.12, 0.18, 0.0, -0.07],
        [0.0, 0.14, 0.03, 0.2, 0.12, -0.19],
    ]
)
OTHER_BLEND = np.array(
    [
        [0.55, 0.0, 0.61, 0.01, 0.0, 0.0],
        [0.77, 0.0, 0.3, 0.03, 0.04, 0.0],
        [0.87, 0.03, 0.27, 0.08, 0.0, 0.0],
        [1.64, 0.36, 0.11, 0.23, 0.0, 0.0],
    ]
)

# The weights of the guess in `spread`, for other fields and for rain, now and ahead. They set only the
# guess's shape: its size and its quantiles are calibrated on the node's own errors.
_SPREAD = np.array([[[0.5, 0.5, 0.0], [0.5, 0.6, 0.0]], [[0.5, 0.2, 0.4], [0.3, 0.4, 0.7]]])
_AHEAD_STEPS = 1.5
_UNGUIDED = 0.2


def blends(leads: Floats, step_seconds: float) -> Floats:
    """Weights as (whether the field is rain, lead, term), for leads in steps."""
    other = [np.interp(leads, OTHER_LEADS, column) for column in OTHER_BLEND.T]
    rain = [np.interp(leads * step_seconds, RAIN_LEADS, column) for column in RAIN_BLEND.T]
    return np.array([other, rain]).transpose(0, 2, 1)


def spread(
    leads: Floats, variety: Floats, recent_error: Floats, mean: Floats, rain: Mask, guided: Mask
) -> Floats:
    """A guess at the standard deviation of forecasts, with the lead as their last axis."""
    ahead = 1 - np.exp(-leads / _AHEAD_STEPS)
    other, for_rain = _SPREAD[:, :1] + ahead[:, None] * (_SPREAD[:, 1:] - _SPREAD[:, :1])
    weights = np.where(rain[..., None], for_rain, other)
    recent_error = np.where(np.isnan(recent_error), variety, recent_error)
    guess = weights[..., 0] * variety + weights[..., 1] * recent_error + weights[..., 2] * np.abs(mean)
    widened: Floats = guess * np.where(guided, 1, 1 + _UNGUIDED * ahead)
    return widened
