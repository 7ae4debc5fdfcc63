"""Random fault plans on small networks. DRIFTMESH_FAULT_PLANS says how many; a failure's id is its seed."""

import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from cluster.network import Population
from driftmesh.jobs.catalogue import prepare
from driftmesh.jobs.track.scores import true_objects, true_tracks
from driftmesh.scenario.draft import load_draft
from nodeagent.arrays import take
from nodeagent.host.faults import Crash, FaultPlan, LinkFault
from nodeagent.motion.estimate import Status
from nodeagent.track.status import Status as TrackStatus
from tests.harness import play
from tests.map_fleets import METHODS, SMALL
from tests.probe import Probe, ProbeSettings, heard

STEPS = 30
SCENARIOS = [
    ("rain", {"estimator.method": "gradient", "network.nodes": 9}),
    ("cars", {"estimator.method": "gradient", "network.nodes": 9, "estimator.states": 4}),
    ("rain", {"estimator.method": "bank", "network.nodes": 7, "field.velocity": [8, 5]}),
    ("cars", {"estimator.method": "gradient", "network.nodes": 9, "relays.count": 2, "relays.range": 1500}),
    *(("gliders", SMALL | method) for method in METHODS.values()),
    ("clouds", {"field.size": [64, 40], "estimator.members": 6, "field.stationary": True, "steps": 10}),
    ("tripwires", {"network.nodes": 7, "network.range": 0.5, "field.objects": 8, "field.numbered": False}),
]
PLANS = int(os.environ.get("DRIFTMESH_FAULT_PLANS", len(SCENARIOS)))


def random_plan(seed, network):
    rng = np.random.default_rng(seed)
    count, step_seconds = len(network.names), network.step_seconds

    def period():
        start = int(rng.integers(network.steps))
        return {
            "start": start * int(rng.integers(2)),
            "end": rng.choice([None, start + int(rng.integers(1, 15))]),
        }

    def some_nodes():
        return tuple(rng.choice(count, rng.integers(1, count // 2 + 1), replace=False).tolist())

    def link_fault():
        options = {name: rng.random() for name in ("burst", "duty", "corrupt", "duplicate", "reorder")} | {
            "loss": rng.choice([1, rng.random()]),
            "delay": rng.exponential(step_seconds / 2),
            "jitter": rng.exponential(step_seconds),
            "bandwidth": 10 ** rng.uniform(2, 5) / step_seconds,
            "nodes": some_nodes(),
            "others": some_nodes(),
            "line": tuple(map(tuple, network.positions[rng.choice(count, 2, replace=False)] + 1)),
            "one_way": True,
        }
        return LinkFault(**period(), **{key: value for key, value in options.items() if rng.random() < 0.25})

    crashes = (
        Crash(**period(), nodes=some_nodes(), forget=rng.random() < 0.5) for _ in range(rng.integers(3))
    )
    return FaultPlan(seed, tuple(link_fault() for _ in range(rng.integers(1, 5))), tuple(crashes))


def assert_same_records(played, expected):
    for ours, theirs in zip(played.records, expected.records, strict=True):
        assert ours.tables.keys() == theirs.tables.keys()
        for name, table in ours.tables.items():
            for column, values in table.items():
                np.testing.assert_allclose(values, theirs.tables[name][column], rtol=1e-9, atol=1e-6)


def assert_sound_maps(played, job):
    for tables in (record.tables for record in played.records):
        # The ocean spans 14 to 23 °C, and a weight that had run away would be far beyond that.
        assert "weights" not in tables or (abs(tables["weights"]["weights"]) < 100).all()
        assert "sigma" not in tables or (tables["sigma"]["sigma"] > 0).all()


def assert_sound_flow(played, job):
    for rows in filter(None, (record.tables.get("flow") for record in played.records)):
        u, v, a, b, c, _ = rows["motion"].swapaxes(0, 1).astype(float)
        assert (np.hypot(u, v) < 15).all()  # The clouds move 2 pixels a frame.
        assert ((a > 0) & (a * c > b * b)).all()


def assert_sound_tracks(played, job):
    """Whatever a node has missed, a track that it calls ok is right to within its errors."""
    truth = job.inputs.truth
    for rows in filter(None, (record.tables.get("tracks") for record in played.records)):
        ok = take(rows, rows["status"] == TrackStatus.OK)
        true = true_tracks(truth.ends[true_objects(truth, ok)], ok["time"])
        for name, values in zip("xyuv", true.T, strict=True):
            assert (abs(ok[name] - values) < 8 * ok[f"sigma_{name}"]).all()


def assert_sound_motion(played, job):
    u, v, a, b, c, status = (
        played.grid("motion", name) for name in ("u", "v", "var_u", "cov_uv", "var_v", "status")
    )
    assert np.isfinite([u, v, a, b, c])[:, status == Status.OK].all()
    assert ((a > 0) & (a * c > b * b))[np.isfinite(u)].all()


SOUND = {"gliders": assert_sound_maps, "clouds": assert_sound_flow, "tripwires": assert_sound_tracks}


@pytest.mark.parametrize("seed", range(PLANS))
def test_a_random_fault_plan(seed):
    name, keys = SCENARIOS[seed % len(SCENARIOS)]
    draft = load_draft(name)
    draft.override({"seed": seed, "steps": STEPS, **keys})
    network = (job := prepare(draft)).network
    plan = random_plan(seed, network)
    played = play(network, faults=plan)
    SOUND.get(name, assert_sound_motion)(played, job)
    # Neither regrouping, nor a restart from a checkpoint, nor hearing everything twice may change anything.
    assert_same_records(play(network, actors=2, faults=plan, reload_at=seed % network.steps), played)
    if seed % 5 == 0:
        assert_same_records(play(network, faults=FaultPlan(seed, (LinkFault(duplicate=1),))), play(network))

    ledger = replace(
        network,
        populations=(Population(Probe, ProbeSettings(patience=3, rows=2), np.arange(len(network.names))),),
    )
    probed = play(ledger, faults=plan)
    assert set(Counter(row[1:] for row in heard(probed)).values()) <= {1}
    assert all(0 <= step - said <= 3 for step, _, _, said, _ in heard(probed))
    assert len(heard(probed)) == 2 * probed.traffic("delivered").sum()
    assert heard(play(ledger, actors=3, faults=plan, reload_at=seed % network.steps)) == heard(probed)
