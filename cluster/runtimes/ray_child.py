"""The program of the `RayChild` that places and supervises a network's actors. No step passes through it."""

import time
from typing import Any

import ray
from ray.exceptions import ActorUnavailableError, RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from cluster.runtimes.child import answer_requests
from cluster.runtimes.ray_session import enter_ray
from cluster.runtimes.workers import worker_names, worker_type
from fieldserver.server import server_of
from nodeagent.daemon.sockets import Address
from nodeagent.errors import InputError

_RESTART_SECONDS = 180  # Ray takes about a minute to give up on a machine that has gone silent.


def _machines() -> list[str]:
    """Ray's ids of those that are up, in the order of their addresses."""
    alive = sorted((node["NodeManagerAddress"], node["NodeID"]) for node in ray.nodes() if node["Alive"])
    return [machine for _, machine in alive]


class Actors:
    def __init__(self) -> None:
        self.actors: dict[str, Any] = {}

    def _create(self, hosts: int, field_servers: int) -> None:
        machines = _machines()
        # Hosts are numbered along the map, so a run of them is a compact region with little outside traffic.
        of_hosts = [machines[index * len(machines) // hosts] for index in range(hosts)]
        # Each of several field servers is with its first host. A single one is with the driver.
        of_servers = {
            server_of(host, hosts, field_servers): of_hosts[host] for host in reversed(range(hosts))
        }
        if field_servers == 1:
            of_servers[0] = ray.get_runtime_context().get_node_id()
        wanted = [*(of_servers[server] for server in range(field_servers)), *of_hosts]
        places = dict(zip(worker_names(hosts, field_servers), wanted, strict=True))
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

    def open(self, hosts: int, field_servers: int) -> dict[str, Any]:
        def listen(worker: Any) -> tuple[str, str]:
            address = worker.open(ray.util.get_node_ip_address(), hosts + field_servers)
            return address.endpoint, address.key

        if not self.actors:
            self._create(hosts, field_servers)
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
        if request == "size":
            return {"cores": int(ray.cluster_resources().get("CPU", 1)), "machines": len(_machines())}
        if request == "open":
            return self.open(*detail)
        return self.work({peer: Address(*parts) for peer, parts in detail.items()})


def main() -> None:
    enter_ray()
    answer_requests(Actors().handle)


if __name__ == "__main__":
    main()
