import numpy as np
import pytest
from scipy.spatial.distance import pdist

from fieldserver import layouts
from nodeagent.errors import InputError


@pytest.mark.parametrize("count", [1, 25, 900])
def test_a_diffusion_layout_is_connected_spaced_and_inside_its_square(count):
    side = 2000 * count**0.5
    places = layouts.diffusion_layout(count, side, 1000, 2000, np.random.default_rng(0))
    assert ((places >= 0) & (places <= side)).all()
    assert pdist(places).min(initial=np.inf) >= 1000
    assert layouts.count_islands(count, layouts.links_within(places, 2000)) == 1


def test_a_diffusion_layout_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match="of 50 nodes fit"):
        layouts.diffusion_layout(50, 3000, 1000, 2000, np.random.default_rng(0))


def test_a_grid_whose_spacing_is_the_range_keeps_every_link():
    assert len(layouts.links_within(layouts.grid_layout(49, 1.0), 1 / 7)) == 2 * 7 * 6


def test_the_chosen_range_just_reaches_an_outlier():
    places = np.vstack([layouts.grid_layout(25, 500), [(450 + 1234, 450)]])
    assert layouts.connecting_range(places) == 1300


@pytest.mark.parametrize("places", [[(0, 0)], [(1, 1), (1, 1)], [(0, 0), (0, 0), (0, 0.03)]])
def test_any_layout_gets_a_range_that_connects_it(places):
    places = np.array(places, float)
    reach = layouts.connecting_range(places)
    assert layouts.count_islands(len(places), layouts.links_within(places, reach)) == 1


def test_too_many_links_are_refused_before_they_are_made():
    with pytest.raises(InputError, match="over the limit"):
        layouts.links_within(layouts.grid_layout(40_000, 1.0), 5.0)


def test_a_large_diffusion_layout_is_whole_and_numbered_along_the_map():
    places = layouts.diffusion_layout(12_000, 220_000, 1000, 2000, np.random.default_rng(0))
    links = layouts.links_within(places, 2000)
    assert (len(np.unique(places, axis=0)), layouts.count_islands(12_000, links)) == (12_000, 1)
    assert np.ptp(links, axis=1).max() < 500
