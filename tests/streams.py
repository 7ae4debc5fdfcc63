"""A small network under rain, for the tests of readings as they come."""

import json
from contextlib import suppress

import numpy as np
import pandas as pd

from cluster.control.client import ask
from driftmesh import InputError, RunError
from fieldserver.layouts import grid_layout
from tests.bank_fields import waves
from tests.commands import start, wait_until

_POSITIONS = grid_layout(16, 6000)
NAMES = [f"g{node:02}" for node in range(16)]
STATIONS = pd.DataFrame({"id": NAMES, "x": _POSITIONS[:, 0], "y": _POSITIONS[:, 1]})
PLACES = pd.DataFrame({"id": ["school", "pump/#1"], "x": [4400.0, 1600.0], "y": [3100.0, 1400.0]})
AREAS = pd.DataFrame({"area": "east", "station": ["g03", "g07"], "weight": [3, 1]})
OPTIONS = {"leads": [0, 120], "threshold": 0.3, "unit": "mm"}


def storm(steps=32, start="2024-06-20T23:40Z"):
    """It passes midnight, and has a few empty cells and one empty row."""
    values = np.maximum(waves(_POSITIONS, 8 + 2j, steps, size=2000) - 0.6, 0).round(3)
    values[5, 2] = values[11, 7] = values[25:26] = np.nan
    return pd.DataFrame(values, pd.date_range(start, periods=steps, freq="min", name="time"), NAMES)


def assert_same_rows(ours, theirs):
    assert list(ours.columns) == list(theirs.columns)
    assert len(ours) == len(theirs) > 0
    for name, column in theirs.items():
        if name in ("time", "issued"):
            assert pd.to_datetime(ours[name]).tolist() == pd.to_datetime(column).tolist()
        elif column.dtype.kind in "fi":
            np.testing.assert_allclose(ours[name], column, rtol=1e-6, atol=1e-6, err_msg=name)
        else:
            assert ours[name].tolist() == column.tolist()


def assert_same_files(ours, theirs, names=("estimates.csv", "nowcast.csv")):
    for name in names:
        assert_same_rows(pd.read_csv(ours / name), pd.read_csv(theirs / name))


def news_of(folder):
    """The status of the service in that folder, or nothing while it has none."""
    with suppress(InputError, RunError):
        return ask(folder, {"action": "status"})
    return {}


class Service:
    """`driftmesh` in a process of its own, which is killed if the test leaves it running."""

    def __init__(self, out, *arguments):
        self.out, self._arguments = out, (*arguments, "--out", out, "--resume")
        self.start()

    def start(self):
        self.process = start(*self._arguments)

    def wait_for(self, condition):
        def holds():
            assert self.process.poll() is None, self.process.communicate()
            return (news := news_of(self.out)) and condition(news) and news

        return wait_until(holds)

    def wait_for_step(self, step):
        return self.wait_for(lambda news: news["step"] is not None and news["step"] >= step)

    def finish(self):
        self.process.terminate()
        self.printed = "".join(self.process.communicate(timeout=240))
        assert self.process.returncode == 0, self.printed
        return json.loads((self.out / "summary.json").read_text())

    def close(self):
        if self.process.returncode is None:
            self.process.kill()
            self.process.communicate()
