"""The gradient estimator against the papers' own claims."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from fieldserver.layouts import grid_layout, random_layout
from nodeagent.host.faults import FaultPlan, LinkFault
from nodeagent.motion.estimate import Status
from nodeagent.motion.gradient import GradientAgent, GradientSettings
from tests.harness import play, sensor_network

STEP, REACH = 60.0, 1500.0
GRID = grid_layout(16, 4000)
SCATTER = random_layout(20, 6000, np.random.default_rng(4))


def waves(places, steps=40, velocity=(3.0, -2.0), acceleration=(0.0, 0.0)):
    seconds = STEP * np.arange(steps)[:, None, None]
    x, y = np.moveaxis(places - seconds * velocity - seconds**2 / 2 * acceleration, -1, 0) / 3000
    return 4 + np.sin(x) + np.cos(0.9 * y + 1) + np.sin(0.5 * (x - y))


def run(places, readings, faults=None, **settings):
    return play(
        sensor_network(GradientAgent, GradientSettings(**settings), places, readings, REACH, STEP),
        faults=faults,
    )


def velocities(played):
    return np.stack([played.grid("motion", name) for name in "uv"], axis=-1)


def statuses(played, step=-1):
    return [Status(int(code)) for code in played.grid("motion", "status")[step]]


def neighbours_of(places):
    distance = np.linalg.norm(places[:, None] - places, axis=-1)
    return [np.flatnonzero((row > 0) & (row <= REACH)) for row in distance]


def by_the_papers(places, readings, settings):
    """Every node's FilterPy filter, fed one constraint at a time from matrices written as in the papers."""
    neighbours, size, top = neighbours_of(places), settings.states, settings.max_speed
    prototype = GradientAgent(
        sensor_network(GradientAgent, settings, places, readings, REACH, STEP)
        .role(0, np.zeros(len(places), int), None)
        .group,
        settings,
    )
    filters = [KalmanFilter(size, 1) for _ in places]
    for kalman in filters:
        kalman.P, kalman.Q = prototype.prior.copy(), np.diag(prototype.process_noise)
        kalman.F = np.eye(size) + STEP * np.eye(size, k=2)
    for step, z in enumerate(readings):
        constraints = {}
        for node, near in enumerate(neighbours):
            filters[node].predict()
            if step and len(near) > 1:
                offsets = places[near] - places[node]
                distance = np.linalg.norm(offsets, axis=1)
                a, w = (
                    offsets / distance[:, None],
                    np.diag(REACH / distance if settings.weighted else distance**0),
                )
                c = np.linalg.inv(a.T @ w @ a)
                g = c @ a.T @ w @ ((z[near] - z[node]) / distance)
                scale = {
                    "probabilistic": c[0, 0] * top**2 + c[1, 1] * top**2,
                    "configuration": np.trace(c),
                    "fixed": 1,
                }
                change = (z[node] - readings[step - 1, node]) / STEP
                constraints[node] = (
                    change,
                    settings.variance * scale[settings.error_model],
                    -np.pad(g, (0, size - 2))[None],
                )
        for node, near in enumerate(neighbours):
            for source in constraints.keys() & {node, *near}:
                filters[node].update(*constraints[source])
    return np.array([kalman.x[:, 0] for kalman in filters]), np.array([kalman.P for kalman in filters])


