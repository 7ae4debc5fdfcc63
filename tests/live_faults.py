"""A live network on virtual time, and seeded plans of what goes wrong with it."""

import os
import random
import tempfile
from collections import Counter
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

from cluster.control.view import LiveView
from cluster.live.collector import Collector
from cluster.live.database import ReportDatabase
from cluster.live.planning import LiveRun, node_setups, plan
from cluster.sections import Links, LiveSection, RuntimeSection
from nodeagent import wire
from nodeagent.daemon.daemon import Daemon
from tests.probe import probe_line
from tests.virtual_network import EPOCH, Machine, VirtualNetwork, VirtualSystem

NODES, OFFICE = 3, "office"
HOSTS = [f"pi{node}" for node in range(NODES)]
FAULT_SECONDS, SETTLING_SECONDS = 40, 300


class LiveRig:
    """Three nodes in a row and their collector, each on a machine of its own."""

    def __init__(self, folder, period=3.0, spool_bytes=10**6, rows=1):
        self.network, self._folder = VirtualNetwork(), folder
        self.machines = {name: Machine(name) for name in (*HOSTS, OFFICE)}
        live, runtime = LiveSection(spool_bytes=spool_bytes), RuntimeSection(pace=1 / period)
        line = probe_line(NODES, rows=rows)
        self._run = LiveRun("rig", "motion", line, None, False, Links(), runtime, live, {}, [], LiveView())
        deployment = plan(self._run, EPOCH, [(host, 7400) for host in (OFFICE, OFFICE, *HOSTS)])
        endless = replace(deployment.schedule, steps=None)
        self._deployment = replace(deployment, schedule=endless)
        self._setups = list(node_setups(self._run, self._deployment))
        self.systems, self.daemons, self.knows_all = {}, {}, dict.fromkeys(self.machines, True)
        self.made, self._discarded = {}, Counter()
        """The boot and serial number of each node's latest report of each step."""
        for name in self.machines:
            self.network.name_resolves(name)

    def start(self, name):
        """Those that do not know all have a deployment from before the last node was added."""
        self.kill(name)
        known, deployment = NODES if self.knows_all[name] else NODES - 1, self._deployment
        if name == OFFICE:
            system = VirtualSystem(self.network, self.machines[name], deployment.collector.keys.public)
            self._collector = Collector(
                self._run, replace(deployment, nodes=deployment.nodes[:known]), self._folder, None, system
            )
            system.run(self._collect())
        else:
            setup = self._setups[node := HOSTS.index(name)]
            config = replace(
                setup.config, field_server=None, peers=tuple(p for p in setup.config.peers if p.node < known)
            )
            system = VirtualSystem(self.network, self.machines[name], setup.keys.public)
            self.daemons[name] = daemon = Daemon(
                replace(setup, config=config, folder=self._folder / name), system=system
            )
            daemon.spool.append = partial(self._note_report, node, daemon.spool, daemon.spool.append)
            system.run(daemon.work())
        self.systems[name] = system
        self.network.run_until(self.network.now)

    def _collect(self):
        with closing(self._collector):
            while True:
                self._collector.serve(0)
                yield 60

    def _note_report(self, node, spool, append, report):
        self.made[report["step"], node] = report["boot"], spool.made
        append(report)

    def kill(self, name):
        if system := self.systems.pop(name, None):
            system.kill()
            if daemon := self.daemons.pop(name, None):
                self._discarded[name] += daemon.spool.discarded

    def run_for(self, seconds):
        self.network.run_until(self.network.now + seconds)

    def collected(self):
        with closing(ReportDatabase(self._folder)) as store:
            return {
                (step, node): ((boot, serial), body) for step, node, boot, serial, body in store.rows(2**40)
            }

    def lost_uncounted(self, made):
        """For each node, how many of those reports are neither in the database nor counted as discarded."""
        stored = {key: number for key, (number, _) in self.collected().items()}
        lost = Counter(
            HOSTS[key[1]] for key, number in made.items() if stored.get(key) not in (number, self.made[key])
        )
        return (
            lost
            - self._discarded
            - Counter({name: one.spool.discarded for name, one in self.daemons.items()})
        )

    def is_whole(self):
        """Whether each node's report of the last step but one is in, and it heard its neighbours then."""
        step, stored = self._deployment.schedule.step_at(EPOCH + self.network.now) - 2, self.collected()
        for node in range(NODES):
            heard = (
                wire.unpack(stored[step, node][1])["tables"].get("heard") if (step, node) in stored else None
            )
            if not heard or set(heard["sender"]) != {node - 1, node + 1} & set(range(NODES)):
                return False
        return True

    def close(self):
        for name in self.machines:
            self.kill(name)


@contextmanager
def live_rig(**keys):
    """No machine here loses power, so waiting for the disk would only cost time."""
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    with (
        tempfile.TemporaryDirectory(dir=memory) as folder,
        mock.patch("os.fsync"),
        closing(LiveRig(Path(folder), **keys)) as rig,
    ):
        yield rig


def _random_fault(rig, draw):
    """What begins it, and what heals it."""
    name, other = draw.sample(list(rig.machines), 2)
    link, network, machine = rig.network.link(name, other), rig.network, rig.machines[draw.choice(HOSTS)]
    slow = {"bits_per_second": draw.choice([2400, 9600, 64_000]), "delay": draw.choice([0.05, 0.6, 2])}
    jump = {
        "wall_error": draw.choice([-1, 1]) * 10 ** draw.uniform(0, 2.5),
        "synchronised": draw.random() < 0.5,
    }
    return draw.choice(
        [
            (partial(vars(link).update, cut=True), partial(vars(link).update, cut=False)),
            (partial(vars(link).update, slow), partial(vars(link).update, bits_per_second=1e8, delay=0.001)),
            (partial(rig.kill, name), partial(rig.start, name)),
            (partial(vars(machine).update, jump), partial(vars(machine).update, wall_error=0.0)),
            (partial(network.name_resolves, name, False), partial(network.name_resolves, name)),
        ]
    )


def run_plan(seed):
    """Raises `AssertionError` if a healed link stays down, or a report is lost without being counted."""
    draw = random.Random(seed)
    with live_rig(spool_bytes=draw.choice([10_000, 10**6]), rows=draw.choice([1, 20])) as rig:
        events, joins = [], draw.random() < 0.4

        def deploy_again(name):
            rig.knows_all[name] = True
            rig.start(name)

        for name in rig.machines:
            if joins:
                rig.knows_all[name] = name == HOSTS[-1]
                events.append((draw.uniform(0, FAULT_SECONDS), partial(deploy_again, name)))
            if not (joins and name == HOSTS[-1]):
                events.append((draw.uniform(0, 3), partial(rig.start, name)))
        for _ in range(draw.randint(1, 5)):
            events += zip(
                sorted(draw.uniform(3, FAULT_SECONDS) for _ in "be"), _random_fault(rig, draw), strict=True
            )
        for moment, action in sorted(events, key=lambda event: event[0]):
            rig.network.run_until(moment)
            action()
        rig.network.run_until(FAULT_SECONDS)
        made = dict(rig.made)
        while not (rig.is_whole() and not rig.lost_uncounted(made)):
            assert rig.network.now < FAULT_SECONDS + SETTLING_SECONDS, (
                seed,
                rig.is_whole(),
                rig.lost_uncounted(made),
            )
            rig.run_for(6)
        return rig.network.now - FAULT_SECONDS
