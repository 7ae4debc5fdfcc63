"""What the benchmarks share: the sample data, the solar peer and Markdown tables."""

import argparse
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

SHARED = Path(os.environ.get("DRIFTMESH_SHARED", Path(__file__).parents[2] / "shared"))


def solar_peer(result: xr.Dataset, method: str = "jamaly") -> complex:
    """solarspatialtools' one vector, u + iv, from all of a run's readings; NaN where it fails."""
    from solarspatialtools import cmv

    readings = result["reading"].to_pandas().dropna(axis="columns")
    places = pd.DataFrame({"E": result["x"], "N": result["y"]}, index=result["node"].values)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        speed, angle, _ = cmv.compute_cmv(readings, places.loc[readings.columns], method=method)
    return complex(speed * np.exp(1j * angle)) if speed else complex("nan")


def print_frame(title: str, rows: Mapping[str, Mapping[str, float]], form: str = "{:.3f}") -> None:
    """A table of numbers, given by row and then by column."""
    table = pd.DataFrame.from_dict(dict(rows), orient="index").map(form.format, na_action="ignore").fillna("")
    print_table(title, ["", *table.columns], table.itertuples())


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def run_parts(description: str | None, *functions: Callable[[], None]) -> None:
    """The command line of a benchmark that has several parts."""
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part is called {min(unknown)}")
    for name in chosen:
        parts[name]()
