"""The program of the `RayChild` that places and supervises a network's actors. No step passes through it."""

import time
from typing import Any

import ray
from ray.exceptions import ActorUnavailableError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cluster.runtimes.child import answer_requests
from cluster.runtimes.ray_session import enter_ray
from cluster.runtimes.workers import FIELD_SERVER, host_name, worker_type
from nodeagent.daemon.sockets import Address
from nodeagent.errors import InputError

_RESTART_SECONDS = 180  # Ray takes about a minute to give up on a machine that has gone silent.


class Actors:
    def __init__(self) -> None:
        self.actors: dict[str, Any] = {}

    def _create(self, hosts: int) -> None:
        machines = sorted(
            (node["NodeManagerAddress"], node["NodeID"]) for node in ray.nodes() if node["Alive"]
        )
        # Hosts are numbered along the map, so a run of them is a compact region with little outside traffic.
        places = {host_name(index): machines[index * len(machines) // hosts][1] for index in range(hosts)}
        places[FIELD_SERVER] = ray.get_runtime_context().get_node_id()
        classes = {cls: ray.remote(cls) for cls in set(map(worker_type, places))}
        self.actors = {
            name: classes[worker_type(name)]
            .options(
                name=name,
                num_cpus=0,
                memory=1,  # Ray places an actor that asks for nothing at random, despite a soft affinity.
                max_restarts=-1,
                scheduling_strategy=NodeAffinitySchedulingStrategy(machine, soft=True),
            )
            .remote()
            for name, machine in places.items()
        }

    def open(self, hosts: int) -> dict[str, Any]:
        def listen(worker: Any) -> tuple[str, str]:
            address = worker.open(ray.util.get_node_ip_address(), hosts)
            return address.endpoint, address.key

        if not self.actors:
            self._create(hosts)
        deadline = time.monotonic() + _RESTART_SECONDS
        while True:
            calls = [actor.__ray_call__.remote(listen) for actor in self.actors.values()]
            try:
                addresses = dict(zip(self.actors, ray.get(calls), strict=True))
            except InputError as error:  # Ray raises an actor's error again, wrapped in one of its own.
                return {"refused": f"on a machine of the cluster, {getattr(error, 'cause', error)}"}
            except ActorUnavailableError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.5)
            else:
                return {"interface": ray.util.get_node_ip_address(), "addresses": addresses}

    def work(self, directory: dict[str, Address]) -> dict[str, Any]:
        """Answers as soon as one actor ends, since the others cannot go on without it."""
        calls = {actor.work.remote(directory): name for name, actor in self.actors.items()}
        ended = ray.wait(list(calls))[0][0]
        try:
            return dict(ray.get(ended))
        except RayError:
            return {"lost": calls[ended]}

    def handle(self, request: str, detail: Any) -> dict[str, Any]:
        if request == "cores":
            return {"cores": int(ray.cluster_resources().get("CPU", 1))}
        if request == "open":
            return self.open(detail)
        return self.work({peer: Address(*parts) for peer, parts in detail.items()})


def main() -> None:
    enter_ray()
    answer_requests(Actors().handle)


if __name__ == "__main__":
    main()
