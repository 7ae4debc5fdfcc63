"""What a node assumes before it has checked a forecast."""

import numpy as np

from nodeagent.arrays import Floats, Mask

# Indexed by whether the field is rain, then by now or ahead.
BLEND = np.array(
    [
        [[0.6, 0.1, 0.3, 0.0, 0.0, 0.0], [0.9, 0.1, 0.1, 0.05, 0.3, 0.0]],
        [[0.4, 0.2, 0.4, 0.0, 0.0, 0.0], [0.5, 0.3, 0.1, 0.4, 0.3, 0.0]],
    ]
)
SPREAD = np.array([[[0.5, 0.5, 0.0], [0.5, 0.6, 0.0]], [[0.5, 0.2, 0.4], [0.3, 0.4, 0.7]]])
_AHEAD_STEPS = 1.5
_UNGUIDED = 0.2


def _ahead(leads: Floats) -> Floats:
    return 1 - np.exp(-leads / _AHEAD_STEPS)


def _by_lead(table: Floats, leads: Floats) -> Floats:
    return table[:, :1] + _ahead(leads)[:, None] * (table[:, 1:] - table[:, :1])


def blend(leads: Floats, rain: Mask) -> Floats:
    """Weights as (node, lead, term)."""
    return _by_lead(BLEND, leads)[rain.astype(int)]


def spread(
    leads: Floats, variety: Floats, recent_error: Floats, mean: Floats, rain: Mask, guided: Mask
) -> Floats:
    """A guess at the standard deviation of forecasts, with the lead as their last axis."""
    other, for_rain = _by_lead(SPREAD, leads)
    weights = np.where(rain[..., None], for_rain, other)
    recent_error = np.where(np.isnan(recent_error), variety, recent_error)
    guess = weights[..., 0] * variety + weights[..., 1] * recent_error + weights[..., 2] * np.abs(mean)
    return guess * np.where(guided, 1, 1 + _UNGUIDED * _ahead(leads))
