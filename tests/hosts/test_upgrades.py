"""A network that the first release installed is upgraded, and then gains nodes and a plug-in."""

import json
import re
import shutil
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
import tomli_w

from cluster.live.database import ReportDatabase
from deploy.testbed.hosts import Testbed, missing_requirement
from nodeagent import wire
from nodeagent.checkpoint import load_checkpoint, read_record
from tests.commands import wait_until
from tests.released import released_source

pytestmark = pytest.mark.cluster

PIS = [f"pi{number}" for number in range(4)]
PLUGIN = Path(__file__).with_name("counting_plugin.py")
DEPLOY = "deploy net.toml --out net --delay 0"
STRIDE = 0.125


class Site:
    """Node n is on host n modulo 4, and all are in range of each other."""

    def __init__(self, bed):
        self.bed, self.home, self.collector = bed, bed.home("laptop"), None

    def describe(self, nodes, **estimator):
        rows = "".join(f"s{n},{100 * (n % 3)},{100 * (n // 3)}\n" for n in range(nodes))
        (self.home / "stations.csv").write_text(f"id,x,y\n{rows}")
        live = {
            "collector": "laptop",
            "hosts": {f"s{n}": PIS[n % len(PIS)] for n in range(nodes)},
            "sensor": {"kind": "command", "command": ["cat", "/root/reading"]},
        }
        keys = {
            "network": {"stations": "stations.csv", "range": 1000},
            "field": {"kind": "sensors", "step": 0.5},
            "runtime": {"checkpoint_seconds": 1},
        }
        (self.home / "net.toml").write_text(tomli_w.dumps(keys | {"estimator": estimator, "live": live}))

    def show_sensors(self, reading):
        for pi in PIS:
            (self.bed.home(pi) / "reading").write_text(f"{reading}\n")

    def state(self, node):
        return next(self.bed.home(PIS[node % len(PIS)]).glob(f"driftmesh/state/*/{node}"))

    def checkpoint(self, node):
        return wait_until(lambda: load_checkpoint(self.state(node) / "checkpoint"))

    def has_read_below_zero(self, node):
        """The method remembers that for good, so it shows whether its state was kept."""
        return self.checkpoint(node)["state"]["agent"]["signed"].all()

    def log(self, node):
        return (self.bed.home(PIS[node % len(PIS)]) / f"driftmesh/run/{node}.log").read_text()

    def restart_collector(self):
        if self.collector:
            self.bed.succeed("laptop", "kill -9 $(cat collector.pid); rm net/control.json")
            self.collector.wait()
        script = "echo $$ >collector.pid; exec driftmesh collect --run net >>log 2>&1"
        self.collector = self.bed.start("laptop", script)
        wait_until((self.home / "net/control.json").exists)

    def status(self):
        return json.loads(self.bed.succeed("laptop", "sleep 1; driftmesh status --run net --json"))

    def is_whole(self):
        status = self.status()
        sound = (node["state"] == "up" and node["backlog"] < 3 for node in status["nodes"])
        return all(sound) and all(link["state"] == "up" for link in status["links"])

    def reports(self, node):
        with closing(ReportDatabase(self.home / "net/live")) as store:
            rows = [row for row in store.rows(2**62) if row[1] == node]
        return [{"boot": boot, "serial": serial, **wire.unpack(body)} for _, _, boot, serial, body in rows]

    def install_by_hand(self, pi):
        shutil.copytree(self.home / "net/live/bundles" / pi, self.bed.home(pi) / "bundle")
        self.bed.succeed(pi, "sh bundle/install.sh")


