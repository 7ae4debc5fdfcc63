"""The packaged product, away from the source tree."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.exhaustive)])
def test_an_installed_copy_runs_rain_on_ray_from_an_empty_folder(source, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    pip = [sys.executable, "-m", "pip"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", "-q", "--no-deps", "-w", tmp_path, PROJECT], check=True)
    elif not (PROJECT / ".git").exists():
        pytest.skip("not a git checkout")
    package = next(tmp_path.glob("*.whl"), f"git+{PROJECT.as_uri()}")
    venv.create(tmp_path / "venv")
    python = ["--python", tmp_path / "venv/bin/python"]
    subprocess.run([*pip, *python, "install", "-q", "--no-deps", package], check=True, env=environment)
    # The dependencies are borrowed, to save installing them again. The link to the source tree is not.
    (site,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    (tmp_path / "empty").mkdir()
    command = [tmp_path / "venv/bin/driftmesh", "run", "rain", "--json", "--set", "runtime.actors=2"]
    done = subprocess.run(command, cwd=tmp_path / "empty", env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["scores"]["angle"] < 6
    assert (tmp_path / "empty/results/rain/report.html").stat().st_size > 100_000
