"""What the first release's own code leaves behind is taken up by today's."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import driftmesh
from driftmesh.jobs.catalogue import prepare
from driftmesh.scenario.draft import load_draft
from nodeagent.daemon.node_checkpoint import NodeCheckpoint
from nodeagent.daemon.role_file import read_role
from nodeagent.host.faults import FaultPlan
from nodeagent.host.host import Host
from tests.commands import call, settings, wait_for_step
from tests.released import released_environment, start_released

RAIN = {"network.nodes": 6, "steps": 60, "links.loss": 0.2, "field.velocity": [8, 5]}


def killed_under_the_first_release(folder, keys):
    pacing = settings(runtime__pace=20, runtime__checkpoint_seconds=0)
    command = ("run", "rain", "--runtime", "local", "--out", folder, *settings(**keys))
    with start_released(*command, *pacing) as driver:
        wait_for_step(folder, 20)
        os.kill(driver.pid, signal.SIGKILL)
        driver.communicate()
    return command


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_undisturbed_result(tmp_path, capsys):
    keys = RAIN | {"estimator.method": "gradient"}
    resumed = call(capsys, *killed_under_the_first_release(tmp_path, keys), "--resume")
    assert (resumed.status, "Resuming at step 0" in resumed.err) == (0, False), resumed.err
    expected = driftmesh.run("rain", runtime="local", settings=keys)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "result.nc"), expected, rtol=0, atol=1e-6)


@pytest.mark.slow
def test_a_killed_run_of_a_method_that_has_since_changed_keeps_its_finished_steps(tmp_path, capsys):
    keys = RAIN | {"estimator.forecast": 120}
    resumed = call(capsys, *killed_under_the_first_release(tmp_path / "out", keys), "--resume", "--json")
    assert resumed.status == 0, resumed.err
    with start_released(
        "run", "rain", "--runtime", "local", "--out", tmp_path / "old", *settings(**keys)
    ) as run:
        run.communicate()
    new, old = (
        xr.load_dataset(tmp_path / name / "result.nc")[["u", "v", "status"]] for name in ("out", "old")
    )
    xr.testing.assert_allclose(new.isel(time=slice(20)), old.isel(time=slice(20)), rtol=0, atol=1e-6)
    assert (new["status"][-1] == "ok").any()
    assert json.loads(resumed.out)["scores"]["angle"] < 30


STORE_NODES = """
import sys
from pathlib import Path

import numpy as np

from cluster.loading import load_draft
from cluster.pipeline import prepare
from nodeagent.blueprint import freeze
from nodeagent.checkpoint import seal
from nodeagent.host.faults import FaultPlan
from nodeagent.host.host import Host
from nodeagent.host.keeper import Keeper

for scenario in map(Path, sys.argv[1:]):
    network = prepare(load_draft(scenario)).network
    for node in (crew.nodes[0] for crew in network.crews):
        role = network.role(node, np.arange(len(network.names)), FaultPlan())
        folder = Path(scenario.parent.name, str(node))
        Keeper(folder, role).save(3, Host(role).save(), FaultPlan())
        (folder / "role.bin").write_bytes(seal(freeze(role)))
"""
SCENARIOS = sorted(Path(__file__).parent.glob("v1/*/mine.toml"))


@pytest.fixture(scope="module")
def old_nodes(tmp_path_factory):
    """For each method's example, a folder of each kind of node, as the first release wrote it."""
    folder = tmp_path_factory.mktemp("nodes")
    command = [sys.executable, "-c", STORE_NODES, *SCENARIOS]
    subprocess.run(command, cwd=folder, env=released_environment(), check=True)
    return folder


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda path: path.parent.name)
def test_a_nodes_role_loads_and_its_state_is_kept_with_the_old_role_or_a_new_one(scenario, old_nodes):
    network = prepare(load_draft(scenario)).network
    folders = sorted((old_nodes / scenario.parent.name).iterdir())
    assert len(folders) == len(network.populations)
    for folder in folders:
        deployed_again = network.role(int(folder.name), np.arange(len(network.names)), FaultPlan())
        for role in (read_role(folder / "role.bin"), deployed_again):
            checkpoint = NodeCheckpoint(folder, role)
            assert (checkpoint.step, checkpoint.state is not None) == (3, True)
            assert Host(role, checkpoint.state).save()
