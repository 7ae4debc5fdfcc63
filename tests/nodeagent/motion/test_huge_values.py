"""Finite but absurd numbers, from a sensor or a neighbour, never give an answer that is not finite."""

from dataclasses import replace

import numpy as np
import pytest

from nodeagent.agent import Rows
from nodeagent.motion.bank import BankAgent, BankSettings
from nodeagent.motion.estimate import Status
from nodeagent.motion.gradient import GradientAgent, GradientSettings
from tests.bank_fields import REACH, scattered, waves
from tests.harness import play, sensor_network

PLACES = scattered(12)
TRACKS = PLACES + 20 * np.arange(40)[:, None, None]
SPOILT = range(24, 34)


class Garbling:
    """For a while, node 0 sends extreme numbers in some of its columns."""

    def sense(self, step, samples):
        self.now = step
        super().sense(step, samples)

    def send(self, turn):
        rng = np.random.default_rng([self.group.seed, self.now, turn])
        return {kind: self.garbled(rows, rng) for kind, rows in super().send(turn).items()}

    def garbled(self, rows, rng):
        columns = {name: column.copy() for name, column in rows.columns.items()}
        for column in columns.values() if self.now in SPOILT else ():
            if column.dtype.kind == "f":
                largest = float(np.finfo(column.dtype).max)
                extremes = np.outer([1, -1], [0.99 * largest, largest**0.5, largest**0.25, 1 / largest, 0])
            else:
                extremes = np.array([np.iinfo(column.dtype).min, min(np.iinfo(column.dtype).max, 2**16 - 1)])
            chosen = (rng.random(column.shape).T < 0.4) & (rows.slot == 0)
            column[chosen.T] = rng.choice(extremes.ravel(), chosen.sum())
        return Rows(rows.slot, columns)


class GarblingBank(Garbling, BankAgent):
    pass


class GarblingGradient(Garbling, GradientAgent):
    pass


def assert_finite_answers(played):
    ok = played.grid("motion", "status") == Status.OK
    assert ok[: SPOILT.start].any()
    for column in ("u", "v", "var_u", "cov_uv", "var_v"):
        assert np.isfinite(played.grid("motion", column)[ok]).all()
    assert (played.grid("motion", "var_u")[ok] > 0).all()
    assert not np.isinf(played.grid("forecast", "value")).any()
    for name in ("mean", "covariance", "surface", "misfit"):
        assert np.isfinite(played.runtime.hosts[0].agent.state.get(name, 0)).all(), f"{name} is lost for good"


@pytest.mark.parametrize("places", [PLACES, TRACKS], ids=["fixed", "moving"])
@pytest.mark.parametrize(
    ("agent", "settings"),
    [(GarblingBank, BankSettings(forecast=120)), (GarblingGradient, GradientSettings())],
)
@pytest.mark.parametrize("seed", range(2))
def test_from_a_neighbour(agent, settings, places, seed):
    network = sensor_network(agent, settings, places, waves(places, 6 + 3j, 40, seed=seed), REACH)
    assert_finite_answers(play(replace(network, seed=seed)))


@pytest.mark.parametrize("huge", [-9e29, 1e39, 1.7e308])
@pytest.mark.parametrize(
    ("agent", "settings"),
    [
        (BankAgent, BankSettings(forecast=120)),
        (BankAgent, BankSettings(screen=False)),
        (GradientAgent, GradientSettings()),
    ],
)
def test_from_a_sensor(agent, settings, huge):
    readings = waves(PLACES, 6 + 3j, 40)
    readings[SPOILT, 0] = huge * np.resize([1, 1, -1, 0.5, 0], len(SPOILT))
    assert_finite_answers(play(sensor_network(agent, settings, PLACES, readings, REACH)))