def upgrade_the_first_release(site):
    """No collector has run, so every report waits in a spool. One host is missed, and stays as it was."""
    shutil.copytree(released_source(), site.home / "released")
    site.describe(4, method="gradient")
    site.show_sensors(-1)
    site.bed.succeed("laptop", f"PYTHONPATH=~/released python -P -m cluster.cli {DEPLOY}")
    wait_until(lambda: all(map(site.has_read_below_zero, range(4))))
    site.show_sensors(1)
    first_reports = []
    for node in range(4):
        with (site.state(node) / "spool" / f"{0:016}").open("rb") as spool:
            first_reports.append(wire.unpack(read_record(spool)))

    with (site.home / ".ssh/config").open("a") as config:
        config.write("Host pi3\n  Port 2222\n")
    said = site.bed.run("laptop", f"driftmesh {DEPLOY}", timeout=300)
    site.restart_collector()
    wait_until(site.is_whole)
    wait_until(lambda: all(site.checkpoint(node)["boot"] == 2 for node in range(3)))
    return SimpleNamespace(
        said=said,
        first_reports=first_reports,
        kept=[site.has_read_below_zero(node) for node in range(4)],
        reports=[site.reports(node) for node in range(4)],
        logs=[site.log(node) for node in range(4)],
    )


def add_nodes_and_a_plugin(site):
    """Each host gains a node. Two hosts go before the collector and two after it.

    So a new node, an old neighbour and the collector learn of each other in each of the six orders.
    """
    shutil.copyfile(PLUGIN, site.home / "only_here.py")
    site.describe(8, method="counting", stride=STRIDE)
    site.bed.succeed("laptop", f"driftmesh {DEPLOY} --plugin only_here.py --no-install && rm only_here.py")
    for pi in PIS[:2]:
        site.install_by_hand(pi)
    wait_until(lambda: all(f"Link to {far}: it refuses" in site.log(4) for far in ("the collector", "'s2'")))
    site.restart_collector()
    for pi in PIS[2:]:
        site.install_by_hand(pi)
    wait_until(site.is_whole)

    def has_heard_all(node):
        return site.reports(node)[-1]["tables"]["motion"]["v"] == 7

    for node in range(8):
        wait_until(lambda node=node: has_heard_all(node))
    return SimpleNamespace(status=site.status(), reports=[site.reports(node) for node in range(8)])


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    if reason := missing_requirement():
        pytest.skip(reason)
    site = None
    try:
        with Testbed(tmp_path_factory.mktemp("upgrades"), ["laptop", *PIS]) as bed:
            site = Site(bed)
            return upgrade_the_first_release(site), add_nodes_and_a_plugin(site)
    finally:
        if site and site.collector:
            site.collector.wait()


def test_deploy_upgrades_the_first_releases_nodes_with_state_and_spools(stages):
    upgraded, _ = stages
    assert upgraded.said.stdout.count("upgraded;") == 3
    assert "1 of 4 hosts failed: pi3" in upgraded.said.stderr
    assert upgraded.kept == [True] * 4
    for node, (reports, first) in enumerate(zip(upgraded.reports, upgraded.first_reports, strict=True)):
        assert [report["serial"] for report in reports] == list(range(len(reports)))
        assert wire.pack(reports[0]["tables"]) == wire.pack(first["tables"])
        assert {report["boot"] for report in reports} == ({1, 2} if node < 3 else {1})
    # Only today's code puts the time on its log.
    stamped = [bool(re.match(r"\d{4}-\d\d-\d\dT[\d:.]+Z Node", log)) for log in upgraded.logs]
    assert stamped == [True, True, True, False]


def test_nodes_can_be_added_in_any_order_and_no_report_is_lost(stages):
    _, grown = stages
    assert [len(node["neighbours"]) for node in grown.status["nodes"]] == [7] * 8
    assert not any("link" in trouble for node in grown.status["nodes"] for trouble in node["troubles"])
    for reports in grown.reports:
        assert [report["serial"] for report in reports] == list(range(len(reports)))


def test_a_plugin_runs_from_its_bundle(stages):
    _, grown = stages
    for reports in grown.reports:
        counts = [each["tables"]["motion"]["u"][0] for each in reports if each["boot"] == reports[-1]["boot"]]
        assert counts == [STRIDE * (step + 1) for step in range(len(counts))]
