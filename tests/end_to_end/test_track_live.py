"""Six live daemons on loopback, each watching a mock GPIO pin."""

import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from gpiozero import Device
from gpiozero.pins.mock import MockFactory, MockPin

from cluster.live import planning
from cluster.live.collector import Collector
from driftmesh.jobs.catalogue import prepare
from driftmesh.jobs.track.scores import end_errors
from driftmesh.live import publish_collected
from driftmesh.scenario.draft import Draft
from nodeagent.daemon.clock import Clock
from nodeagent.daemon.daemon import Daemon
from nodeagent.errors import InputError
from tests.commands import wait_until
from tests.live import free_ports
from tests.track_scenes import scene

PINS = {f"gate{node}": {"kind": "edges", "pin": 4 + node} for node in range(6)}


class StampingPin(MockPin):
    """Like a kernel driver, it reports when the edge was, however late a busy machine gets round to it."""

    def pulse(self, moment):
        self._moment = moment
        self.drive_low()
        self.drive_high()

    def _call_when_changed(self):
        self.when_changed(self._moment, self.state)


def draft_of(field=(), **keys):
    keys = {
        "job": "track",
        "field": {"kind": "sensors", "step": 0.5, **dict(field)},
        "live": {"sensors": PINS},
    } | keys
    return Draft("gates", keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"estimator": {"sentinels": 1}}, "put to sleep"),
        ({"live": {"sensors": dict(list(PINS.items())[:5])}}, "fewer than six"),
        ({"live": {"sensors": PINS | {"gate0": {"kind": "pulses", "pin": 4}}}}, "time of each edge"),
    ],
)
def test_what_real_tripwires_cannot_do_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        prepare(draft_of(**keys))


@pytest.mark.slow
def test_edges_on_pins_become_tracks(tmp_path, monkeypatch):
    monkeypatch.setattr(Device, "pin_factory", MockFactory(pin_class=StampingPin))
    pins = [Device.pin_factory.pin(sensor["pin"]) for sensor in PINS.values()]
    truth = scene(2, sensors=6, objects=6, speeds=(0.9, 1.1), period=4, noise=0)
    draft = draft_of(network={"range": 2}, steps=64)  # Three hops from end to end.
    job, port = prepare(draft), free_ports(8)
    deployment = planning.plan(
        job.live_run(draft.name), time.time() + 2, [("127.0.0.1", port + n) for n in range(8)]
    )
    began, offset = deployment.schedule.epoch + 2, time.time() - time.monotonic()

    def pass_by():
        for index in truth.times.argsort(axis=None):
            moment = began + truth.times.flat[index] - offset
            time.sleep(max(0, moment - time.monotonic()))
            pins[index % 6].pulse(moment)

    with ExitStack() as cleanup:
        collector = cleanup.enter_context(
            closing(Collector(job.live_run("test"), deployment, tmp_path, tmp_path))
        )
        for setup in planning.node_setups(job.live_run(draft.name), deployment):
            daemon = Daemon(replace(setup, folder=tmp_path / setup.folder), Clock(synchronised=lambda: True))
            (thread := threading.Thread(target=daemon.run)).start()
            cleanup.callback(thread.join)
            cleanup.callback(setattr, daemon, "stopping", True)
        wait_until(lambda: all(pin.when_changed for pin in pins))
        (traffic := threading.Thread(target=pass_by)).start()
        cleanup.callback(traffic.join)
        collector.run(lambda step: None)

    unanchored = publish_collected(job, deployment, tmp_path, None, 0)
    assert unanchored.dataset["status"].values.tolist() == ["unanchored"] * 6
    assert "estimator failure" not in unanchored.summary["messages"]["causes"]

    # Afterwards the user writes down the first two runs, which changes nothing that the nodes were told.
    known = pd.DataFrame(truth.ends[:2] + [began, 0, 0] * 2, columns=["t0", "x0", "y0", "t1", "x1", "y1"])
    known.to_csv(tmp_path / "known.csv", index=False)
    later = prepare(draft_of({"known_tracks": tmp_path / "known.csv"}, network={"range": 2}, steps=64))
    assert later.network.populations[0].settings == job.network.populations[0].settings
    result = publish_collected(later, deployment, tmp_path, tmp_path, 0).dataset
    assert result["status"].values.tolist() == ["ok"] * 6
    assert abs(end_errors(np.column_stack([result[name] for name in "xyuv"]), truth.ends)).max() < 0.1
    assert len(pd.read_csv(tmp_path / "crossings.csv")) == 36