@pytest.mark.parametrize("states", [2, 4])
@pytest.mark.parametrize(
    "model",
    [
        {"error_model": "probabilistic", "variance": 1e-9},
        {"error_model": "configuration", "variance": 1e-6},
        {"error_model": "fixed", "variance": 1e-6, "weighted": False},
    ],
)
def test_it_agrees_with_filterpy_fed_one_constraint_at_a_time(states, model):
    keys = {"states": states, "centred": False, "max_speed": 10.0, **model}
    readings = waves(SCATTER, 25)
    state = run(SCATTER, readings, **keys).runtime.hosts[0].agent.state
    mean, covariance = by_the_papers(SCATTER, readings, GradientSettings(**keys))
    assert np.abs(mean[:, :2]).max() > 1
    np.testing.assert_allclose(state["mean"], mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(state["covariance"], covariance, rtol=1e-8, atol=1e-8)


def test_each_step_on_a_wet_field_takes_the_conference_papers_count_of_broadcasts():
    with_two = sum(len(near) > 1 for near in neighbours_of(SCATTER))
    assert 0 < with_two < len(SCATTER)
    assert set(run(SCATTER, waves(SCATTER)).traffic("sent").sum(axis=1)) == {len(SCATTER) + with_two}


@pytest.mark.parametrize("velocity", [(3.0, 0.0), (0.0, 3.0), (-2.0, -2.0)])
def test_it_finds_a_known_motion(velocity):
    played = run(GRID, waves(GRID, 60, velocity))
    assert set(statuses(played)) == {Status.OK}
    np.testing.assert_allclose(np.median(velocities(played)[-1], axis=0), velocity, atol=0.35)


def test_four_states_follow_an_acceleration_that_two_lag_behind():
    readings, final = waves(GRID, 80, (1.0, 2.0), (0.001, 0.0)), (1 + 0.001 * STEP * 79, 2.0)
    errors = [
        np.abs(velocities(run(GRID, readings, states=n, process_noise=0))[-1] - final).mean() for n in (2, 4)
    ]
    assert errors[1] < errors[0] / 2


def test_zeros_give_no_constraint_and_after_init_no_message():
    played = run(GRID, np.zeros((5, 16)))
    assert set(statuses(played)) == {Status.DRY}
    assert np.isnan(velocities(played)).all()
    assert played.traffic("sent")[1:].sum() == 0


def test_a_neighbourhood_across_the_fields_edge_gives_no_constraint():
    readings = waves(GRID)
    readings[:, 0] = 0
    sent = run(GRID, readings).traffic("sent")[-1]
    assert np.flatnonzero(sent == 1).tolist() == [0, *neighbours_of(GRID)[0]]


def test_a_flat_field_gives_no_constraint():
    played = run(GRID, np.ones((5, 16)) * np.arange(1, 6)[:, None])
    assert set(statuses(played)) == {Status.FLAT}
    assert (played.traffic("sent")[1:] == 1).all()


def test_zero_is_a_reading_like_any_other_in_a_field_that_goes_negative():
    readings = waves(GRID) - 4
    readings -= readings[30, 5]
    assert readings.min() < 0
    assert run(GRID, readings).traffic("sent")[30, 5] == 2
    assert run(GRID, readings, zero_is_dry=True).traffic("sent")[30, 5] == 1


def test_an_estimate_lapses_in_a_dry_spell_and_returns_with_the_rain():
    readings = waves(GRID, 130)
    readings[40:90] = 0
    played = run(GRID, readings)
    assert [set(statuses(played, step)) for step in (39, 89, 129)] == [{Status.OK}, {Status.DRY}, {Status.OK}]


def test_a_dead_gauge_silences_nobody_else():
    readings = waves(GRID)
    readings[:, 5] = np.nan
    assert statuses(run(GRID, readings)) == [Status.MISSING if node == 5 else Status.OK for node in range(16)]


def test_a_lost_init_and_lossy_links_cost_little():
    played = run(GRID, waves(GRID, 60), FaultPlan(0, (LinkFault(end=3, loss=1), LinkFault(loss=0.3))))
    assert set(statuses(played)) == {Status.OK}
    np.testing.assert_allclose(np.median(velocities(played)[-1], axis=0), (3, -2), atol=0.4)


@pytest.mark.parametrize(
    ("places", "expected"),
    [
        ([(0, 0)], [Status.ISOLATED]),
        ([(0, 0), (500, 500), (1000, 1000)], [Status.COLLINEAR] * 3),
        ([(7, 7)] * 3, [Status.ISOLATED] * 3),
        ([(0, 0), (0, 0), (900, 0), (0, 900), (9000, 0)], [Status.OK] * 4 + [Status.ISOLATED]),
    ],
)
def test_awkward_layouts_get_a_status_and_never_a_zero(places, expected):
    played = run(places, waves(np.array(places, float), 60))
    assert statuses(played) == expected
    assert np.isnan(velocities(played)[-1, :, 0]).tolist() == [status != Status.OK for status in expected]


def test_an_even_slope_shows_only_the_motion_across_it():
    played = run(GRID, 5 + (GRID[:, 0] - 3 * STEP * np.arange(40)[:, None]) / 3000)
    assert set(statuses(played)) == {Status.AMBIGUOUS}
    np.testing.assert_allclose(played.grid("motion", "u")[-1], 3, atol=0.01)


def test_moving_nodes_allow_for_their_own_motion():
    tracks = GRID + STEP * np.arange(60)[:, None, None] * (-2.0, 1.0)
    np.testing.assert_allclose(
        np.median(velocities(run(tracks, waves(tracks, 60)))[-1], axis=0), (3, -2), atol=0.5
    )


def test_an_estimate_depends_on_nothing_beyond_two_hops_or_in_the_future():
    places = np.array([(x, y) for x in range(0, 8000, 1000) for y in (0, 1000)], float)
    readings = waves(places)
    before = velocities(run(places, readings))

    def changed_by(where):
        spoiled = readings.copy()
        spoiled[where] *= 1.5
        return ~np.isclose(velocities(run(places, spoiled)), before, 0, 0, equal_nan=True).all(axis=-1)

    # A reading goes one hop, and the constraints made from it one more.
    assert np.flatnonzero(changed_by(np.s_[:, 0]).any(axis=0)).tolist() == [0, 1, 2, 3, 4, 5]
    assert np.flatnonzero(changed_by(np.s_[30:]).any(axis=1))[0] == 30


@pytest.mark.parametrize("variance", [1e-26, 1e-25, 1e-24, 1e-23, 1e-22])
def test_the_covariance_stays_definite_with_almost_no_noise(variance):
    played = run(GRID, waves(GRID, 300), variance=variance, process_noise=0, states=4)
    a, b, c = (played.grid("motion", name)[5:] for name in ("var_u", "cov_uv", "var_v"))
    assert ((a > 0) & (a * c > b * b)).all()


def test_the_assumed_misfit_widens_the_ellipses_and_can_be_left_out_as_in_the_papers():
    assumed, bare = (run(GRID, waves(GRID), assumed_misfit=misfit) for misfit in (0.1, 0.0))
    assert (assumed.grid("motion", "var_u")[-1] > bare.grid("motion", "var_u")[-1]).all()
    np.testing.assert_allclose(np.median(velocities(bare)[-1], axis=0), (3, -2), atol=0.5)
