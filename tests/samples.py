"""Small made-up inputs that several tests use."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter


def drifting_radar(frames=6):
    """Rain on 1 km pixels that moves 3 pixels east and 1 south every 5 minutes."""
    texture = np.exp(8 * gaussian_filter(np.random.default_rng(1).normal(size=(64, 64)), 4, mode="wrap"))
    rain = [np.roll(texture, (-frame, 3 * frame), axis=(0, 1)) for frame in range(frames)]
    times = np.datetime64("2020-06-01T12:00", "ns") + np.arange(frames) * np.timedelta64(5, "m")
    axes = {name: (name, 1000.0 * np.arange(64), {"units": "m"}) for name in "yx"}
    return xr.Dataset({"rain": (("time", "y", "x"), rain, {"units": "mm/h"})}, {"time": times, **axes})
