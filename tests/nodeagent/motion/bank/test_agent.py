import numpy as np
import pytest

from nodeagent.motion.bank import BankSettings
from tests.bank_fields import errors, run, scattered, waves


@pytest.mark.parametrize("velocity", [12 + 0j, -6 + 8j, -20 - 25j])
def test_finds_the_motion(velocity):
    places = scattered()
    assert errors(run(places, waves(places, velocity, 50)), velocity).mean() < 0.15


def test_grouping_and_restoring_change_nothing():
    places, settings = scattered(9), BankSettings(forecast=180)
    readings = waves(places, 8 + 5j, 30)
    whole = run(places, readings, settings=settings)
    split = run(places, readings, settings=settings, actors=9, reload_at=17)
    for table, column in [("motion", "u"), ("motion", "var_v"), ("forecast", "value"), ("forecast", "sigma")]:
        assert np.isfinite(whole.grid(table, column)[-1]).all()
        np.testing.assert_array_equal(split.grid(table, column), whole.grid(table, column))
