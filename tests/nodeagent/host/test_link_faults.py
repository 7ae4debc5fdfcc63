from collections import Counter

import numpy as np
import pytest

from nodeagent.agent import EVERYONE, Group, Kind, Rows
from nodeagent.host.batch import Schema
from nodeagent.host.faults import Crash, FaultPlan, LinkFault
from nodeagent.host.radio import Radio
from tests.harness import play
from tests.probe import heard, probe_line

ALL_PAIRS = {(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2)}


def with_fault(network, seed=0, **keys):
    return play(network, faults=FaultPlan(seed, (LinkFault(**keys),)))


def causes(played):
    return sum((Counter(record.causes) for record in played.records), Counter())


def pairs_at(played, step):
    return {(sender, receiver) for at, receiver, sender, *_ in heard(played) if at == step}


def test_perfect_links_deliver_to_neighbours_only_and_count_receivers():
    played = play(probe_line(steps=1))
    assert pairs_at(played, 0) == ALL_PAIRS
    counts = {name: played.traffic(name)[0].tolist() for name in ("sent", "delivered", "dropped", "bytes")}
    assert counts == {"sent": [1] * 4, "delivered": [1, 2, 2, 1], "dropped": [0] * 4, "bytes": [12 + 9] * 4}


@pytest.mark.parametrize(("to", "pairs"), [(2, {(1, 2), (3, 2)}), (EVERYONE, ALL_PAIRS)])
def test_an_addressed_message_reaches_only_its_addressee_in_range(to, pairs):
    assert pairs_at(play(probe_line(steps=1, to=to), actors=2), 0) == pairs


@pytest.mark.parametrize(("key", "cause"), [("loss", "lost"), ("corrupt", "corrupt"), ("burst", "lost")])
def test_the_share_dropped_is_the_share_asked_for(key, cause):
    played = with_fault(probe_line(100, 60), **{key: 0.3})
    dropped, delivered = played.traffic("dropped").sum(), played.traffic("delivered").sum()
    assert dropped + delivered == 198 * 60
    assert dropped / (198 * 60) == pytest.approx(0.3, abs=0.03)
    assert causes(played) == {cause: dropped}


def test_faults_replay_from_their_seed():
    first, again, other = (heard(with_fault(probe_line(), seed, loss=0.5)) for seed in (1, 1, 2))
    assert first == again != other


def test_the_rows_of_a_message_share_one_fate():
    played = with_fault(probe_line(rows=3), loss=0.5)
    assert set(Counter(row[:4] for row in heard(played)).values()) == {3}
    assert len(heard(played)) == 3 * played.traffic("delivered").sum()


def test_bursts_silence_both_directions_for_whole_spells():
    lost = with_fault(probe_line(2, 300), burst=0.4, burst_steps=7).traffic("dropped")
    assert (lost[:, 0] == lost[:, 1]).all()
    spells = np.diff(np.flatnonzero(np.diff(lost[:, 0])))
    assert len(spells) > 5
    assert (spells % 7 == 0).all()


def test_a_link_works_only_while_both_radios_are_on():
    delivered = with_fault(probe_line(200, 20), duty=0.5, duty_steps=10).traffic("delivered")
    assert (delivered[:10] == delivered[10:]).all()
    assert delivered.sum() / (398 * 20) == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize(
    ("keys", "cut"),
    [
        ({"nodes": (0, 1)}, {(1, 2), (2, 1)}),
        ({"nodes": (1,), "others": (0,)}, {(0, 1), (1, 0)}),
        ({"nodes": (1,), "one_way": True}, {(1, 0), (1, 2)}),
        ({"line": ((2.5, 0), (2.5, 1))}, {(2, 3), (3, 2)}),
        ({"line": ((2.5, 0), (2.5, 1)), "one_way": True}, {(2, 3)}),
    ],
)
def test_a_timed_cut_takes_exactly_its_links(keys, cut):
    played = with_fault(probe_line(steps=5), start=2, end=4, loss=1, **keys)
    assert [ALL_PAIRS - pairs_at(played, step) for step in range(5)] == [set(), set(), cut, cut, set()]


@pytest.mark.parametrize(
    ("delay", "patience", "ages"), [(4, 0, {0}), (6, 0, set()), (25, 2, {2}), (25, 1, set())]
)
def test_a_delayed_message_comes_late_or_if_unwanted_never(delay, patience, ages):
    played = with_fault(probe_line(patience=patience), delay=delay)
    assert {step - said for step, _, _, said, _ in heard(played)} == ages
    assert set(causes(played)) == (set() if ages else {"late"})


@pytest.mark.parametrize("keys", [{"jitter": 30}, {"reorder": 0.3}])
def test_later_messages_can_overtake(keys):
    said = [row[3] for row in heard(with_fault(probe_line(2, 60, patience=5), **keys)) if row[1] == 0]
    assert said != sorted(said)
    assert sorted(said)[:55] == list(range(55))


def test_duplicates_are_heard_once_and_can_make_up_for_a_loss():
    played = with_fault(probe_line(50, 30, patience=3), duplicate=1, loss=0.5, jitter=9)
    assert max(Counter(row[1:] for row in heard(played)).values()) == 1
    assert len(heard(played)) / (98 * 30) == pytest.approx(0.75, abs=0.04)
    assert causes(played)["duplicate"] / (98 * 30) == pytest.approx(0.25, abs=0.04)


def test_a_bandwidth_cap_bounds_the_throughput():
    # A message of 21 bytes takes 25 seconds, and one is offered every 10.
    played = with_fault(probe_line(2, 100, patience=8), bandwidth=21 * 8 / 25)
    assert played.traffic("delivered")[:, 0].sum() in (39, 40)
    assert max(step - said for step, _, _, said, _ in heard(played)) == 8


def test_a_backlog_outlasts_its_cap_however_the_nodes_are_grouped():
    caps = (LinkFault(end=4, nodes=(0,), bandwidth=5), LinkFault(nodes=(3,), bandwidth=1000))
    whole, split = (heard(play(probe_line(patience=20), n, FaultPlan(0, caps))) for n in (1, 4))
    assert whole == split
    assert [said for _, receiver, _, said, _ in whole if receiver == 0] == list(range(20))


def test_a_backlog_survives_a_round_in_which_a_host_is_sent_nothing():
    schema = Schema("note", Kind({"to": "<i2"}, patience=9))
    group = Group(np.array([0]), np.zeros((3, 2)), 1.0, 1.0)
    radio = Radio(group, {"note": schema}, 1, FaultPlan(0, (LinkFault(bandwidth=40),)))
    radio.connect(np.array([0]), np.array([1]))
    batches = [schema.pack(Rows(np.array([1]), {"to": np.array([to])}), np.arange(3)) for to in (0, *[2] * 8)]
    assert sum(len(radio.deliver("note", now, {now: [one]})) for now, one in enumerate(batches)) == 1


@pytest.mark.parametrize(("forget", "age"), [(False, 6), (True, 2)])
def test_a_crashed_node_is_silent_deaf_and_then_restarts(forget, age):
    played = play(probe_line(steps=6), faults=FaultPlan(crashes=(Crash(2, 4, (1,), forget),)))
    assert pairs_at(played, 3) == {(2, 3), (3, 2)}
    assert pairs_at(played, 4) == ALL_PAIRS
    life = played.grid("life", "steps")
    assert np.isnan(life[:, 1]).tolist() == [False, False, True, True, False, False]
    assert life[-1].tolist() == [6, age, 6, 6]
    assert causes(played) == {"down": 4}
