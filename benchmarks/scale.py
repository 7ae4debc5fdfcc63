"""Speed and memory, each as a ratio to a peer or to a smaller run. Wall times need an idle machine.

python -m benchmarks.scale [MEASUREMENT...]
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import psutil

import driftmesh
from benchmarks.common import SHARED, solar_peer
from cluster.network import Network
from cluster.runtimes.base import Runtime
from cluster.runtimes.local import LocalRuntime
from cluster.runtimes.ray_session import RayChild
from cluster.runtimes.remote import RayRuntime
from cluster.runtimes.workers import encode
from driftmesh.jobs.catalogue import prepare
from driftmesh.scenario.draft import load_draft
from fieldserver.layouts import grid_layout
from fieldserver.motion.world import RecordedField, SensorWorld
from fieldserver.server import FieldServer, Tick
from nodeagent.host.faults import FaultPlan, LinkFault
from nodeagent.host.host import Role
from tests.bank_fields import waves

LOSS = 0.1
GRADIENT = {"estimator.method": "gradient"}
COMMAND = [sys.executable, "-m", "driftmesh"]


def rain(nodes: int, steps: int, keys: dict[str, Any] = GRADIENT) -> Network:
    draft = load_draft("rain")
    draft.override({"network.nodes": nodes, "steps": steps, **keys})
    return prepare(draft).network


def recorded(network: Network) -> tuple[Network, Any]:
    """The same network on precomputed samples, and those."""
    assert isinstance(network.world, SensorWorld)
    readings = np.array([network.world.readings(step) for step in range(network.steps)])
    return replace(network, world=replace(network.world, field=RecordedField(readings))), readings


def cast(network: Network, hosts: int, loss: float = 0.0) -> tuple[FieldServer, tuple[Role, ...]]:
    owner, faults = (
        network.place(hosts, in_process=False),
        FaultPlan(0, (LinkFault(loss=loss),) if loss else ()),
    )
    return FieldServer(network.world, owner), tuple(
        network.role(host, owner, faults) for host in range(hosts)
    )


def step_time(runtime: Runtime, steps: int, warm_up: int, clock: Callable[[], float]) -> float:
    began, submitted = 0.0, 0
    for step in range(steps):
        began = clock() if step == warm_up else began
        while submitted < min(steps, step + runtime.window):
            runtime.submit(Tick(submitted))
            submitted += 1
        runtime.collect()
    return (clock() - began) / (steps - warm_up)


def filterpy_step_time(network: Network, readings: Any) -> float:
    """CPU seconds for each node and step: its stored M = C A'W, and an update for each constraint heard."""
    from filterpy.kalman import KalmanFilter

    nodes, rng = range(len(network.names)), np.random.default_rng(0)
    ends = np.concatenate([network.links, network.links[:, ::-1]])
    near = [ends[ends[:, 0] == node, 1] for node in nodes]
    solvers = [np.linalg.pinv(network.positions[near[node]] - network.positions[node]) for node in nodes]
    filters = [KalmanFilter(2, 1) for _ in nodes]
    began = time.process_time()
    for before, now in pairwise(readings):
        rows = [-(solvers[node] @ (now[near[node]] - now[node]))[None] for node in nodes]
        for node, kalman in enumerate(filters):
            kalman.predict()
            for source in (node, *near[node][rng.random(len(near[node])) > LOSS]):
                kalman.update(now[source] - before[source], 1.0, rows[source])
    return (time.process_time() - began) / (len(readings) - 1) / len(nodes)


def against_filterpy() -> str:
    (large, _), small = recorded(rain(100_000, 14)), recorded(rain(2500, 4))
    times = []
    for _ in range(5):
        runtime = LocalRuntime()
        runtime.start(*cast(large, 1, LOSS), None)
        times.append((step_time(runtime, 14, 2, time.process_time) / 100_000, filterpy_step_time(*small)))
    ours, theirs = np.median(times, axis=0) * 1e6
    return f"{ours:.2f} µs per node and step, FilterPy {theirs:.0f} µs: {theirs / ours:.0f} times as fast"


