"""The program of a child that tries to join a Ray cluster with no token, and says whether it was let in."""

import logging
import sys

from cluster.runtimes.child import answer_requests, watch_lifeline


def is_open() -> bool:
    import ray
    from ray.exceptions import AuthenticationError

    try:
        ray.init(sys.argv[2], logging_level=logging.ERROR, log_to_driver=False)
    except AuthenticationError:
        return False
    ray.shutdown()
    return True


if __name__ == "__main__":
    watch_lifeline()
    answer_requests(is_open)
