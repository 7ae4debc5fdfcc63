"""Ray's real launcher on separate hosts, with the cluster file that we ship."""

import json
import shlex
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
import yaml

import driftmesh
from deploy.testbed.hosts import Testbed
from tests.commands import settings, wait_until

pytestmark = pytest.mark.cluster
DEPLOY = Path(__file__).parents[2] / "deploy"
KEYS = {"steps": 60, "links.loss": 0.3, "runtime.actors": 3}
RUN = " ".join(["driftmesh run rain --address auto --json", *settings(**KEYS)])
# `ray up` itself is told to send no report; the file must see to everything else.
PLAIN_RAY = "RAY_USAGE_STATS_ENABLED=0 ray"
PLUGIN = Path(__file__).with_name("counting_plugin.py")
AWAIT_WORKERS = """
import ray, time
ray.init("auto")
while sum(node["Alive"] for node in ray.nodes()) < 3:
    time.sleep(0.5)
"""


@pytest.fixture
def lab(tmp_path):
    with Testbed(tmp_path, ["operator", "head", "w1", "w2"]) as hosts:
        config = yaml.safe_load((DEPLOY / "ray/on-premises.yaml").read_text())
        workers = [hosts.addresses[name] for name in ("w1", "w2")]
        config["provider"] |= {"head_ip": hosts.addresses["head"], "worker_ips": workers}
        config["auth"] = {"ssh_user": "root", "ssh_private_key": hosts.KEY}
        home = hosts.home("operator")
        (home / "lab.yaml").write_text(yaml.safe_dump(config))
        (home / "dist").mkdir()
        shutil.copytree(DEPLOY / "ray", home / "deploy/ray")
        yield hosts


def assert_like_local(folder):
    local = driftmesh.run("rain", runtime="local", settings=KEYS | {"runtime.actors": 1})
    xr.testing.assert_allclose(xr.load_dataset(folder / "result.nc"), local, rtol=0, atol=1e-6)
    return json.loads((folder / "summary.json").read_text())


def assert_sweeps_without_shared_files(lab):
    (lab.home("head") / "own.csv").write_text("id,x,y\na,0,0\nb,1500,0\nc,0,1500\nd,1500,1500\n")
    keys = settings(network__layout="file", network__stations="own.csv", steps=20)
    sweep = " ".join(["driftmesh sweep rain --vary links.loss=0,0.3,0.6 --seeds 2", *keys])
    lab.succeed("head", f"{sweep} --runtime local --out here")
    # Paced, so that there are more runs under way than the head has cores.
    lab.succeed("head", f"{sweep} --address auto --set runtime.pace=8 --out spread")
    here, spread = (pd.read_csv(lab.home("head") / name / "sweep.csv") for name in ("here", "spread"))
    pd.testing.assert_frame_equal(here.drop(columns="cpu_seconds"), spread.drop(columns="cpu_seconds"))

    def has_scratch(host):
        return any((lab.folder / host / "tmp").glob("driftmesh-*"))

    endless = f"{sweep} --address auto --set steps=5000 --set runtime.pace=2 --out stopped"
    with lab.start("head", f"echo $$ > sweep.pid; exec {endless}") as driver:
        try:
            wait_until(lambda: has_scratch("w1") or has_scratch("w2"))
        finally:
            lab.succeed("head", "kill $(cat sweep.pid)")
        assert driver.wait(60) == 130
    wait_until(lambda: not any(map(has_scratch, ("head", "w1", "w2"))), 60)


def assert_plugin_runs_without_shared_files(lab):
    shutil.copyfile(PLUGIN, lab.home("head") / "only_here.py")
    keys = settings(estimator__method="counting", estimator__stride=2, steps=5, links__loss=0)
    summary = json.loads(lab.succeed("head", f"{RUN} --plugin only_here.py {' '.join(keys)} --out plugged"))
    assert len(summary["machines"]) == 3
    last = xr.load_dataset(lab.home("head") / "plugged/result.nc").isel(time=-1)
    assert (last.u == 10).all()
    assert (last.v > 0).all()


def assert_token_is_needed(lab):
    join = "RAY_USAGE_STATS_ENABLED=0 RAY_AUTH_MODE=disabled python -c 'import ray; ray.init(\"auto\")'"
    assert "AuthenticationError" in lab.run("w1", join).stderr


