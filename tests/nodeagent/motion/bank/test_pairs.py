"""The fit to the correlations of pairs of stations."""

import numpy as np
import pytest

from nodeagent.motion.bank import pairs
from nodeagent.motion.bank.layout import SOURCES
from nodeagent.motion.bank.window import AGES, TARGET, Window
from tests.bank_fields import REACH, run, scattered, velocities, waves

STORM = 14 + 7j


def test_the_derivatives_are_those_of_the_model():
    offsets = np.random.default_rng(0).normal(0, 2, (1, SOURCES - 1, 2)) @ [1, 1j]
    point = np.array([[0.8, -0.5, 1.2, 2.0, 0.7, 0.3, -0.4]])

    def model(parameters):
        return pairs._model(parameters[:, :2], parameters[:, 2:], offsets)

    for index, nudge in enumerate(0.003 * np.eye(7)):
        slope = (model(point + nudge)[0] - model(point - nudge)[0]) / 0.006
        np.testing.assert_allclose(model(point)[1][:, index], slope, atol=1e-3)


@pytest.mark.parametrize("level", [0, 1e4])
def test_correlations_are_pearsons_over_the_beats_that_both_stations_have(level):
    rng, beats = np.random.default_rng(0), 40
    readings = level + rng.gamma(1, size=(beats, 1)) + rng.gamma(1, size=(beats, SOURCES))
    readings[:, 2] = level + 0.1
    known, state = rng.random(readings.shape) > 0.2, pairs.blank_state(1)
    for beat in range(AGES, beats):
        state["tick"], ages = np.array([beat]), beat - np.arange(AGES)
        window = Window(np.array([0]), readings[None, ages], known[None, ages], None)
        pairs._add_moments(state, window, memory=1e6)
    found, weight = pairs._correlations(state["pair_moments"], memory=1e6)
    own = np.arange(AGES, beats) - TARGET
    earlier = own - 2
    both = known[own, 0] & known[earlier, 1]
    expected = np.corrcoef(np.sqrt([readings[own[both], 0], readings[earlier[both], 1]]))[0, 1]
    assert found[0, TARGET + 2, 0] == pytest.approx(expected, abs=0.01)
    assert not weight[0, :, 1].any(), "a station that never changes correlates with nothing"


def noisy_storm(**options):
    """A dense, noisy network that a storm crosses within a few steps."""
    places, rng = scattered(40), np.random.default_rng(0)
    field = np.log(waves(places, STORM, 70, size=4000, step_seconds=200))
    readings = np.exp(field + rng.normal(0, 0.6 * field.std(), field.shape))
    return velocities(run(places, readings, REACH, 200, **options))[-20:]


def test_a_storm_over_a_dense_noisy_network_is_not_taken_for_slow(monkeypatch):
    with_pairs = np.nanmedian(np.abs(noisy_storm() / STORM - 1))
    monkeypatch.setattr(pairs, "NOISY", 1)
    assert with_pairs < 0.2
    assert with_pairs < 0.7 * np.nanmedian(np.abs(noisy_storm() / STORM - 1))


@pytest.mark.slow
def test_it_does_not_matter_how_the_nodes_are_grouped():
    np.testing.assert_allclose(noisy_storm(actors=3), noisy_storm(), atol=1e-6)


@pytest.mark.parametrize(
    "equations", [[-1, 0, 1, 0, 0, 1, 1], [1, 2, 1, 0, 0, 1, 1], [1, 0, 1, 0, 0, -1, 1], [0] * 7]
)
def test_equations_without_a_minimum_give_no_opinion(equations):
    start, slots = np.array([1 + 1j]), np.array([0])
    opinion = pairs.opinion(pairs.blank_state(1), slots, np.array([equations], float), start, np.array([0.3]))
    assert np.isnan(opinion.doubt).all()
    assert opinion.velocity == start
