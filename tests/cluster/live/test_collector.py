"""The collector and the field server on loopback. The test plays the nodes."""

import time
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import pytest
import zmq

from cluster.control.client import ask
from cluster.live import planning
from cluster.live.collector import Collector
from cluster.live.player import Player
from driftmesh.jobs.catalogue import prepare
from driftmesh.live import publish_collected
from driftmesh.scenario.draft import load_draft
from fieldserver.world import World, WorldStep
from nodeagent.daemon.control_messages import FEEDS, RECEIPT, decode_control, encode_control
from nodeagent.daemon.sockets import Keys, Switchboard
from nodeagent.daemon.uplink import unpack_plan
from nodeagent.errors import RunError
from nodeagent.host.host import Feed, Host
from tests.live import loopback_scenario

HEALTH = {
    "boot": 1,
    "clock": "free",
    "wall_error": 0.0,
    "backlog": 0,
    "rejected": 0,
    "neighbours": [1],
    "troubles": [],
}


class AnsweredError(Exception):
    pass


class Office:
    def __init__(self, folder, cleanup):
        draft = load_draft(loopback_scenario(folder, nodes=3, steps=1000, pace=1))
        self.folder, self.cleanup, self.job = folder, cleanup, prepare(draft)
        self.deployment = planning.plan(
            self.job.live_run(draft.name),
            time.time() - 20,
            planning.named_places(self.job.live_run(draft.name)),
        )
        self.hosts = [
            Host(setup.role) for setup in planning.node_setups(self.job.live_run(draft.name), self.deployment)
        ]
        self.collector = self.open()

    def open(self):
        return self.cleanup.enter_context(
            closing(Collector(self.job.live_run("test"), self.deployment, self.folder, self.folder))
        )

    def report(self, node, step, serial=0, boot=1):
        host = self.hosts[node]
        host.begin(Feed(step))
        for turn in range(host.rounds):
            host.emit(turn)
            host.absorb(turn, [])
        done = host.finish()
        links = {
            "sender": np.zeros(0, np.int64),
            "delivered": np.zeros(0, bool),
            "node": np.zeros(0, np.int64),
        }
        numbers = {"serial": serial, "boot": boot, "step": step}
        return {**numbers, "tables": done.tables, "traffic": done.traffic, "causes": {}, "links": links}

    def exchange(self, server, post, keys, messages, enough=lambda answers: answers):
        """Runs a server until it has answered."""
        with closing(Switchboard(keys)) as board:
            line, answers = board.dial(zmq.DEALER, post.address, {}), []
            deadline = time.monotonic() + 30
            for message in messages:
                line.send(message)

            def listen(step):
                assert time.monotonic() < deadline
                while board.wait(0):
                    answers.append(line.recv())
                if enough(answers):
                    raise AnsweredError

            with pytest.raises(AnsweredError):
                server.run(listen)
        return answers

    def send(self, node, *reports, before=(), health=HEALTH):
        message = encode_control(health=health, faults=0, reports=list(reports), through=7)
        deployment = self.deployment
        answers = self.exchange(
            self.collector, deployment.collector, deployment.nodes[node].keys, [*before, message]
        )
        return decode_control(answers[0], RECEIPT)

    def status(self):
        return ask(self.folder, {"action": "status"})

    def result(self):
        return publish_collected(self.job, self.deployment, self.folder, None, time.monotonic())


@pytest.fixture
def office(tmp_path):
    with ExitStack() as cleanup:
        yield Office(tmp_path, cleanup)


def test_a_report_counts_once_however_often_it_comes_and_gaps_are_counted(office):
    first, second, fifth = office.report(0, 3), office.report(0, 4, serial=1), office.report(0, 9, 4, boot=2)
    assert office.send(0, first, second)["through"] == 7
    office.collector.close()
    office.collector = office.open()
    office.send(0, first, second, fifth, office.report(0, 500, serial=5))
    result = office.result()
    assert result.summary["reports"] == {"collected": 3, "missing": 2}
    assert np.argwhere(result.dataset.status.values != "down").tolist() == [[3, 0], [4, 0], [9, 0]]


