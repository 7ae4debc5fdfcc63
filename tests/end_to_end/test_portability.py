"""The file commands where there is no Ray and no POSIX. No Windows runs here, so its rules are imitated."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from cluster.runtimes.child import python_environment
from tests.commands import call

PROJECT = Path(__file__).parents[2]
LIKE_WINDOWS = """
import os, signal, sys, time
import psutil

def forbid_what_windows_does(event, arguments):
    if event == "open" and isinstance(arguments[0], (str, os.PathLike)) and os.path.isdir(arguments[0]):
        raise PermissionError(13, "a folder cannot be opened")
    if event in ("os.remove", "os.rename", "shutil.rmtree"):
        for path in map(os.path.realpath, arguments[: 2 if event == "os.rename" else 1]):
            if any(f"{file.path}/".startswith(f"{path}/") for file in psutil.Process().open_files()):
                raise SystemExit(f"{event} of {path}, which is open")

for module in "fcntl grp pty pwd ray resource syslog termios tty".split():
    sys.modules[module] = None
for module, names in (
    (os, "O_DIRECTORY fchmod fork getloadavg killpg mkfifo pread sched_getaffinity setsid statvfs"),
    (signal, "SIGALRM SIGHUP SIGKILL SIGPIPE SIGUSR1 alarm setitimer"),
    (time, "tzset"),
):
    for name in names.split():
        vars(module).pop(name, None)
import shutil
shutil._use_fd_functions = False
shutil._rmtree_impl = shutil._rmtree_unsafe
sys.addaudithook(forbid_what_windows_does)
from driftmesh.cli.main import main
main(sys.argv[1:])
"""


def like_windows(folder, *arguments):
    # Windows does not read or write UTF-8 unless it is told to.
    ours = [f"-Werror::EncodingWarning:{name}" for name in own_modules()]
    command = [sys.executable, "-Xwarn_default_encoding", *ours, "-c", LIKE_WINDOWS, *arguments]
    environment = python_environment() | {"PYTHONIOENCODING": "cp1252"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="cp1252")


def own_modules():
    files = (file for name in ("cluster", "driftmesh") for file in (PROJECT / name).rglob("*.py"))
    return [".".join(file.relative_to(PROJECT).with_suffix("").parts) for file in files]


def test_motion_runs_on_files_without_posix_or_ray(tmp_path):
    (tmp_path / "stations.csv").write_text("id,x,y\nŁódź,0,0\nb,900,0\nc,0,900\n", encoding="utf-8")
    rows = "".join(f"2024-06-01T00:{minute:02}Z,{minute % 5},{minute % 3},1\n" for minute in range(12))
    (tmp_path / "rain.csv").write_text(f"time,Łódź,b,c\n{rows}", encoding="utf-8")
    done = like_windows(tmp_path, "motion", "rain.csv", "--stations", "stations.csv", "--out", "Łódź")
    assert done.returncode == 0, done.stderr
    assert "Łódź" in (tmp_path / "Łódź/estimates.csv").read_text(encoding="utf-8")
    assert not (tmp_path / "Łódź/checkpoint").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        "run gliders --set steps=12",
        "run clouds --set steps=3 --set field.size=[64,40] --set estimator.members=6",
        "run tripwires --set network.nodes=7 --set network.range=0.5 --set field.objects=4",
        "sweep rain --vary links.loss=0,0.5 --set steps=5 --set network.nodes=4",
    ],
)
def test_the_other_jobs_and_sweeps_do_too(tmp_path, command):
    done = like_windows(tmp_path, *command.split(), "--runtime", "local")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("command", ["run rain", "sweep rain --vary links.loss=0,0.5", "up lab.yaml"])
def test_what_needs_ray_says_why_it_is_absent(command, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "ray", None)
    (tmp_path / "lab.yaml").write_text("cluster_name: lab")
    done = call(capsys, *command.split())
    assert (done.status, "where Ray has no wheel" in done.err) == (2, True), done.err
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("system", "machine", "python", "wanted"),
    [
        ("linux", "x86_64", "3.11", True),
        ("linux", "aarch64", "3.14", True),
        ("darwin", "arm64", "3.13", True),
        ("win32", "AMD64", "3.12", True),
        ("darwin", "x86_64", "3.12", False),
        ("win32", "ARM64", "3.12", False),
        ("linux", "armv7l", "3.11", False),
        ("linux", "x86_64", "3.15", False),
    ],
)
def test_ray_is_required_only_where_it_has_a_wheel(system, machine, python, wanted):
    declared = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]
    (ray,) = (each for each in map(Requirement, declared) if each.name == "ray")
    place = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    assert ray.marker.evaluate(place) is wanted
