"""Many seeded fault plans on the live daemon, on virtual time.

python -m benchmarks.live_faults [--plans 10000]
"""

import argparse
import logging

import numpy as np

from benchmarks.common import print_table
from benchmarks.motion_scores import in_parallel
from tests.live_faults import run_plan


def seconds_to_settle(seed: int) -> float:
    """NaN if the plan broke an invariant."""
    logging.disable(logging.WARNING)
    try:
        return float(run_plan(seed))
    except AssertionError as error:
        print(f"failed: {error}", flush=True)
        return np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plans", type=int, default=10_000)
    seconds = np.array(in_parallel(seconds_to_settle, range(parser.parse_args().plans)))
    row = [len(seconds), np.isnan(seconds).sum(), *np.nanquantile(seconds, [0.5, 0.99, 1])]
    print_table("Seconds until all is whole again", ["plans", "failed", "median", "99%", "most"], [row])


if __name__ == "__main__":
    main()
