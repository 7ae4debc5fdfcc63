"""The program of a plain process that holds one worker: `python -m ... DESCRIPTOR NAME`."""

import sys
from typing import Any

from cluster.runtimes.child import answer_requests, watch_lifeline
from cluster.runtimes.workers import worker_type
from nodeagent.daemon.sockets import Address

LOOPBACK = "127.0.0.1"


def main() -> None:
    watch_lifeline()
    name = sys.argv[2]
    worker = worker_type(name)()

    def handle(request: str, detail: Any) -> dict[str, Any]:
        if request == "open":
            address = worker.open(LOOPBACK, sum(detail))
            return {"interface": LOOPBACK, "addresses": {name: (address.endpoint, address.key)}}
        return worker.work({peer: Address(*parts) for peer, parts in detail.items()})

    answer_requests(handle)


if __name__ == "__main__":
    main()