def whole_run(nodes: int, steps: int, *flags: str, method: str = "gradient") -> tuple[dict[str, Any], float]:
    """The command's summary, and the peak of all its processes' proportional set size in GiB."""
    keys = (f"network.nodes={nodes}", f"steps={steps}", f"estimator.method={method}")
    with tempfile.TemporaryDirectory() as out:
        command = [*COMMAND, "run", "rain", "--json", "--out", out, *flags, *(f"--set={key}" for key in keys)]
        process, peak = psutil.Popen(command, stdout=subprocess.PIPE), 0
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_full_info().pss for each in family))
            time.sleep(0.25)
        return json.loads(process.communicate()[0]), peak / 2**30


def a_million_nodes() -> str:
    runs = {size: whole_run(*size) for size in ((100_000, 10), (1_000_000, 10), (100_000, 100))}
    base = runs[100_000, 10][0]["timing"]
    return "".join(
        f"\n  {nodes:,} nodes, {steps} steps: {memory:.2f} GiB, {summary['timing']['total']:.0f} s "
        f"({summary['timing']['total'] / base['total']:.1f} times), of which stepping "
        f"{summary['timing']['stepping']:.1f} s "
        f"({summary['timing']['stepping'] / base['stepping']:.1f} times)"
        for (nodes, steps), (summary, memory) in runs.items()
    )


def ray_step_time(network: Network, hosts: int, warm_up: int) -> float:
    with closing(RayRuntime(None)) as runtime:
        runtime.start(*cast(network, hosts), None)
        return step_time(runtime, network.steps, warm_up, time.monotonic)


def two_actors() -> str:
    million = rain(1_000_000, 14)
    networks = {
        "a million nodes": million,
        "a million nodes on precomputed samples": recorded(million)[0],
        "2,000 `bank` nodes": rain(2000, 100, {}),
    }
    times = {name: [ray_step_time(each, hosts, 4) for hosts in (1, 2)] for name, each in networks.items()}
    return "".join(
        f"\n  {name}: {one:.2f} s a step on one actor and {two:.2f} s on two: {one / two:.2f} times"
        for name, (one, two) in times.items()
    )


def against_the_driver() -> str:
    network = rain(25, 320)
    ours = 1 / ray_step_time(network, 25, 20)
    with closing(RayChild("benchmarks.driver_routed", None)) as child:
        child.ask(encode(cast(network, 25)), 20, network.steps)
        theirs = child.answer()
    return f"25 actors: {ours:.1f} steps/s, through the driver {theirs:.1f}: {ours / theirs:.2f} times"


def first_run() -> str:
    """`make demo` runs `showers`. Each side has one actor more than its hosts, for the field server."""
    lines = []
    for scenario, actors in (("showers", 3), ("rain", 26)):
        began = time.monotonic()
        with closing(RayChild("benchmarks.empty_actors", None)) as child:
            child.ask("start", actors)
            child.answer()
        middle = time.monotonic()
        with tempfile.TemporaryDirectory() as out:
            subprocess.run([*COMMAND, "run", scenario, "--out", out], check=True, capture_output=True)
        ours, empty = time.monotonic() - middle, middle - began
        lines.append(
            f"\n  {scenario}: {ours:.0f} s, {actors} empty actors {empty:.0f} s: {ours / empty:.2f} times"
        )
    return "".join(lines)


def bank_memory() -> str:
    summary, memory = whole_run(10_000, 20, "--runtime", "local", method="bank")
    seconds, sent = summary["timing"]["stepping"], summary["messages"]["bytes"]
    return (
        f"10,000 nodes: {memory:.2f} GiB, {seconds / 0.2:.0f} µs and {sent / 2e5:.0f} bytes per node and step"
    )


def bank_against_solarspatialtools() -> str:
    plant = SHARED / "data/stations/pv_plant_a"
    if not plant.is_dir():
        return "skipped: set DRIFTMESH_SHARED to the folder of sample data"
    result = driftmesh.estimate_motion(plant / "readings.csv", plant / "stations.csv", method="gradient")
    solar_peer(result.isel(node=slice(9)))  # Neither side is charged for its imports.
    start = time.process_time()
    driftmesh.estimate_motion(plant / "readings.csv", plant / "stations.csv", method="bank")
    middle = time.process_time()
    solar_peer(result)
    ours, theirs = middle - start, time.process_time() - middle
    return f"pv_plant_a: bank {ours:.1f} CPU s, the peer {theirs:.1f}: {ours / theirs:.2f} times the time"


