"""The least that a run on Ray can cost: starting Ray, and actors that only import NumPy and pyzmq."""

from cluster.runtimes.child import answer_requests
from cluster.runtimes.ray_session import enter_ray


def start(request: str, count: int) -> int:
    import ray

    class Empty:
        def ready(self) -> None:
            import numpy  # noqa: F401
            import zmq  # noqa: F401

    actors = [ray.remote(num_cpus=0)(Empty).remote() for _ in range(count)]
    return len(ray.get([actor.ready.remote() for actor in actors]))


if __name__ == "__main__":
    enter_ray()
    answer_requests(start)
