import os
import socket
import subprocess
from importlib.metadata import version
from pathlib import Path

import pytest

from cluster.machines import ClusterFile
from tests.commands import call

FILES = Path(__file__).parents[2] / "deploy/ray"


@pytest.mark.parametrize("name", ["on-premises", "aws"])
def test_our_cluster_files_pass_rays_schema_ask_for_a_token_and_send_no_usage_reports(name):
    cluster = ClusterFile.parse(path := FILES / f"{name}.yaml", path.read_text())
    assert cluster.worker_count == 2
    for role in ("head", "worker"):
        assert (
            "RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0"
            in cluster.config[f"{role}_start_ray_commands"][-1]
        )


@pytest.fixture(autouse=True)
def _own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))


def test_any_file_is_launched_with_the_token_and_the_operators_ray(tmp_path):
    keys = {"setup_commands": ["install"], "worker_start_ray_commands": ["ray start"]}
    launched = ClusterFile(Path("lab.yaml"), keys).as_launched()
    assert launched["file_mounts"] == {"~/.ray/auth_token": str(tmp_path / ".ray/auth_token")}
    assert "RAY_AUTH_MODE=token;" in launched["worker_start_ray_commands"][0]
    assert launched["setup_commands"] == [f"export DRIFTMESH_RAY={version('ray')}; install"]


def test_a_host_installs_the_clusters_ray_or_names_both_versions(tmp_path):
    programs = tmp_path / ".driftmesh/bin"
    programs.mkdir(parents=True)
    for name, script in {"pip": 'echo "$*" >>~/pip.log', "ray": "echo ray, version 2.55.0"}.items():
        (programs / name).write_text(f"#!/bin/sh\n{script}\n")
        (programs / name).chmod(0o755)

    def install(**variables):
        command = ["sh", FILES / "install.sh"]
        return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)

    assert install(DRIFTMESH_RAY="2.55.0").returncode == 0
    assert install().returncode == 0  # As on a worker that got the head's note.
    assert (tmp_path / "pip.log").read_text().count("ray==2.55.0") == 2
    other = install(DRIFTMESH_RAY="2.61.0")
    assert (other.returncode, "has Ray 2.55.0, but the cluster has 2.61.0" in other.stderr) == (1, True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cluster_name: lab\nprovider: {type: local}\nauth_mode: disabled", "auth_mode"),
        ("a: [", "not valid YAML"),
        ("cluster_name: lab", "'provider' is a required property"),
        ("cluster_name: lab\nprovider: {type: local}\nmax_workers: two", "max_workers"),
        (
            "cluster_name: lab\nprovider: {type: local}\nfile_mounts: {a: ./nowhere}",
            "./nowhere does not exist",
        ),
    ],
)
def test_a_bad_cluster_file_is_refused_before_anything_starts(text, cause, tmp_path, capsys):
    (tmp_path / "lab.yaml").write_text(text)
    done = call(capsys, "up", tmp_path / "lab.yaml")
    assert (done.status, cause in done.err) == (2, True)


def test_an_address_where_nothing_listens_is_refused_at_once(capsys, tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        done = call(capsys, "run", "rain", "--address", address, "--out", tmp_path)
    assert (done.status, "nothing answers" in done.err) == (2, True)