def beside_a_busy_process() -> str:
    """Wall time with the libraries' default threads, over that with one."""
    scenarios = {"gliders": 200, "clouds": 12, "showers": 120, "tripwires": 60}
    default = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}

    def timed(scenario: str, environment: dict[str, str]) -> float:
        with tempfile.TemporaryDirectory() as out:
            flags = ["--runtime", "local", "--set", f"steps={scenarios[scenario]}", "--out", out]
            began = time.monotonic()
            subprocess.run(
                [*COMMAND, "run", scenario, *flags], env=environment, check=True, capture_output=True
            )
            return time.monotonic() - began

    single = default | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            ratios = {
                name: np.median([timed(name, default) / timed(name, single) for _ in range(3)])
                for name in scenarios
            }
        finally:
            busy.kill()
    return ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())


def dry_against_wet() -> str:
    places, times = (
        grid_layout(25, 10_000),
        pd.date_range("2024-01-01", periods=4032, freq="5min", name="time"),
    )
    stations = pd.DataFrame({"id": [f"g{node}" for node in range(25)], "x": places[:, 0], "y": places[:, 1]})
    wet = np.resize(waves(places, 2 + 1j, 1000, size=3000), (len(times), 25))

    def cost(readings: Any) -> tuple[float, int]:
        began = time.process_time()
        result = driftmesh.estimate_motion(pd.DataFrame(readings, times, stations["id"]), stations)
        return time.process_time() - began, json.loads(result.attrs["summary"])["messages"]["bytes"]

    (wet_seconds, wet_bytes), (dry_seconds, dry_bytes) = cost(wet), cost(0 * wet)
    return (
        f"two dry weeks take {dry_seconds:.1f} CPU s, {dry_seconds / wet_seconds:.2f} of two wet ones, "
        f"and {dry_bytes / wet_bytes:.3f} of the bytes"
    )


def driver_share() -> str:
    """The CPU time of the driver's process while the steps are played, over that of the workers too."""
    lines = []
    for nodes in (100_000, 1_000_000):
        marks: list[tuple[float, float]] = []

        def mark(done: int, marks: list[tuple[float, float]] = marks) -> None:
            if done in (4, 16):  # Two steps are under way at any time, so neither end is counted.
                workers = psutil.Process().children(recursive=True)
                marks.append((time.process_time(), sum(sum(one.cpu_times()[:2]) for one in workers)))

        keys = GRADIENT | {"network.nodes": nodes, "steps": 24, "runtime.checkpoint_seconds": 1e6}
        with mock.patch("driftmesh.pipeline.progress_bar", lambda *_, mark=mark: nullcontext(mark)):
            driftmesh.run("rain", runtime="zmq", settings=keys)
        driver, workers = np.subtract(*marks[::-1]) / 12
        lines.append(
            f"\n  {nodes:,} nodes: the driver {driver * 1e3:.0f} ms a step, the workers {workers * 1e3:.0f}: "
            f"a share of {driver / (driver + workers):.1%}"
        )
    return "".join(lines)


def help_time() -> str:
    def timed() -> float:
        began = time.monotonic()
        subprocess.run([*COMMAND, "--help"], check=True, stdout=subprocess.DEVNULL)
        return time.monotonic() - began

    return f"`driftmesh --help` takes {np.median([timed() for _ in range(9)]):.2f} s"


MEASUREMENTS = {
    "help": help_time,
    "first-run": first_run,
    "filterpy": against_filterpy,
    "million": a_million_nodes,
    "actors": two_actors,
    "routing": against_the_driver,
    "bank": bank_memory,
    "solar": bank_against_solarspatialtools,
    "dry": dry_against_wet,
    "busy": beside_a_busy_process,
    "driver": driver_share,
}

if __name__ == "__main__":
    logging.getLogger("driftmesh").setLevel(logging.ERROR)
    for name in sys.argv[1:] or MEASUREMENTS:
        print(f"{name}: {MEASUREMENTS[name]()}", flush=True)
