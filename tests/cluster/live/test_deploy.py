import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import pytest
import tomli_w

from cluster.live.bundles import PI_FILES
from cluster.live.deployment import load_deployment
from nodeagent.daemon.config import load_setup
from tests.commands import call, settings

EXAMPLES = Path(__file__).parents[3] / "deploy/pi"
NAMES = ["$(touch pwned)", "=1+1", "../%h 'a'"]


@pytest.fixture
def deploy(tmp_path, capsys, monkeypatch):
    """Deploys three stations in a row, of which the last two share a host."""
    monkeypatch.chdir(tmp_path)

    def run(*flags, names=NAMES, **live):
        rows = "".join(f"{name},{1000 * n},0\n" for n, name in enumerate(names))
        (tmp_path / "stations.csv").write_text(f"id,x,y\n{rows}")
        hosts = {name: "pi@b.test" if n else "a.test" for n, name in enumerate(names)}
        section = {"collector": "laptop.test", "hosts": hosts, "sensor": {"kind": "pulses", "pin": 17}} | live
        keys = {"network": {"stations": "stations.csv", "range": 1500}, "field": {"kind": "sensors"}}
        keys["live"] = {key: value for key, value in section.items() if value is not None}
        (tmp_path / "net.toml").write_text(tomli_w.dumps(keys))
        return call(capsys, "deploy", "net.toml", "--out", "out", *(flags or ["--no-install"]))

    return run


def setup_of(node):
    return load_setup(next(Path("out/live/bundles").glob(f"*/nodes/{node}/node.json")))


def test_a_bundle_holds_only_its_own_secrets_and_what_a_node_imports(deploy):
    assert deploy().status == 0
    bundle, deployment = Path("out/live/bundles/a.test"), load_deployment(Path("out"))
    text = b"".join(file.read_bytes() for file in bundle.rglob("*") if file.is_file())
    posts = (*deployment.nodes, deployment.collector)
    assert [post.keys.secret.encode() in text for post in posts] == [True, False, False, False]
    assert {path.name for path in (bundle / "lib").iterdir()} - {"relay"} == {"driftmesh", "nodeagent"}
    assert {path.name for path in (bundle / "lib/driftmesh").iterdir()} == {"__init__.py", "extend.py"}
    wanted = [line.partition(">")[0] for line in (bundle / "requirements.txt").read_text().split()]
    assert wanted == ["gpiozero", "msgpack", "numpy", "pyzmq", "scipy"]
    assert stat.S_IMODE(Path("out/live/deployment.json").stat().st_mode) == 0o600
    assert [[peer.node for peer in setup_of(n).config.peers] for n in range(3)] == [[1], [0, 2], [1]]
    assert [setup_of(n).config.listen for n in (1, 2)] == ["tcp://*:7402", "tcp://*:7403"]
    assert [setup_of(n).config.name for n in range(3)] == NAMES
    assert deployment.schedule.epoch % 60 == 0
    assert deployment.schedule.steps is None


def test_an_upgrade_keeps_keys_and_epoch_and_may_add_a_node(deploy):
    deploy()
    before = setup_of(2)
    assert deploy("--no-install", "--delay", 1000, names=[*NAMES, "new"]).status == 0
    after = setup_of(2)
    assert (after.keys, after.state, after.config.schedule) == (
        before.keys,
        before.state,
        before.config.schedule,
    )
    assert [peer.name for peer in after.config.peers] == ["=1+1", "new"]
    assert "only add nodes" in deploy(names=NAMES[::-1]).err
    assert "cannot change" in deploy("--no-install", *settings(field__step=5), names=[*NAMES, "new"]).err
    assert deploy("--no-install", "--overwrite").status == 0
    assert setup_of(2).keys != before.keys


