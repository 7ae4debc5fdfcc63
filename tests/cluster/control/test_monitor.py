from contextlib import closing

import numpy as np
import pytest

from cluster.control import monitor
from nodeagent.errors import InputError
from tests.watching import SMALL_GRID, SteppedRun


@pytest.fixture
def run(tmp_path):
    with closing(SteppedRun(tmp_path)) as run:
        yield run


def test_a_cause_is_healed_without_the_others_on_its_node(run):
    a, b = (run.ask()["links"][0][end] for end in "ab")
    run.ask("cut", nodes=[a], others=[b])
    run.ask("crash", nodes=[a])
    run.play(1)
    status = run.ask()
    assert (status["nodes"][0]["causes"], status["links"][0]["causes"]) == (["crash1"], ["fault1"])
    run.ask("heal", causes=["crash1"])
    assert run.ask()["healable"] == {"fault1": f"cut between {a} and {b}"}
    for causes in (["crash1"], []):
        with pytest.raises(InputError, match="no such fault"):
            run.ask("heal", causes=causes)


def test_a_crashed_node_grows_old(run):
    run.play(2)
    run.ask("crash", nodes=[run.job.network.names[0]])
    run.play(3)
    crashed, working = run.ask()["nodes"][:2]
    assert (crashed["state"], crashed["step"], working["step"]) == ("down", 1, 4)
    assert crashed["age"] > working["age"]


def test_a_large_network_is_shown_as_a_connected_patch(tmp_path, monkeypatch):
    monkeypatch.setattr(monitor, "MAX_NODES", 9)
    monkeypatch.setattr(monitor, "MAX_LINKS", 12)
    with closing(SteppedRun(tmp_path, SMALL_GRID | {"network.nodes": 49, "network.range": 3000})) as run:
        run.play(3)
        status, network = run.ask(), run.job.network
    places = np.array([[node["x"], node["y"]] for node in status["nodes"]])
    assert np.array_equal(
        places, network.positions[[network.names.index(n["name"]) for n in status["nodes"]]]
    )
    assert np.allclose(places.mean(axis=0), network.positions.mean(axis=0))
    assert np.allclose(np.ptp(places, axis=0), 4000)
    assert (status["node_count"], len(status["links"]), status["link_count"]) == (49, 12, 20)
    assert all(link["delivered"] for link in status["links"])
    assert status["messages"]["sent"] > 4 * sum(node["sent"] for node in status["nodes"]) > 0
