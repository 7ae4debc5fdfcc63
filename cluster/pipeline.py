"""The one path from a scenario to its results, whatever the job and the runtime."""

import hashlib
import json
import logging
import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

from cluster import output
from cluster.driver import Driver
from cluster.faults import describe, describe_quality, fault_plan
from cluster.history import History
from cluster.jobs import JOBS
from cluster.jobs.base import Job, Outcome
from cluster.journal import Journal, Mark
from cluster.loading import Draft
from cluster.progress import progress_bar
from cluster.report.page import Page, Span, Traffic, write_report
from cluster.runtimes.base import Runtime
from cluster.runtimes.local import LocalRuntime
from cluster.runtimes.remote import RayRuntime, ZmqRuntime
from cluster.runtimes.workers import encode
from cluster.scenario import Fault, Links, NodeCrash
from nodeagent.blueprint import load_class
from nodeagent.errors import InputError, suggest

RUNTIMES = ("ray", "zmq", "local")

log = logging.getLogger("driftmesh")


@dataclass(frozen=True)
class Launch:
    """Where and how to run. None of it changes the result."""

    runtime: str
    address: str | None = None
    out: Path | None = None
    """With None, no files are kept."""
    resume: bool = False
    overwrite: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        if self.runtime not in RUNTIMES:
            raise InputError(f"--runtime {self.runtime}: no such runtime. {suggest(self.runtime, RUNTIMES)}")
        if self.address and self.runtime != "ray":
            raise InputError(f"--address names a Ray cluster, but the runtime is {self.runtime}. Use ray.")
        if self.resume and (self.overwrite or self.out is None):
            raise InputError("--resume goes on in an output folder. Give --out, and leave out --overwrite.")

    def open_runtime(self) -> Runtime:
        if self.runtime == "ray":
            return RayRuntime(self.address)
        return ZmqRuntime() if self.runtime == "zmq" else LocalRuntime()


@dataclass(frozen=True)
class Result:
    dataset: xr.Dataset
    summary: dict[str, Any]
    words: list[str]


def prepare(draft: Draft) -> Job:
    name = str(draft.keys.get("job", "motion"))
    if name not in JOBS:
        raise draft.error("job", f"there is no job '{name}'. {suggest(name, JOBS)}")
    job: Job = load_class(JOBS[name])(draft)
    fault_plan(job.scenario.links, job.network.names, job.network.seed)  # Finds misspelt nodes early.
    return job


def execute(draft: Draft, launch: Launch) -> Result:
    began = time.monotonic()
    job = prepare(draft)
    if launch.out:
        output.check_folder(
            launch.out, (*output.COMMON_FILES, *job.file_names), launch.resume, launch.overwrite
        )
    with ExitStack() as cleanup:
        folder = launch.out or Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="driftmesh-")))
        journal = cleanup.enter_context(closing(Journal(folder / output.CHECKPOINT_FOLDER)))
        mark = _starting_point(job, launch, journal)
        for note in job.notes:
            log.warning("%s", note)
        with (
            closing(launch.open_runtime()) as runtime,
            progress_bar(job.network.steps, launch.progress) as bar,
        ):
            links = Links(**mark.links)
            driver = Driver(job.network, runtime, job.scenario.runtime, journal, mark, links, bar)
            if mark.step < job.network.steps:
                driver.run()
            ended = time.monotonic()
        history = History(journal.path, job.network.steps, len(job.network.names))
        outcome = job.conclude(history)
        for note in outcome.notes:
            log.warning("%s", note)
        stepping_since = driver.stepping_since or ended
        timing = {"start_up": stepping_since - began, "stepping": ended - stepping_since}
        timing["steps_per_second"] = (job.network.steps - mark.step) / max(timing["stepping"], 1e-9)
        summary = _summary(job, launch, driver, history, outcome) | {"timing": timing}
        outcome.dataset.attrs |= {
            "Conventions": "CF-1.11",
            "title": draft.name,
            "source": f"driftmesh {summary['driftmesh']}",
            "driftmesh_format": output.FORMAT_VERSION,
        }
        words = [*outcome.words, _traffic_words(summary["messages"])]
        if launch.out:
            _write_results(launch.out, outcome, _page(draft.name, job, driver.links, history, outcome, words))
            keys = job.resolved | {"links": driver.links.model_dump(mode="json", exclude_none=True)}
            output.write_file(launch.out / "scenario.toml", partial(output.write_scenario, keys=keys))
            summary |= {"folder": str(launch.out), "files": [*output.COMMON_FILES, *outcome.files]}
        timing["total"] = time.monotonic() - began
        if launch.out:
            output.write_file(launch.out / "summary.json", partial(output.write_json, value=summary))
        else:
            outcome.dataset.load()  # A job may have left it in the folder that is about to go.
        shutil.rmtree(folder / output.CHECKPOINT_FOLDER)
    summary = output.plain(summary)
    outcome.dataset.attrs["summary"] = json.dumps(summary)
    return Result(outcome.dataset, summary, words)


