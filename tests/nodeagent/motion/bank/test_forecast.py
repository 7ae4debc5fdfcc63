import numpy as np
import pytest

from fieldserver.layouts import grid_layout
from nodeagent.motion.bank import BankSettings
from tests.bank_fields import run, waves

PLACES, LEAD = grid_layout(36, 6000), 4


def forecast_misses(readings):
    """The forecast's errors, its sigmas and persistence's errors, over the second half of the run."""
    played, half = run(PLACES, readings, settings=BankSettings(forecast=60 * LEAD)), len(readings) // 2
    value, sigma = (played.grid("forecast", name)[half:-LEAD] for name in ("value", "sigma"))
    return value - readings[half + LEAD :], sigma, readings[half:-LEAD] - readings[half + LEAD :]


def test_it_sees_what_is_coming_and_knows_how_well():
    miss, sigma, persistence = forecast_misses(waves(PLACES, 8 + 0j, 140))
    downstream = PLACES[:, 0] > 3000
    assert miss[:, downstream].std() < 0.4 * persistence[:, downstream].std()
    assert sigma[:, downstream].mean() < sigma[:, ~downstream].mean()
    assert 0.8 < np.mean(np.abs(miss) < 1.645 * sigma) < 0.99


def test_where_nothing_can_be_foreseen_it_is_about_as_good_as_persistence():
    miss, _, persistence = forecast_misses(np.random.default_rng(0).normal(size=(140, 36)).cumsum(axis=0))
    assert miss.std() < 1.1 * persistence.std()


@pytest.mark.parametrize("lull", [0.0, 0.1])
def test_a_field_that_begins_after_a_lull_gives_no_wild_forecast(lull):
    readings = waves(PLACES, 8 + 0j, 60)
    readings[:30] = lull
    played = run(PLACES, readings, settings=BankSettings(forecast=60 * LEAD))
    assert 0 <= np.nanmin(played.grid("forecast", "value")) <= lull
    assert np.nanmax(played.grid("forecast", "value")) < 2 * readings.max()
