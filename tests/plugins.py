"""The plug-in that docs/extending.md prints, and readings on which it is exact."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from fieldserver.layouts import grid_layout

FRONT = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/extending.md").read_text(), re.S
)[0]


def front_file(folder, *edits):
    """Save it as `front.py`, after making each (old, new) replacement."""
    source = FRONT
    for old, new in edits:
        assert old in source
        source = source.replace(old, new)
    (folder / "front.py").write_text(source)
    return folder / "front.py"


def passing_front():
    """The readings and stations of a straight front that moves at (3, 4) m/s."""
    stations = pd.DataFrame(grid_layout(9, 3000), columns=["x", "y"]).assign(id=list("abcdefghi"))
    reached = (stations.x * 3 + stations.y * 4).to_numpy() / 25
    ramps = np.maximum(60 * np.arange(20)[:, None] - reached, 0) / 200
    times = pd.date_range("2020", periods=20, freq="min")
    return pd.DataFrame(ramps, columns=stations.id).assign(time=times), stations
