import socket
from pathlib import Path

import pytest

from cluster.machines import ClusterFile
from tests.commands import call

FILES = Path(__file__).parents[2] / "deploy/ray"


@pytest.mark.parametrize("name", ["on-premises", "aws"])
def test_our_cluster_files_pass_rays_schema_and_send_no_usage_reports(name):
    cluster = ClusterFile.parse(path := FILES / f"{name}.yaml", path.read_text())
    assert cluster.worker_count == 2
    for role in ("head", "worker"):
        assert "RAY_USAGE_STATS_ENABLED=0" in cluster.config[f"{role}_start_ray_commands"][-1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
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
