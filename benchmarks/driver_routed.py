"""The peer of the `ray` runtime: the same hosts as actors, with every frame routed through Ray's driver."""

import time
from typing import Any

from cluster.runtimes.child import answer_requests
from cluster.runtimes.ray_session import enter_ray
from cluster.runtimes.workers import decode, encode
from fieldserver.server import Tick
from nodeagent.host.host import Host


class RoutedHost:
    """Takes as few calls as a step allows: one to begin it, and one for each round."""

    def __init__(self, role: bytes) -> None:
        self.host = Host(decode(role))

    def begin(self, feed: bytes) -> dict[int, bytes]:
        self.host.begin(decode(feed))
        return self.host.emit(0)

    def exchange(self, turn: int, frames: dict[int, bytes]) -> Any:
        host = self.host
        host.absorb(turn, [host.decode(peer, frame) for peer, frame in frames.items()])
        return host.emit(turn + 1) if turn + 1 < host.rounds else encode(host.finish())


def steps_per_second(orders: bytes, warm_up: int, steps: int) -> float:
    import ray

    server, roles = decode(orders)
    actors: list[Any] = [ray.remote(num_cpus=0)(RoutedHost).remote(encode(role)) for role in roles]
    rounds, began = Host(roles[0]).rounds, 0.0
    for step in range(steps):
        began = time.monotonic() if step == warm_up else began
        feeds, _ = server.serve(Tick(step))
        sent = ray.get([actor.begin.remote(encode(feed)) for actor, feed in zip(actors, feeds, strict=True)])
        for turn in range(rounds):
            inboxes = [
                {peer: out[me] for peer, out in enumerate(sent) if me in out} for me in range(len(sent))
            ]
            sent = ray.get(
                [actor.exchange.remote(turn, inbox) for actor, inbox in zip(actors, inboxes, strict=True)]
            )
        for report in sent:
            decode(report)
    return (steps - warm_up) / (time.monotonic() - began)


if __name__ == "__main__":
    enter_ray()
    answer_requests(steps_per_second)
