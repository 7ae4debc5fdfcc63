"""Replays a network step by step on a runtime, and rolls back to the last checkpoint when a worker dies."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from cluster.control.point import ControlPoint
from cluster.faults import fault_plan
from cluster.history import StepRecord, by_node
from cluster.journal import Checkpoint, Journal
from cluster.network import Network
from cluster.runtimes.base import Runtime, Sharing, Snapshot, WorkerLostError
from cluster.sections import RuntimeSection
from fieldserver.server import FieldServer, Tick
from nodeagent.arrays import Table
from nodeagent.checkpoint import seal
from nodeagent.errors import RunError

_MAX_LOSSES_IN_A_ROW = 5

log = logging.getLogger("driftmesh")


@dataclass
class Driver:
    network: Network
    runtime: Runtime
    settings: RuntimeSection
    journal: Journal
    checkpoint: Checkpoint
    control: ControlPoint
    on_step: Callable[[int], None]
    restarts: int = 0
    stepping_since: float | None = None

    def run(self) -> None:
        watched = self.control.listed
        large = len(watched) < len(self.network.names)
        servers = self.settings.field_servers or (self.runtime.machine_count() if large else 1)
        self.runtime.sharing = Sharing(servers, watched if large else None)
        losses, lost_at = 0, -1
        while True:
            try:
                return self._attempt()
            except WorkerLostError as lost:
                losses, lost_at = (losses + 1 if lost_at == self.checkpoint.step else 1), self.checkpoint.step
                if losses > _MAX_LOSSES_IN_A_ROW:
                    raise RunError(
                        f"workers died {losses} times after step {lost_at}, last of all {lost}. "
                        "Check the machines' memory, then pass --resume."
                    ) from lost
                log.warning("Lost %s. Going back to the checkpoint at step %d.", lost, lost_at)
                self.restarts += 1

    def _attempt(self) -> None:
        network, runtime, checkpoint, pace = self.network, self.runtime, self.checkpoint, self.settings.pace
        self.journal.rewind(checkpoint)
        faults = fault_plan(self.control.links, network.names, network.seed)
        roles = [network.role(host, checkpoint.owner, faults) for host in range(checkpoint.owner.max() + 1)]
        runtime.start(FieldServer(network.world, checkpoint.owner), roles, checkpoint.snapshot)
        window = 1 if pace or network.world.steerable else runtime.window
        began = self._saved_at = time.monotonic()
        self.stepping_since = self.stepping_since or began
        commands, submitted = checkpoint.commands, checkpoint.step
        for step in range(checkpoint.step, network.steps):
            if pace:
                time.sleep(max(0, began + (step - checkpoint.step) / pace - time.monotonic()))
            while submitted < min(step + window, network.steps):
                runtime.submit(self._tick(submitted, commands))
                submitted += 1
            world, reports = runtime.collect()
            record = StepRecord.merge(world, reports)
            for part in runtime.collect_sealed() or [seal(vars(record))]:
                self.journal.write_sealed(part)
            self.control.see(record, [report.links for report in reports], world.positions)
            if network.world.steerable:
                commands = by_node([report.commands for report in reports])
            if world.state is not None:
                snapshot = Snapshot(world.state, [report.state or {} for report in reports])
                self._save(replace(checkpoint, step=step + 1, commands=commands, snapshot=snapshot))
            self.on_step(step + 1)
        # With every step in the journal no state is needed, should writing the results fail.
        self._save(replace(checkpoint, step=network.steps, commands={}, snapshot=None))

    def _tick(self, step: int, commands: Table) -> Tick:
        changed = self.control.commit(step)
        faults = fault_plan(changed, self.network.names, self.network.seed) if changed else None
        # A fault injected by hand goes to disk at once, so that a resumed run has it too.
        due = bool(changed) or time.monotonic() - self._saved_at >= self.settings.checkpoint_seconds
        if due:
            self._saved_at = time.monotonic()
        return Tick(step, commands, faults, due, by_link=self.control.watched or bool(self.settings.pace))

    def _save(self, checkpoint: Checkpoint) -> None:
        links = self.control.links.model_dump(exclude_none=True)
        self.checkpoint = replace(checkpoint, journal_bytes=self.journal.sync(), links=links)
        self.journal.save(self.checkpoint)
        self._saved_at = time.monotonic()
