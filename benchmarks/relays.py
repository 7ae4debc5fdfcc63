"""What relays add to a motion network that has fallen into islands.

python -m benchmarks.relays [--seeds 1 2 3]
"""

import argparse
import json
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np

import driftmesh
from benchmarks.common import print_table

ISLANDS = {"network.layout": "random", "network.nodes": 40, "network.range": 2000, "steps": 150}
RELAYS = {"relays.count": 4, "relays.range": 4500}
NAMES = [f"relay{number + 1}" for number in range(4)]
CASES: dict[str, dict[str, Any]] = {
    "no relays": {},
    "4 relays": RELAYS,
    "their links up 20% of the time": RELAYS | {"links.faults": [{"nodes": NAMES, "burst": 0.8}]},
    "30% lost, 30% repeated, 30% late": RELAYS
    | {"links.faults": [{"nodes": NAMES, "loss": 0.3, "duplicate": 0.3, "reorder": 0.3}]},
}


def measure(settings: dict[str, Any], seed: int) -> list[float]:
    result = driftmesh.run("rain", runtime="local", settings=ISLANDS | settings | {"seed": seed})
    summary = json.loads(result.attrs["summary"])
    scores = (summary["scores"][name] for name in ("answered", "vector_overall", "coverage"))
    late = result.isel(time=slice(result.sizes["time"] // 2, None))
    miss = np.hypot(late["u"] - late["u_true"], late["v"] - late["v_true"])
    settled = (miss / np.hypot(late["u_true"], late["v_true"])).where(late["status"] == "ok")
    return [
        *scores,
        float(settled.notnull().mean()),
        float(settled.mean()),
        summary["messages"]["bytes"] / result["u"].size,
    ]


def rows(seeds: list[int]) -> Iterator[list[str]]:
    for name, settings in CASES.items():
        means = np.mean([measure(settings, seed) for seed in seeds], axis=0)
        yield [name, *map(format, means, (".0%", ".2f", ".0%", ".0%", ".2f", ",.0f"))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    logging.disable(logging.WARNING)
    columns = (
        "case",
        "answered",
        "error",
        "coverage",
        "answered, second half",
        "error, second half",
        "bytes",
    )
    print_table("Islands of gauges", columns, rows(parser.parse_args().seeds))


if __name__ == "__main__":
    main()
