"""The estimator that docs/extending.md prints."""

import re
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import driftmesh
from driftmesh import extend
from fieldserver.layouts import grid_layout

PAGE = Path(__file__).parents[2] / "docs/extending.md"


@pytest.mark.parametrize("runtime", ["local", "zmq", pytest.param("ray", marks=pytest.mark.slow)])
def test_it_is_short_and_finds_a_front_on_every_runtime(runtime, tmp_path, monkeypatch):
    (source,) = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)
    assert len(source.splitlines()) < 60
    (tmp_path / "front.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "front", raising=False)
    front = import_module("front")
    extend.register("motion", "front", front.FrontAgent, front.FrontSettings)

    stations = pd.DataFrame(grid_layout(9, 3000), columns=["x", "y"]).assign(id=list("abcdefghi"))
    reached = (stations.x * 3 + stations.y * 4).to_numpy() / 25
    ramps = np.maximum(60 * np.arange(20)[:, None] - reached, 0) / 200
    readings = pd.DataFrame(ramps, columns=stations.id).assign(
        time=pd.date_range("2020", periods=20, freq="min")
    )
    options = {"method": "front", "range": 1500, "runtime": runtime, "settings": {"runtime.actors": 2}}
    last = driftmesh.estimate_motion(readings, stations, **options).isel(time=-1)
    np.testing.assert_allclose(np.column_stack([last["u"], last["v"]]), [(3, 4)] * 9, atol=1e-6)