@pytest.mark.parametrize(
    ("live", "words"),
    [
        ({"hosts": dict.fromkeys(NAMES, "$(x)")}, "must be HOST or USER@HOST"),
        ({"hosts": dict.fromkeys(NAMES, "-oProxyCommand=x")}, "must be HOST or USER@HOST"),
        ({"hosts": {NAMES[0]: "a"}}, "node '=1+1' has no host"),
        ({"hosts": {"=1+2": "a"}}, "Did you mean '=1+1'"),
        ({"hosts": dict(zip(NAMES, ["a@h", "b@h", "c"], strict=True))}, "another user"),
        ({"collector": None}, "live.collector: missing"),
        ({"collector": "localhost"}, "loopback"),
        ({"sensor": None}, "has nothing to read"),
        ({"sensor": {"kind": "pulses", "pin": "seven"}}, "live.sensor.pin: must be a valid integer"),
        ({"sensor": {"kind": "pulses", "pin": 4, "scale": float("nan")}}, "finite"),
        ({"sensors": {"=1+1": {"kind": "serial", "prot": "x"}}}, "Did you mean 'port'"),
        ({"prot": 7000}, "Did you mean 'live.port'"),
    ],
)
def test_a_wrong_live_section_is_refused_before_anything_is_written(deploy, live, words):
    done = deploy(**live)
    assert (done.status, words in done.err) == (2, True), done.err
    assert not Path("out").exists()


@pytest.mark.parametrize("name", ["desk", "gauges"])
def test_the_examples_make_bundles(name, tmp_path, capsys):
    assert call(capsys, "deploy", EXAMPLES / f"{name}.toml", "--no-install", "--out", tmp_path).status == 0
    assert len(list(tmp_path.glob("live/bundles/*.local/nodes/*/node.json"))) >= 4


MOCKS = {
    # Runs the remote command here, with a home for each login.
    "ssh": """
while [ "$1" != -- ]; do shift; done
[ -e "$MOCKS/off-$2" ] && echo "No route to host" >&2 && exit 255
export HOME="$MOCKS/home $2"
mkdir -p "$HOME" && cd && exec sh -c "$3"
""",
    "systemctl": """
echo "$*" >>"$HOME/systemctl"
case $* in *NRestarts*) if [ -e "$MOCKS/failing" ]; then echo 2; else echo 0; fi ;; esac
case $* in *is-active*) [ ! -e "$MOCKS/inactive" ] ;; esac
""",
    "loginctl": """
echo "$*" >>"$HOME/systemctl"
if [ -e "$MOCKS/no-lingering" ]; then echo no && exit 1; else echo yes; fi
""",
    "sudo": "exit 1",
    "sleep": "",
    "sync": "",
}


@pytest.fixture
def mocks(tmp_path, monkeypatch):
    folder = tmp_path / "mocks"
    folder.mkdir()
    for name, script in MOCKS.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("MOCKS", str(folder))
    monkeypatch.setenv("PATH", os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.defpath]))
    return folder


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the installer is for Linux")
def test_the_installer_drives_systemd_names_absentees_and_rolls_back(deploy, mocks, tmp_path):
    home = mocks / "home pi@b.test"

    def installed_timeout():
        return json.loads((home / "driftmesh/current/nodes/1/node.json").read_text())["timeout"]

    (mocks / "off-a.test").touch()
    done = deploy("--delay", 0)
    assert done.status == 1
    assert "1 of 2 hosts failed: a.test" in done.err
    assert "pi@b.test: installed; running under systemd" in done.out
    calls = (home / "systemctl").read_text()
    assert all(call in calls for call in ("enable --quiet --now driftmesh-node@2", "enable-linger"))
    assert (home / ".config/systemd/user/driftmesh-node@.service").exists()

    assert "pi@b.test: upgraded" in deploy("--delay", 0, timeout=3).out
    (mocks / "failing").touch()
    assert "the earlier version is back" in deploy("--delay", 0, timeout=4).err
    assert installed_timeout() == 3
    assert "pi@b.test: stopped" in deploy("--stop").out
    assert (home / "systemctl").read_text().endswith("disable --quiet --now driftmesh-node@2\n")
    assert not list(tmp_path.rglob("pwned"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the installer is for Linux")
@pytest.mark.parametrize(
    ("trouble", "cause"), [("inactive", "is not running"), ("no-lingering", "sudo loginctl enable-linger")]
)
def test_the_installer_does_not_call_it_a_success(deploy, mocks, trouble, cause):
    (mocks / trouble).touch()
    done = deploy("--delay", 0)
    assert (done.status, cause in done.err, "installed" in done.out) == (1, True, False), done.err


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_unit(tmp_path):
    command = ["systemd-analyze", "--user", "--man=no", "verify", PI_FILES / "driftmesh-node@.service"]
    environment = {**os.environ, "XDG_RUNTIME_DIR": str(tmp_path), "HOME": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, "driftmesh" in done.stderr) == (0, False), done.stderr
