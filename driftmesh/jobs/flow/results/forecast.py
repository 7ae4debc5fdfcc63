"""The ensemble's extrapolation of one frame. It runs on the operator's side, as paths cross many tiles."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.special import ndtr

from fieldserver.flow.frames import Scale
from fieldserver.flow.starts import filled
from nodeagent.arrays import Array, Floats, Table
from nodeagent.flow.tile import THINNING

LONGEST_LEAD = 100
"""In frames."""


def _upstream(field: Array, shift: Array, pixels: Array) -> Array:
    """A (row, column, ...) field at x - shift, with its edge repeated."""
    moved: Array = cv2.remap(field, pixels - shift, None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)
    return moved


def _pixels(rows: int, columns: int) -> Array:
    return np.stack(np.meshgrid(np.arange(columns), np.arange(rows)), axis=-1).astype(np.float32)


def carried(velocity: Array, travel: Array | float) -> Array:
    """A (row, column, 2) velocity in pixels a frame, after it has moved with itself for `travel` frames."""
    pixels, later = _pixels(*velocity.shape[:2]), velocity
    for _ in range(2):
        later = _upstream(velocity, np.asarray(travel, np.float32)[..., None] * later, pixels)
    return later


@dataclass(frozen=True)
class Forecaster:
    """Each member moves the image along its own paths.

    The growth, decay and noise that the tiles measured then widen each member into a distribution with the
    same mean: log-normal for rain, else normal.
    """

    frames: float
    threshold: float
    scale: Scale

    def issue(self, image: Floats, velocity: Array, deviations: Array, outlook: Array) -> Table:
        """The forecast's mean, spread and chance; NaN where most members come from what was not seen.

        `velocity` is (2, row, column) and `deviations` (member, 2, thinned row, thinned column). `outlook` is
        (3, row, column): the velocity's travel, and the deviations of a frame's change and of the noise.
        """
        rows, columns = image.shape
        pixels, steps = _pixels(rows, columns), math.ceil(self.frames - 1e-9)
        travel, change, noise = outlook.astype(np.float32)
        means = [np.dstack(tuple(velocity))]
        for _ in range(steps):
            means.append(carried(means[-1], travel * self.frames / steps))
        # Two noises part a moved image from a later one; change adds up from frame to frame.
        error = np.sqrt(self.frames * change**2 + 2 * noise**2) * self.scale.span
        # Relative to the dry level or the darkest, so that single precision keeps the detail.
        base = 0.0 if self.scale.logarithmic else self.scale.low
        source = np.dstack([filled(image) - base, error, np.isfinite(image)]).astype(np.float32)
        sums = np.zeros((4, rows, columns))
        for thinned in deviations.astype(np.float32):
            whole = cv2.resize(np.dstack(tuple(thinned)), None, fx=THINNING, fy=THINNING)
            deviation = np.ascontiguousarray(whole[:rows, :columns])
            shift = np.zeros_like(pixels)
            for mean in reversed(means[1:]):
                shift += _upstream(mean + deviation, shift, pixels) * np.float32(self.frames / steps)
            value, sigma, known = np.moveaxis(_upstream(source, shift, pixels), -1, 0).astype(np.float64)
            inside = (np.abs(pixels - shift - pixels[-1, -1] / 2) <= pixels[-1, -1] / 2 + 0.5).all(axis=-1)
            variance, chance = self._widen(value, np.maximum(sigma, 1e-12), self.threshold - base)
            sums += (inside & (known > 0.5)) * np.stack(
                [np.ones_like(value), value, value**2 + variance, chance]
            )
        mean, square, chance = sums[1:] / np.where(2 * sums[0] >= len(deviations), sums[0], np.nan)
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        return {"forecast_mean": mean + base, "forecast_spread": spread, "forecast_chance": chance}

    def _widen(self, value: Floats, sigma: Floats, threshold: float) -> tuple[Floats, Floats]:
        """One member's variance, and its chance of passing the threshold."""
        if not self.scale.logarithmic:
            return sigma**2, ndtr((value - threshold) / sigma)
        sigma = np.minimum(sigma * math.log(10) / 10, 1.5)
        above = np.log(np.maximum(value, 1e-300)) - sigma**2 / 2 - math.log(max(threshold, 1e-200))
        return value**2 * np.expm1(sigma**2), ndtr(above / sigma) if threshold >= 0 else np.ones_like(value)
