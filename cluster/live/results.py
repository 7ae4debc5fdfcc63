"""From the collected reports to the same results as any other run's."""

import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

import numpy as np

from cluster.history import History, StepRecord, by_node
from cluster.jobs.base import Job
from cluster.live.collector import NO_TRAFFIC, stored_links
from cluster.live.deployment import Deployment
from cluster.live.store import WORLD, Store
from cluster.results import FinishedRun, Result, publish
from nodeagent import wire
from nodeagent.arrays import Table
from nodeagent.checkpoint import seal
from nodeagent.errors import RunError


@dataclass
class _Account:
    """A node numbers its reports without gaps, so those that never came can be counted."""

    collected: int = 0
    made: int = 0
    last_step: int = 0
    boots: set[int] = field(default_factory=set)


def _completed(table: Table, columns: Table) -> Table:
    """An upgrade may add columns. They are blank in the reports of the other version."""
    blanks = {
        name: np.full(
            (len(table["node"]), *like.shape[1:]), np.nan if like.dtype.kind == "f" else 0, like.dtype
        )
        for name, like in columns.items()
        if table and name not in table
    }
    return table | blanks


def _write_journal(store: Store, before: int, file: BinaryIO) -> list[_Account]:
    accounts: dict[int, _Account] = defaultdict(_Account)
    columns = store.noted("columns") or {}
    for step, rows in groupby(store.rows(before), itemgetter(0)):
        log, reports = {}, []
        for _, node, boot, serial, body in rows:
            if node == WORLD:
                log = wire.unpack(body)["tables"]
                continue
            reports.append(wire.unpack(body))
            account = accounts[node]
            account.collected += 1
            account.made, account.last_step = max(account.made, serial + 1), step
            account.boots.add(boot)
        names = dict.fromkeys(name for report in reports for name in report["tables"])
        tables = {
            name: by_node(
                [_completed(report["tables"].get(name, {}), columns.get(name, {})) for report in reports]
            )
            for name in names
        }
        causes: Counter[str] = sum((Counter(report["causes"]) for report in reports), Counter())
        traffic = by_node([report["traffic"] for report in reports]) or NO_TRAFFIC
        file.write(seal(vars(StepRecord(step, log | tables, traffic, dict(causes)))))
    return list(accounts.values())


def publish_collected(
    job: Job, deployment: Deployment, private: Path, folder: Path | None, began: float
) -> Result:
    schedule = deployment.schedule
    before = schedule.step_at(time.time()) + 2  # Any later, and a node's clock was wrong.
    with closing(Store(private)) as store, ExitStack() as cleanup:
        try:
            journal = Path(cleanup.enter_context(TemporaryDirectory(dir=private)), "journal")
            with journal.open("wb") as file:
                accounts = _write_journal(store, min(before, schedule.steps or before), file)
        except OSError as error:
            raise RunError(f"{private}: cannot write the results ({error.strerror}). Mend that.") from error
        if not accounts:
            raise RunError("no node has reported yet. Check that they can reach the collector.")
        last_step = max(account.last_step for account in accounts)
        if job.sensed:
            start = np.datetime64(round(schedule.epoch * 1000), "ms")
            job.network = replace(job.network, start=start, steps=last_step + 1)
        reports = {
            "collected": sum(account.collected for account in accounts),
            "missing": sum(max(0, account.made - account.collected) for account in accounts),
        }
        if reports["missing"]:
            job.notes.append(f"{reports['missing']:,} reports that the nodes made were never collected.")
        restarts = sum(len(account.boots) - 1 for account in accounts)
        facts = {"runtime": "zmq", "clock": "live", "actors": len(deployment.nodes), "restarts": restarts}
        run = FinishedRun(
            History(journal, job.network.steps, len(job.network.names)),
            stored_links(store, job),
            facts | {"reports": reports},
            {"stepping": (last_step + 1) * schedule.period},
            began,
        )
        return publish(deployment.name, job, run, folder)
