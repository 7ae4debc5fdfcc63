"""Tiles as agents: grouping, checkpoints, link faults and nonsense."""

import numpy as np
import pytest

from driftmesh.jobs.flow.job import FlowJob
from driftmesh.scenario.draft import load_draft
from nodeagent.agent import Delivery, Rows
from nodeagent.flow.estimate import Status
from nodeagent.host.faults import Crash, FaultPlan, LinkFault
from nodeagent.host.host import Host
from tests.harness import play

ROUGH = FaultPlan(3, (LinkFault(loss=0.3, duplicate=0.2, jitter=40),), (Crash(2, 3, (1,), forget=True),))


def clouds(**keys):
    draft = load_draft("clouds")
    draft.override({"field.size": [64, 64], "steps": 5, "estimator.members": 16} | keys)
    return FlowJob(draft)


def column(played, name):
    return np.concatenate([record.tables["flow"][name] for record in played.records])


def last_error(job, played):
    motion = job.tiling.join(played.records[-1].tables["flow"]["motion"])
    return np.hypot(*(motion[:2] - job.inputs.frames.motion(len(played.records) - 1)))[8:-8, 8:-8].mean()


@pytest.mark.parametrize("method", ["letkf", "dd"])
def test_grouping_and_a_checkpoint_change_nothing_under_faults(method):
    network = clouds(**{"estimator.method": method, "estimator.members": 8}).network
    whole = play(network, faults=ROUGH)
    assert whole.traffic("dropped").sum() > 10
    for other in (play(network, 3, ROUGH, reload_at=2), play(network, 4, ROUGH, reload_at=0)):
        np.testing.assert_allclose(column(other, "motion"), column(whole, "motion"), rtol=0, atol=1e-6)
        assert np.array_equal(column(other, "status"), column(whole, "status"))


def test_tiles_without_any_halo_still_track_and_say_what_they_lack():
    job = clouds()
    linked, alone = play(job.network), play(job.network, faults=FaultPlan(links=(LinkFault(loss=1),)))
    assert last_error(job, linked) < last_error(job, alone) < 0.15
    status = job.tiling.join(alone.records[-1].tables["flow"]["status"])[0]
    assert (status[:, 32] == Status.ISOLATED)[4:].all()
    assert (status[4:30, 4:30] == Status.OK).all()
    assert alone.grid("flow", "halos_lost")[-1].tolist() == [9] * 4
    assert not linked.grid("flow", "halos_lost").any()


@pytest.mark.parametrize("forget", [False, True])
def test_a_crashed_tile_rejoins(forget):
    job = clouds(steps=8)
    played = play(job.network, faults=FaultPlan(crashes=(Crash(2, 4, (3,), forget=forget),)))
    assert last_error(job, played) < 0.06


def test_an_estimate_uses_no_later_frame():
    short, long = (column(play(clouds(steps=steps).network), "motion") for steps in (3, 4))
    assert np.array_equal(short, long[: len(short)])


@pytest.mark.parametrize("size", [3e38, 9e4, -9e4])
def test_absurd_messages_and_step_numbers_leave_a_tile_finite(size):
    network, random = clouds(**{"estimator.members": 8}).network, np.random.default_rng(0)
    agent = Host(network.role(0, np.arange(4), FaultPlan())).agent
    for frame, step in enumerate([2**50, 2**50 + 1, 2**50 + 2, 2**50 + 3, 2**50 + 9]):
        samples = network.world.advance(frame, {}).samples
        agent.sense(step, Rows(np.zeros(1, int), {name: values[:1] for name, values in samples.items()}))
        for turn, (name, kind) in enumerate(agent.kinds.items()):
            agent.send(turn)
            payload = {
                key: (size * random.uniform(-0.2, 1, (2, *shape))).astype(code)
                for key, (code, shape) in kind.columns.items()
            }
            heard = Delivery(np.array([2]), np.arange(2), payload, np.array([1, 99]), np.zeros(2, int))
            agent.receive(turn, {name: heard})
        assert np.isfinite(agent.estimates()["flow"]["motion"]).all()
