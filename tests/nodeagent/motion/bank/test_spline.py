import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from nodeagent.motion.bank.spline import spline_weights


def test_the_weights_are_scipys():
    natural = CubicSpline(np.arange(14), np.eye(14), bc_type="natural")(np.arange(40) / 3)
    around = CubicSpline(np.arange(19), np.eye(18)[[*range(18), 0]], bc_type="periodic")(np.arange(54) / 3)
    assert spline_weights(14, 3, periodic=False) == pytest.approx(natural, abs=1e-12)
    assert spline_weights(18, 3, periodic=True) == pytest.approx(around, abs=1e-12)
