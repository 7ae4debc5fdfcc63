"""The program that is Ray's driver: `python -m ... DESCRIPTOR HOSTS (private FOLDER | join ADDRESS)`.

It is a process of its own because Ray reads its switches on import, which a notebook may have done
already. It only places and supervises the actors; no step passes through it.
"""

import logging
import shutil
import sys
import time
from contextlib import suppress
from typing import Any

import psutil
import ray
from ray.exceptions import ActorUnavailableError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cluster.runtimes.child import answer_requests, watch_lifeline
from cluster.runtimes.workers import FIELD_SERVER, host_name, worker_type
from nodeagent.host.sockets import Address

_RESTART_SECONDS = 180  # Ray takes about a minute to give up on a machine that has gone silent.


class Actors:
    def __init__(self, hosts: int) -> None:
        self.interface = ray.util.get_node_ip_address()
        machines = sorted(
            (node["NodeManagerAddress"], node["NodeID"]) for node in ray.nodes() if node["Alive"]
        )
        # Hosts are numbered along the map, so a run of them is a compact region with little outside traffic.
        places = {host_name(index): machines[index * len(machines) // hosts][1] for index in range(hosts)}
        places[FIELD_SERVER] = ray.get_runtime_context().get_node_id()
        classes = {cls: ray.remote(cls) for cls in set(map(worker_type, places))}
        self.actors: dict[str, Any] = {
            name: classes[worker_type(name)]
            .options(
                name=name,
                num_cpus=0,
                max_restarts=-1,
                scheduling_strategy=NodeAffinitySchedulingStrategy(machine, soft=True),
            )
            .remote()
            for name, machine in places.items()
        }

    def open(self) -> dict[str, Any]:
        def listen(worker: Any) -> tuple[str, str]:
            address = worker.open(ray.util.get_node_ip_address())
            return address.endpoint, address.key

        deadline = time.monotonic() + _RESTART_SECONDS
        while True:
            calls = [actor.__ray_call__.remote(listen) for actor in self.actors.values()]
            try:
                addresses = dict(zip(self.actors, ray.get(calls), strict=True))
            except ActorUnavailableError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.5)
            else:
                return {"interface": self.interface, "addresses": addresses}

    def work(self, directory: dict[str, Address]) -> dict[str, Any]:
        """Answers as soon as one actor ends, since the others cannot go on without it."""
        calls = {actor.work.remote(directory): name for name, actor in self.actors.items()}
        ended = ray.wait(list(calls))[0][0]
        try:
            return {"failed": ray.get(ended)}
        except RayError:
            return {"lost": calls[ended]}

    def handle(self, request: str, directory: dict[str, list[str]]) -> dict[str, Any]:
        if request == "open":
            return self.open()
        return self.work({peer: Address(*parts) for peer, parts in directory.items()})


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def _end_private_ray() -> None:
    """Kill our own descendants, by id. Stopping them first keeps any from starting another meanwhile."""
    stopped: set[psutil.Process] = set()
    while running := set(psutil.Process().children(recursive=True)) - stopped:
        for process in running:
            with suppress(psutil.Error):
                process.suspend()
        stopped |= running
    for process in stopped:
        with suppress(psutil.Error):
            process.kill()
    while any(map(_is_running, stopped)):
        time.sleep(0.02)
    shutil.rmtree(sys.argv[4], ignore_errors=True)


def main() -> None:
    hosts, mode, place = int(sys.argv[2]), sys.argv[3], sys.argv[4]
    quiet: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if mode == "private":
        watch_lifeline(_end_private_ray)
        ray.init("local", include_dashboard=False, object_store_memory=80 << 20, _temp_dir=place, **quiet)
    else:
        watch_lifeline()
        ray.init(place, **quiet)
    answer_requests(Actors(hosts).handle)


if __name__ == "__main__":
    main()
