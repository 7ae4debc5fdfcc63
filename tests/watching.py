"""A network that a test steps by hand behind a real control point, and a watch on it."""

import json
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from types import SimpleNamespace

from cluster.control.client import ask
from cluster.control.monitor import Monitor
from cluster.control.point import ControlPoint
from cluster.faults import fault_plan
from cluster.history import StepRecord, by_node
from cluster.runtimes.local import LocalRuntime
from driftmesh.jobs.catalogue import prepare
from driftmesh.scenario.draft import load_draft
from driftmesh.watch.poller import StatusPoller
from driftmesh.watch.server import WatchServer
from fieldserver.server import FieldServer, Tick

SMALL_GRID = {"network.nodes": 9, "network.layout": "grid", "estimator.method": "gradient"}
ODD_NAMES = ["<img src=x onerror=alert(1)>", 'say "hi", \\n', "__proto__", "Åre 北"]


SMALL_JOBS = {
    "rain": (SMALL_GRID | {"relays.count": 1}, 12),
    "gliders": ({"network.nodes": 3, "relays.count": 2, "relays.range": 90_000, "steps": 60}, 25),
    "clouds": ({"field.size": [64, 64], "estimator.members": 8}, 3),
    "tripwires": ({}, 30),
}
"""Settings for each job's built-in, and the steps after which it has estimates."""


def odd_stations(folder):
    """Settings for four gauges in a square, with names that are easily mishandled."""
    quoted = ['"' + name.replace('"', '""') + '"' for name in ODD_NAMES]
    rows = [f"{name},{1500 * (n % 2)},{1500 * (n // 2)}" for n, name in enumerate(quoted)]
    (file := folder / "stations.csv").write_text("\n".join(["id,x,y", *rows]), encoding="utf-8")
    return {"network.layout": "file", "network.stations": str(file), "estimator.method": "gradient"}


class SteppedRun:
    def __init__(self, folder, settings=SMALL_GRID, scenario="rain"):
        draft = load_draft(scenario)
        draft.override(settings)
        self.folder, self.job, self._step, self._commands = folder, prepare(draft), 0, {}
        network, links = self.job.network, self.job.scenario.links
        facts = {"name": scenario, "job": self.job.scenario.job, "steps": network.steps}
        self.control = ControlPoint(folder, Monitor(self.job.network, self.job), links, lambda: facts)
        self._runtime, owner = LocalRuntime(), network.place(None, in_process=True)
        roles = [network.role(host, owner, self._plan(links)) for host in range(owner.max() + 1)]
        self._runtime.start(FieldServer(network.world, owner), roles, None)

    def _plan(self, links):
        return links and fault_plan(links, self.job.network.names, self.job.network.seed)

    def play(self, steps):
        for step in range(self._step, self._step + steps):
            self._runtime.submit(
                Tick(step, self._commands, self._plan(self.control.commit(step)), by_link=True)
            )
            world, reports = self._runtime.collect()
            self._commands = by_node([report.commands for report in reports])
            self.last_record = StepRecord.merge(world, reports)
            self.control.see(self.last_record, [r.links for r in reports], world.positions)
        self._step += steps

    def ask(self, action="status", **request):
        return ask(self.folder, {"action": action, **request})

    def close(self):
        self.control.close()


@contextmanager
def watching(folder):
    with WatchServer(StatusPoller(folder), 0) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.02])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


def fetch(port, path, body=None, **headers):
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        text = json.dumps(body) if isinstance(body, dict) else body
        connection.request("GET" if body is None else "POST", path, text, headers)
        reply = connection.getresponse()
        return SimpleNamespace(status=reply.status, headers=reply.headers, text=reply.read().decode())
