"""`driftmesh watch`."""

import json
from contextlib import suppress
from typing import Annotated

from typer import Option

from driftmesh.cli.control import Run
from driftmesh.cli.launch import AsJson


def watch(
    run: Run = None,
    port: Annotated[
        int | None, Option(min=0, max=65535, metavar="PORT", help="On 127.0.0.1. [default: a free one]")
    ] = None,
    wait: Annotated[
        int | None, Option(min=0, metavar="SECONDS", help="How long to wait for it to start. [default: 30]")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Serve a live map of a running network, and its metrics."""
    from driftmesh.watch.poller import StatusPoller, await_run
    from driftmesh.watch.server import WatchServer

    folder = await_run(run, wait)
    with WatchServer(StatusPoller(folder), port or 0) as server, suppress(KeyboardInterrupt):
        metrics = f"{server.origin}/metrics"
        words = (
            f"Open {server.url}\nWatching {folder}. Metrics are at {metrics}. Ctrl-C ends the watch alone."
        )
        facts = {"url": server.url, "metrics": metrics, "token": server.token, "folder": str(folder)}
        print(json.dumps(facts) if as_json else words, flush=True)
        server.serve_forever()
