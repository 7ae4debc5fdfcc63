import shutil

import pandas as pd
import pytest

from driftmesh.fingerprint import fingerprint_of
from driftmesh.jobs.catalogue import prepare
from driftmesh.scenario.draft import Draft, load_draft


def of(draft, keys):
    draft.override(keys)
    return fingerprint_of(prepare(draft))


@pytest.mark.parametrize(
    ("keys", "same"),
    [
        ({"runtime.actors": 3, "runtime.pace": 5, "output.csv_rows": 99}, True),
        ({"estimator.method": "bank", "links.jitter": 0}, True),
        ({"estimator.method": "gradient"}, False),
        ({"estimator.forecast": 60}, False),
        ({"links.faults": [{"nodes": ["n01"]}]}, False),
        ({"field.velocity": [1, 2]}, False),
        ({"steps": 50}, False),
    ],
)
def test_only_what_decides_the_result_counts(keys, same):
    assert (of(load_draft("rain"), keys) == of(load_draft("rain"), {})) == same


def test_files_may_move_but_their_data_may_not_change(tmp_path):
    def recorded(readings, stations):
        draft = Draft("mine", {"field": {"kind": "readings"}})
        draft.give("field.file", readings)
        return of(draft, {"network.stations": stations})

    here, there = tmp_path / "here", tmp_path / "there"
    here.mkdir()
    (here / "s.csv").write_text("id,x,y\na,0,0\nb,900,0\n")
    table = pd.DataFrame({"time": pd.date_range("2020-01-01", periods=3, tz="UTC"), "a": 1.5, "b": 2.5})
    table.to_csv(here / "r.csv", index=False)
    shutil.copytree(here, there)
    assert recorded(here / "r.csv", here / "s.csv") == recorded(there / "r.csv", there / "s.csv")
    assert recorded(table, here / "s.csv") != recorded(table.assign(b=2.501), here / "s.csv")
