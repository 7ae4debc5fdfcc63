"""Ray clusters that somebody else started: a job submitted to one, and one that asks for no token."""

import json
import shutil
import subprocess
import sys
from importlib.metadata import requires, version
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

from deploy.testbed.hosts import Testbed

pytestmark = pytest.mark.cluster
MANIFEST = Path(__file__).parents[2] / "deploy/ray/rayjob.yaml"
# The file keeps Ray from asking cloud metadata addresses, as in the Dockerfile.
QUIET = "export RAY_USAGE_STATS_ENABLED=0; echo {} >~/ray_bootstrap_config.yaml"
START = "ray start --object-store-memory=80000000 --num-cpus=1"


@pytest.fixture
def job_server(request):
    """A folder with what `ray[default]` adds. It is kept apart, so that all other tests run on plain Ray."""
    folder = request.config.cache.mkdir(f"ray-default-{version('ray')}")
    if not (folder / "complete").exists():
        extras = [each for each in map(Requirement, requires("ray")) if each.marker]
        wanted = [
            f"{each.name}{each.specifier}" for each in extras if each.marker.evaluate({"extra": "default"})
        ]
        install = [sys.executable, "-m", "pip", "install", "-qU", "--no-compile"]
        subprocess.run([*install, "-t", folder, *wanted], check=True)
        (folder / "complete").touch()
    return folder


def test_a_submitted_job_runs_on_its_cluster(tmp_path, job_server):
    (job,) = (part for part in yaml.safe_load_all(MANIFEST.read_text()) if part["kind"] == "RayJob")
    with Testbed(tmp_path, ["head", "w1"]) as bed:
        head, worker = bed.addresses.values()
        shutil.copytree(job_server, bed.home("head") / "extras")
        everywhere = f"{QUIET}; export RAY_AUTH_MODE=token RAY_AUTH_TOKEN=testbed-token"
        on_head = f"{everywhere} PYTHONPATH=$PYTHONPATH:~/extras"
        bed.succeed("head", f"{on_head}; {START} --head --node-ip-address={head}")
        bed.succeed("w1", f"{everywhere}; {START} --address={head}:6379 --node-ip-address={worker}")
        entrypoint = f"{job['spec']['entrypoint']} --set steps=5"
        said = bed.succeed(
            "head", f"{on_head}; ray job submit --address http://127.0.0.1:8265 -- {entrypoint}"
        )
    summary = json.loads((bed.home("head") / "results/rain/summary.json").read_text())
    assert summary["machines"] == {head: 2, worker: 2}
    assert "asks for no token" not in said


def test_an_open_cluster_gets_a_warning_and_another_version_is_named(tmp_path):
    run = f"{QUIET}; driftmesh run rain --address auto --set steps=2 --set runtime.actors=1"
    with Testbed(tmp_path, ["head"]) as bed:
        flags = f"--head --include-dashboard=false --node-ip-address={bed.addresses['head']}"
        bed.succeed("head", f"{QUIET}; RAY_AUTH_MODE=disabled {START} {flags}")
        joined = bed.run("head", run, timeout=300)
        (bed.home("head") / "sitecustomize.py").write_text("import ray; ray.__version__ = '2.0.0'")
        other = bed.run("head", f"export PYTHONPATH=$PYTHONPATH:~; {run}", timeout=300)
    assert (joined.returncode, joined.stderr.count("asks for no token")) == (0, 1), joined.stderr
    assert other.returncode == 1
    assert all(f"Ray: {each}" in other.stderr for each in ("2.0.0", version("ray"))), other.stderr
