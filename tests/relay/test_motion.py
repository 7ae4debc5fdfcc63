"""Relays in the motion network."""

import numpy as np
import pandas as pd
import pytest

import driftmesh
from driftmesh.jobs.catalogue import prepare
from driftmesh.scenario.draft import load_draft
from nodeagent.agent import Delivery, Group, Rows
from relay.motion import MotionRelay, PoolSettings, intersect
from tests.harness import play


@pytest.fixture(scope="module")
def islands(tmp_path_factory):
    """A grid of nine, a pair that sees along one line only, and a gauge on its own."""
    places = [(x, y) for x in (0, 1200, 2400) for y in (0, 1200, 2400)] + [(7000, 0), (8200, 0), (7000, 5000)]
    path = tmp_path_factory.mktemp("islands") / "stations.csv"
    pd.DataFrame(places, columns=["x", "y"]).rename(index="s{}".format).to_csv(path, index_label="id")
    return {"network.layout": "file", "network.stations": str(path), "steps": 100}


def last_of(keys):
    return driftmesh.run("rain", runtime="local", settings=keys).isel(time=-1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bank", "gradient"])
def test_nodes_without_usable_neighbours_get_an_estimate(islands, method):
    keys = islands | {"estimator.method": method}
    assert last_of(keys)["status"].values[-1] != "ok"
    # s9 is out of every relay's range, and hears only s10. The relays' links are mostly down.
    relays = {"relays.positions": [[2400, 2400], [8600, 0], [7000, 5200]], "relays.range": 500}
    fading = {"links.faults": [{"nodes": ["relay1", "relay2", "relay3"], "burst": 0.6, "burst_steps": 2}]}
    last = last_of(keys | relays | fading)
    assert last["status"].values[9:].tolist() == ["ok"] * 3
    miss = np.hypot(last["u"] - last["u_true"], last["v"] - last["v_true"]).values
    assert miss[9:].max() < 1.5 * miss[:9].max() + 0.1
    assert last["node"].values[-1] == "s11"


def test_a_range_without_relays_is_pointed_out():
    draft = load_draft("rain")
    draft.override({"relays.range": 5000})
    assert "Set relays.count" in " ".join(prepare(draft).notes)


def test_a_first_guess_is_not_passed_on(islands):
    keys = islands | {"estimator.method": "gradient", "relays.count": 1, "steps": 15}
    ok = (driftmesh.run("rain", runtime="local", settings=keys)["status"] == "ok").values
    assert ok[-1, -1]
    assert ok[:, -1].argmax() >= ok.any(axis=1).argmax() + 7


@pytest.mark.slow
def test_the_runtimes_agree(islands):
    keys = islands | {"estimator.method": "gradient", "relays.count": 2, "steps": 20, "links.loss": 0.2}
    here, there = (
        driftmesh.run("rain", runtime=runtime, settings=keys | {"runtime.actors": 2})
        for runtime in ("local", "zmq")
    )
    assert here["u"][-1, -1].notnull()
    np.testing.assert_allclose(there["u"], here["u"])


@pytest.mark.parametrize("scenario", ["rain", "cars"])
def test_grouping_and_a_restart_change_nothing(scenario):
    draft = load_draft(scenario)
    draft.override({"steps": 20, "network.nodes": 9, "relays.count": 2, "estimator.method": "gradient"})
    network = prepare(draft).network
    whole, split = play(network), play(network, actors=3, reload_at=13)
    assert whole.traffic("sent")[:, -2:].any()
    np.testing.assert_array_equal(whole.grid("motion", "u"), split.grid("motion", "u"))


def ring():
    """Three nodes that all hear each other; the first has one estimate, once."""
    nodes = MotionRelay(Group(np.arange(3), np.zeros((3, 2)), 1.0, 60.0), PoolSettings(1))
    nodes.sense(2**40, Rows())
    nodes.pour(np.array([0]), np.array([[3.0, 4.0]]), np.array([[0.25, 0.0, 0.25]]))
    return nodes


def test_an_estimate_that_goes_round_and_round_gains_nothing_and_expires():
    nodes, variances = ring(), []
    for step in range(1, 70):
        if len(rows := nodes.send(0)["pool"]):
            slot, row = np.nonzero(np.arange(3)[:, None] != rows.slot)
            heard = Delivery(np.bincount(slot, minlength=3), row, rows.columns, rows.slot, 0 * rows.slot)
            nodes.receive(0, {"pool": heard})
        known, velocity, covariance = nodes.shared(np.arange(3))
        if known.all():
            np.testing.assert_allclose(velocity, [[3, 4]] * 3)
            variances.append(covariance[2, 0])
        nodes.sense(2**40 + step, Rows())
    assert 30 <= len(variances) <= 31
    assert variances[0] == pytest.approx(0.25)
    assert (np.diff(variances) > 0).all()
    assert not len(nodes.send(0)["pool"])


def test_disagreement_counts_as_uncertainty_and_spares_a_sure_node():
    nodes = ring()
    nodes.pour(np.array([0]), np.array([[5.0, 4.0]]), np.array([[0.25, 0.0, 0.25]]))
    _, *pooled = nodes.shared(np.array([0]))
    assert pooled[1][0].tolist() == pytest.approx([1.22, 0, 0.25], abs=0.01)
    own = np.array([[3.0, 4.0]]), np.array([[0.25, 0.0, 0.25]])
    np.testing.assert_allclose(intersect(own, pooled)[0], own[0])


def test_absurd_pools_are_survived():
    nodes, rng = ring(), np.random.default_rng(0)
    payload = {
        "pool": rng.choice(np.float32([-3e38, -1, 0, 1e-30, 1, 3e38]), (3000, 12)),
        "degree": np.zeros(3000, "u4"),
    }
    rows = np.arange(3000)
    nodes.receive(0, {"pool": Delivery(np.full(3, 1000), rows, payload, rows, 0 * rows)})
    assert all(np.isfinite(part).all() for part in nodes.shared(np.arange(3)))