def noted_rays(lab):
    return {(lab.home(host) / ".driftmesh-ray").read_text().strip() for host in ("head", "w1", "w2")}


def runs_ray(lab, host):
    return "raylet" in lab.succeed(host, "cat /proc/[0-9]*/comm || true")


def assert_a_large_run_has_a_field_server_on_each_machine(lab):
    keys = {"network.nodes": 3000, "steps": 12, "estimator.method": "gradient"}
    flags = " ".join(settings(**keys, runtime__actors=3, runtime__pace=1))
    command = f"driftmesh run rain --address auto {flags} --out large"
    with lab.start("head", command, stdout=subprocess.DEVNULL) as driver:
        for name in ("head", "w1", "w2"):
            titles = "cat /proc/[0-9]*/cmdline 2>/dev/null || true"
            wait_until(lambda name=name, titles=titles: "ray::FieldServerWorker" in lab.succeed(name, titles))
        assert driver.wait(timeout=300) == 0
    expected = driftmesh.run("rain", runtime="local", settings=keys)
    xr.testing.assert_allclose(xr.load_dataset(lab.home("head") / "large/result.nc"), expected, atol=1e-6)


def test_plain_ray_up_spreads_actors_and_survives_losing_a_machine(lab):
    lab.succeed("operator", f"{PLAIN_RAY} get-auth-token --generate")
    lab.succeed("operator", f"{PLAIN_RAY} up -y --no-config-cache lab.yaml")
    lab.succeed(
        "head", f"RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 python -c {shlex.quote(AWAIT_WORKERS)}"
    )
    assert_token_is_needed(lab)
    assert noted_rays(lab) == {version("ray")}
    lab.succeed("operator", f"{PLAIN_RAY} exec lab.yaml '{RUN} --out whole'")
    summary = assert_like_local(lab.home("head") / "whole")
    assert list(summary["machines"].items()) == [(lab.addresses[name], 1) for name in ("head", "w1", "w2")]
    # Random placement would seldom spread this many evenly.
    many = lab.succeed("head", f"{RUN} --set runtime.actors=6 --set steps=2 --out many")
    assert json.loads(many)["machines"] == {lab.addresses[name]: 2 for name in ("head", "w1", "w2")}
    assert_a_large_run_has_a_field_server_on_each_machine(lab)

    paced = " ".join(settings(runtime__pace=4, runtime__checkpoint_seconds=1))
    with lab.start("head", f"{RUN} {paced} --out broken", stdout=subprocess.DEVNULL) as driver:
        status = "driftmesh status --run broken --json || echo {}"
        wait_until(lambda: (json.loads(lab.succeed("head", status)).get("step") or 0) > 8)
        lab.partition(["w2"], ["head", "w1"])
        lab.power_off("w2")
        assert driver.wait(timeout=300) == 0
    summary = assert_like_local(lab.home("head") / "broken")
    assert summary["restarts"] >= 1
    assert lab.addresses["w2"] not in summary["machines"]


def test_up_names_an_absent_worker_and_down_stops_everyone(lab):
    # A file from before it said anything of tokens, which `up` has to see to.
    file = lab.home("operator") / "lab.yaml"
    config = yaml.safe_load(file.read_text().replace("RAY_AUTH_MODE=token", ""))
    del config["file_mounts"]["~/.ray/auth_token"]
    file.write_text(yaml.safe_dump(config))
    lab.power_off("w2")
    short = lab.run("operator", "driftmesh up lab.yaml --timeout 0", timeout=300)
    assert short.returncode == 1
    assert lab.addresses["w2"] in short.stderr.splitlines()[-1]
    lab.power_on("w2")
    assert "3 machines are up" in lab.succeed("operator", "driftmesh up lab.yaml")
    assert all(runs_ray(lab, host) for host in ("head", "w1", "w2"))
    assert_token_is_needed(lab)
    assert_plugin_runs_without_shared_files(lab)
    assert_sweeps_without_shared_files(lab)
    lab.succeed("operator", "driftmesh down lab.yaml")
    assert not any(runs_ray(lab, host) for host in ("head", "w1", "w2"))