def test_a_node_cannot_report_for_another_nor_break_the_results(office):
    good = office.report(1, 2)
    motion = good["tables"]["motion"]
    bad = [
        office.report(0, 3),
        {**good, "step": -1},
        {**good, "tables": {"motion": {**motion, "status": np.array([200], np.uint8)}}},
        {**good, "tables": {"motion": {**motion, "u": np.zeros(2)}}},
        {**good, "tables": {"motion": {**motion, "u": np.zeros((1, 3))}}},
        {**good, "tables": {"motion": {"node": motion["node"]}}},
        {**good, "traffic": {}},
        {**good, "causes": {"lost": "many"}},
        {**good, "links": {"sender": np.array([-1]), "delivered": np.array([True]), "node": np.array([1])}},
        "report",
    ]
    junk = [b"", b"L\xc1", encode_control(health={}, faults=0, reports=[], through=None)]
    assert office.send(1, good, *bad, before=junk)["through"] == 7
    assert office.status()["rejected"] == len(bad) + len(junk)
    assert office.result().summary["reports"]["collected"] == 1


def test_reports_from_before_and_after_an_upgrade_may_differ_in_columns(office):
    older = office.report(0, 2)
    del older["tables"]["motion"]["var_u"]
    office.send(0, older)
    office.send(1, office.report(1, 2))
    assert (office.result().dataset.status[2] != "down").values.tolist() == [True, True, False]


def test_a_report_may_name_a_neighbour_that_was_added_since_the_collector_started(office):
    links = {"sender": np.array([0, 3]), "delivered": np.array([True, True]), "node": np.array([1, 1])}
    office.send(1, office.report(1, 2) | {"links": links})
    assert office.result().summary["reports"] == {"collected": 1, "missing": 0}


def test_an_unknown_key_gets_no_answer(office):
    message = encode_control(health=HEALTH, faults=0, reports=[office.report(0, 1)], through=0)
    post, refused = office.deployment.collector, lambda _: office.status()["rejected"]
    assert not office.exchange(office.collector, post, Keys.generate(), [message], refused)
    with pytest.raises(RunError, match="no node has reported"):
        office.result()


def test_a_fault_injected_by_hand_reaches_the_nodes_even_after_a_restart(office):
    office.send(0)
    step = ask(office.folder, {"action": "cut", "nodes": "n1"})["step"]
    office.send(0)
    office.collector.close()
    office.collector = office.open()
    cut = unpack_plan(office.send(2)["faults"]).links[-1]
    assert (cut.nodes, cut.loss, cut.start) == ((1,), 1, step)
    assert step > 20


def test_status_gives_each_nodes_health_as_plain_text(office):
    office.send(0, health={**HEALTH, "troubles": ["disk: \x1b[2Jfull"], "neighbours": [1, 99, "x"]})
    status = office.status()
    assert [node["state"] for node in status["nodes"]] == ["up", "unheard", "unheard"]
    assert status["nodes"][0]["troubles"] == ["'disk: \\x1b[2Jfull'"]
    assert [link["state"] for link in status["links"]] == ["up", "down", "unknown"]


@dataclass
class Steered(World):
    """Each node reads the sum of its own commands so far."""

    steerable: ClassVar[bool] = True
    total: np.ndarray = field(default_factory=lambda: np.zeros(3))

    def advance(self, step, commands):
        if commands:
            self.total[commands["node"]] += commands["push"]
        samples = {"node": np.arange(3), "time": np.zeros(3), "value": self.total.copy()}
        return WorldStep(samples, np.array([[0, 1]]) if step == 0 else None)

    def save(self):
        return {"total": self.total}

    def restore(self, state):
        self.total = state["total"].copy()


def test_the_field_server_obeys_each_command_once_and_outlives_a_restart(office):
    deployment = replace(
        office.deployment, schedule=replace(office.deployment.schedule, period=0.1, epoch=time.time())
    )
    post = deployment.field_server

    def feeds(answers):
        return [feed for answer in answers for feed in decode_control(answer, FEEDS)["feeds"]]

    def play(*commands):
        office.job.network = replace(office.job.network, world=Steered())
        messages = [encode_control(step=0, commanded=0, commands=each) for each in commands]
        with closing(Player(office.job.live_run("test"), deployment, post, office.folder)) as player:
            keys = deployment.nodes[1].keys
            return feeds(office.exchange(player, post, keys, messages, lambda got: len(got) > 8))[-1]

    own, other = ({"node": np.array([node]), "push": np.array([2.0])} for node in (1, 2))
    feed = play(other, own, own)
    assert (feed["samples"]["node"].tolist(), feed["samples"]["value"].tolist()) == ([1], [2])
    assert feed["links"].tolist() == [[0, 1]]
    feed = play({})
    assert feed["samples"]["value"].tolist() == [2]
    assert feed["links"].tolist() == [[0, 1]]