def _starting_point(job: Job, launch: Launch, journal: Journal) -> Mark:
    network, links = job.network, job.scenario.links
    crews = tuple((crew.settings, crew.nodes) for crew in network.crews)
    decisive = (network.world, crews, network.links, network.steps, network.seed, links.model_dump_json())
    fingerprint = hashlib.sha256(encode(decisive)).hexdigest()
    if launch.resume and (mark := journal.load()):
        if mark.fingerprint != fingerprint:
            raise InputError(
                f"{launch.out}: its run had other inputs or settings. Repeat those, or pass --overwrite."
            )
        log.warning("Resuming at step %d of %d.", mark.step, network.steps)
        return mark
    owner = network.place(job.scenario.runtime.actors, in_process=launch.runtime == "local")
    mark = Mark(fingerprint, owner, links.model_dump(exclude_none=True))
    journal.save(mark)
    return mark


def _summary(job: Job, launch: Launch, driver: Driver, history: History, outcome: Outcome) -> dict[str, Any]:
    traffic = history.traffic
    return {
        "format": output.FORMAT_VERSION,
        "driftmesh": version("driftmesh"),
        "job": job.scenario.job,
        "method": job.resolved["estimator"]["method"],
        "runtime": launch.runtime,
        "actors": driver.mark.owner.max() + 1,
        "restarts": driver.restarts,
        "nodes": history.nodes,
        "steps": history.steps,
        **outcome.facts,
        "scores": outcome.scores,
        "messages": {name: counts.sum() for name, counts in traffic.by_node.items()}
        | {"causes": traffic.causes},
        "notes": [*job.notes, *outcome.notes],
    }


def _traffic_words(messages: dict[str, Any]) -> str:
    offered = max(messages["delivered"] + messages["dropped"], 1)
    lost = f"{messages['dropped'] / offered:.0%} were dropped" if messages["dropped"] else "none was dropped"
    return f"The nodes sent {messages['sent']:,} messages ({messages['bytes'] / 1000:,.0f} kB); {lost}."


def _page(title: str, job: Job, links: Links, history: History, outcome: Outcome, words: list[str]) -> Page:
    network, totals = job.network, history.traffic
    events: list[Fault | NodeCrash] = [*links.faults, *links.crashes]
    spans = [Span(event.start, (event.end or network.steps) - 1, describe(event)) for event in events]
    if standing := describe_quality(links):
        spans.insert(0, Span(0, network.steps - 1, f"{standing} on all links"))
    per_step = {f"{name}_per_step": totals.by_step[name] for name in ("delivered", "dropped")}
    traffic = Traffic(network.names, **totals.by_node, **per_step)
    maps, charts = outcome.figures()
    notes = [*job.notes, *outcome.notes]
    return Page(title, words, notes, network.times, maps, charts, outcome.tables, traffic, spans)


def _write_results(folder: Path, outcome: Outcome, page: Page) -> None:
    writers: dict[str, Callable[[Path], None]] = {
        "result.nc": partial(output.write_netcdf, dataset=outcome.dataset),
        **outcome.files,
        "report.html": partial(write_report, page=page),
    }
    for name, writer in writers.items():
        output.write_file(folder / name, writer)
