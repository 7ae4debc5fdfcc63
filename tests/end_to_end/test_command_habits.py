"""What every command does alike."""

import json
import shlex
import signal
from pathlib import Path

import pytest

from nodeagent.version import VERSION
from tests.commands import call, settings, start, wait_for_step


def test_the_version_is_printed(capsys):
    assert call(capsys, "--version").out == f"driftmesh {VERSION}\n"


@pytest.mark.parametrize(
    "arguments",
    [
        "motion r.csv --forecast 300 --forecast=600",
        "flow frames --timezone UTC --timezone CET",
        "link cut --steps 1 --steps 2",
    ],
)
def test_a_repeated_option_is_refused(capsys, arguments):
    done = call(capsys, *arguments.split())
    assert (done.status, "Keep one" in done.err) == (2, True), done.err


@pytest.mark.parametrize("key", ["live.prot=7000", "live.sensor.kind=seriel", "live.hosts.n99=pi"])
def test_a_wrong_live_key_is_refused_in_a_replay(capsys, tmp_path, key):
    done = call(capsys, "run", "rain", "--runtime", "local", "--set", key, "--out", tmp_path)
    assert (done.status, "live." in done.err) == (2, True), done.err


@pytest.mark.slow
def test_ctrl_c_prints_the_command_that_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    keys = settings(steps=40, network__nodes=6, runtime__pace=1, runtime__checkpoint_seconds=0)
    process = start("run", "rain", "--runtime", "local", "--overwrite", *keys)
    wait_for_step(tmp_path / "results/rain", 1)
    process.send_signal(signal.SIGINT)
    program, *again = shlex.split(process.communicate()[1].splitlines()[-1])
    assert (process.returncode, program) == (130, "driftmesh")
    done = call(capsys, *(word.replace("pace=1", "pace=1000") for word in again))
    assert (done.status, "Resuming at step" in done.err) == (0, True), done.err


@pytest.mark.slow
def test_the_desk_of_pis_runs_on_one_machine(tmp_path, capsys):
    desk = Path(__file__).parents[2] / "deploy/pi/desk.toml"
    done = call(capsys, "run", desk, "--runtime", "zmq", "--set", "steps=3", "--out", tmp_path, "--json")
    assert json.loads(done.out)["clock"] == "live"
