import numpy as np
import pytest
from pyproj import Geod

from fieldserver.ground import ground_axes, transform_covariances, transform_vectors
from fieldserver.projection import Projection

SATELLITE = "+proj=geos +h=35785831 +lon_0=0 +sweep=y +ellps=WGS84"


@pytest.mark.parametrize(
    ("crs", "lon", "lat"),
    [
        ("EPSG:3857", 5, 52),
        ("EPSG:3857", 179.9, -40),
        ("EPSG:3035", -19, 65),
        ("EPSG:2263", -74, 40.7),  # In feet.
        ("EPSG:3031", 120, -89.9),
        ("EPSG:2053", 29.5, -26),  # Its axes point west and south.
        (SATELLITE, 30, 45),
    ],
)
def test_a_step_on_the_map_is_the_geodesic_on_the_ground(crs, lon, lat):
    projection = Projection(crs)
    start, end = projection.forward(lon, lat)[0], Geod(ellps="WGS84").fwd(lon, lat, 30, 2.0)[:2]
    step = projection.forward(*end)[0] - start
    np.testing.assert_allclose(
        transform_vectors(ground_axes(projection, start), *step), (1, 3**0.5), atol=2e-3
    )


def test_a_datum_in_grads_is_true_to_scale_at_its_origin():
    np.testing.assert_allclose(ground_axes(Projection("EPSG:27572"), (6e5, 22e5)), np.eye(2), atol=1e-3)


def test_space_has_no_axes():
    assert np.isnan(ground_axes(Projection(SATELLITE), [[6e6, 0]])).all()


def test_a_covariance_turns_with_its_vectors():
    axes, covariance = np.array([[1.0, 2.0], [-0.5, 3.0]]), np.array([[2.0, 0.3], [0.3, 1.0]])
    expected = axes @ covariance @ axes.T
    np.testing.assert_allclose(transform_covariances(axes, 2.0, 0.3, 1.0), expected[np.triu_indices(2)])
