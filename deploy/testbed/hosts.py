"""Hosts joined by a bridge, each with its own network, processes, mounts, name and sshd.

Nothing here has a default route or touches the machine's own network. Each host has its own process
namespace, so `ray stop`, which kills by name, sees only that host.
"""

import os
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

SUBNET = "10.77.0"
TOOLS = ("ip", "nft", "nsenter", "rsync", "ssh", "ssh-keygen", "unshare", "/usr/sbin/sshd")
_SSHD_CONFIG = """\
HostKey /run/testbed/host_key
AuthorizedKeysFile /run/testbed/key.pub
PermitRootLogin prohibit-password
UsePAM no
StrictModes no
PidFile none
MaxStartups 100
SetEnv PATH={path} PYTHONPATH={project}
"""


def missing_requirement() -> str | None:
    """Why no testbed can be made here, if so."""
    if sys.platform != "linux" or os.geteuid():
        return "needs root on Linux"
    absent = [tool for tool in TOOLS if not shutil.which(tool)]
    return f"needs {', '.join(absent)}" if absent else None


def _run(*command: object, text: str | None = None) -> None:
    subprocess.run(list(map(str, command)), input=text, text=True, check=True, stdout=subprocess.DEVNULL)


class Testbed:
    """A context manager. Every host accepts `key`, which it sees at `KEY`, for root over SSH."""

    __test__ = False
    KEY = "/run/testbed/key"

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self.folder = folder.resolve()
        self.addresses = {name: f"{SUBNET}.{number}" for number, name in enumerate(names, 1)}
        self._prefix = f"dm{os.getpid()}-"
        self._namespaces: list[str] = []
        self._hosts: dict[str, subprocess.Popen[bytes]] = {}
        self._project = Path(__file__).resolve().parents[2]
        self._path = f"{Path(sys.executable).parent}:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

    def home(self, name: str) -> Path:
        """The host's /root, from outside."""
        return self.folder / name / "home"

    def __enter__(self) -> "Testbed":
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def _build(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        for key in ("key", "host_key"):
            _run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-C", "testbed", "-f", self.folder / key)
        (self.folder / "sshd_config").write_text(_SSHD_CONFIG.format(path=self._path, project=self._project))
        lines = [
            f"{address} {name}\n" for name, address in {"localhost": "127.0.0.1", **self.addresses}.items()
        ]
        (self.folder / "hosts").write_text("".join(lines))
        switch = self._namespace("switch")
        _run("ip", "-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for number, (name, address) in enumerate(self.addresses.items()):
            space, port = self._namespace(name), f"port{number}"
            _run("ip", "-n", switch, "link", "add", port, "type", "veth", "peer", "eth0", "netns", space)
            _run("ip", "-n", switch, "link", "set", port, "master", "bridge0", "up")
            _run("ip", "-n", space, "address", "add", f"{address}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                _run("ip", "-n", space, "link", "set", device, "up")
            self._furnish(name)
            self.power_on(name)

    def _namespace(self, name: str) -> str:
        _run("ip", "netns", "add", self._prefix + name)
        self._namespaces.append(self._prefix + name)
        return self._prefix + name

    def _furnish(self, name: str) -> None:
        (self.folder / name / "tmp").mkdir(parents=True)
        (self.home(name) / ".ssh").mkdir(parents=True)
        (self.home(name) / ".ssh/config").write_text(f"IdentityFile {self.KEY}\n")
        host_key = (self.folder / "host_key.pub").read_text()
        (self.home(name) / ".ssh/known_hosts").write_text(f"* {host_key}")
        (self.home(name) / ".bash_profile").write_text(f"export PATH={shlex.quote(self._path)}\n")

    def power_on(self, name: str) -> None:
        # Python and the project may live under the folders that each host has to itself.
        places = {Path(sys.prefix).resolve(), Path(sys.base_prefix).resolve(), self._project}
        kept = sorted(str(place) for place in places if place.parts[1] in ("tmp", "root"))
        isolate = ["unshare", "--pid", "--fork", "--kill-child", "--mount", "--mount-proc", "--uts", "--ipc"]
        init = ["bash", str(Path(__file__).with_name("host-init.sh")), str(self.folder), name, *kept]
        log = self.folder / name / "sshd.log"
        with log.open("w") as output:
            command = ["ip", "netns", "exec", self._prefix + name, *isolate, *init]
            self._hosts[name] = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        deadline = time.monotonic() + 30
        while "Server listening" not in log.read_text():
            if self._hosts[name].poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"host {name} did not start: {log.read_text()}")
            time.sleep(0.05)

    def power_off(self, name: str) -> None:
        """End every process of a host at once. Its files stay."""
        host = self._hosts.pop(name)
        if host.poll() is None:
            for init in psutil.Process(host.pid).children():
                init.kill()
        host.wait()

    def start(self, name: str, script: str, **options: Any) -> subprocess.Popen[str]:
        """Start a shell script on a host, in its home. It needs no network, so a partition cannot stop it."""
        (init,) = psutil.Process(self._hosts[name].pid).children()
        enter = ["nsenter", "--target", str(init.pid), "--net", "--pid", "--mount", "--uts", "--ipc"]
        environment = {"PATH": self._path, "HOME": "/root", "USER": "root", "PYTHONPATH": str(self._project)}
        command = [*enter, "bash", "-c", f"cd; {script}"]
        return subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, text=True, **options)

    def run(self, name: str, script: str, timeout: float = 120) -> subprocess.CompletedProcess[str]:
        process = self.start(name, script, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        output, errors = process.communicate(timeout=timeout)
        return subprocess.CompletedProcess(script, process.returncode, output, errors)

    def succeed(self, name: str, script: str) -> str:
        """The output of a script that must not fail."""
        done = self.run(name, script, timeout=600)
        if done.returncode:
            raise RuntimeError(f"on {name}, `{script}` failed:\n{done.stdout}{done.stderr}")
        return done.stdout

    def _filter(self, *rules: str) -> None:
        chain = "".join(f"{rule}; " for rule in rules)
        table = f"table bridge faults {{ chain pass {{ type filter hook forward priority 0; {chain} }}; }}\n"
        _run("ip", "netns", "exec", self._prefix + "switch", "nft", "-f", "-", text=table)

    def partition(self, these: Sequence[str], those: Sequence[str]) -> None:
        a, b = (", ".join(self.addresses[name] for name in side) for side in (these, those))
        self._filter(
            f"ip saddr {{ {a} }} ip daddr {{ {b} }} drop", f"ip saddr {{ {b} }} ip daddr {{ {a} }} drop"
        )

    def lose(self, percent: int) -> None:
        """Drop this share of all packets between hosts."""
        self._filter(f"ether type ip numgen random mod 100 < {percent} drop")

    def heal(self) -> None:
        _run("ip", "netns", "exec", self._prefix + "switch", "nft", "flush", "ruleset")

    def __exit__(self, *failure: object) -> None:
        for name in list(self._hosts):
            self.power_off(name)
        for namespace in self._namespaces:
            _run("ip", "netns", "delete", namespace)
