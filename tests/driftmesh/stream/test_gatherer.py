"""When steps close, and what they hold."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from driftmesh.readers.options import ReadOptions
from driftmesh.readers.readings import read_readings
from driftmesh.readers.stations import Stations
from driftmesh.stream.arrivals import Arrivals, readings_table
from driftmesh.stream.gatherer import Gatherer
from driftmesh.stream.meter import Meter
from driftmesh.stream.setup import settle
from nodeagent import wire

STATIONS = Stations(tuple("abcd"), 900.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]]))
NOON, SECOND, WAIT = pd.Timestamp("2024-06-20 12:00").value, 10**9, 30


class Rig:
    """The gatherer goes through its stored form after each entry."""

    def __init__(self, **options):
        self.options = ReadOptions(step=60, **options)
        self.gatherer = Gatherer(Meter(settle(STATIONS, self.options), self.options), WAIT)

    def add(self, *readings, after=0, now=10**6):
        """Readings are (node, seconds past noon, value). Gives the values of the steps that close."""
        rows = [(node, NOON + round(seconds * SECOND), value) for node, seconds, value in readings]
        arrivals, old, closed = Arrivals(readings_table(*zip(*rows, strict=True))), self.gatherer, []
        old.add(arrivals, old.listened + after, NOON + now * SECOND)
        while old.can_close():
            closed.append(old.close()[1].tolist())
        meter, state = wire.unpack(wire.pack([old.meter.state, old.save()]))
        self.gatherer = Gatherer(Meter(old.setup, self.options, meter), WAIT, state)
        return closed


def everyone(seconds, value=1):
    return [(node, seconds, value) for node in range(4)]


def test_a_step_closes_when_all_have_reported_or_after_the_wait():
    rig = Rig()
    assert rig.add(*everyone(0)[:3]) == []
    assert rig.add((3, 0, 2)) == [[1, 1, 1, 2]]
    assert rig.add(*everyone(60)[:3]) == rig.add(after=WAIT - 1) == []
    np.testing.assert_array_equal(rig.add(after=1), [[1, 1, 1, np.nan]])
    assert rig.add((3, 60, 1), (0, 60, 1), (0, 120, 1), (0, 120, 1)) == []
    assert rig.gatherer.left_out.names == {"late": {"d": 1}, "repeated": {"a": 2}}


@pytest.mark.parametrize("second", [0, 1, 2, 5, 9, 10, 30, 51, 58, 59])
def test_a_silent_station_costs_only_the_wait_wherever_in_the_step_the_others_report(second):
    rig = Rig()
    for start in (0, 60, 120):
        closed = rig.add(*everyone(start + second)[:3], now=start + second) + rig.add(now=start + 60)
        closed += rig.add(after=WAIT, now=start + 60)
        np.testing.assert_array_equal(closed, [[1, 1, 1, np.nan]])


@pytest.mark.parametrize("wrong", [-1.7e9, 9e5, 9e8])
def test_one_wrong_clock_neither_starts_nor_closes_anything(wrong):
    rig = Rig()
    assert rig.add((0, wrong, 5)) == rig.add(after=10 * WAIT) == []
    closed = rig.add(*everyone(0)) + rig.add(after=10 * WAIT) + rig.add(*everyone(60))
    assert closed == [[1] * 4] * 2


def test_silent_buckets_are_dry_by_the_wall_clock():
    rig = Rig(readings_are=("tips",), unit="mm")
    assert rig.add((0, 10, 0.2), (0, 20, 0.2), now=21) == rig.add(now=61, after=40) == []
    assert rig.add(now=91, after=30) == [[0.4, 0, 0, 0]]
    assert rig.add(now=121, after=30) + rig.add(now=151, after=30) == [[0, 0, 0, 0]]


@pytest.mark.parametrize("options", [{}, {"unit": "mm"}, {"cumulative": True}], ids=str)
@settings(max_examples=12)
@given(st.randoms(use_true_random=True))
def test_shuffled_and_repeated_readings_give_what_their_file_gives(options, random):
    """Two stations are on the step, one is 25 s off it, and one reports three times as often."""
    seconds = [np.arange(0, 601, 60)] * 2 + [np.arange(-25, 600, 60), np.arange(-40, 601, 20)]
    period = 360 if "cumulative" in options else 1  # Totals rise until a reset.
    readings = [
        (n, at, (at + 60) % period + random.randrange(9)) for n in range(4) for at in seconds[n].tolist()
    ]
    table = pd.DataFrame([(pd.Timestamp(NOON + at * SECOND), "abcd"[n], v) for n, at, v in readings])
    rig, closed = Rig(**options), []
    whole = read_readings(table.set_axis(["time", "id", "value"], axis=1), STATIONS, rig.options)
    sent = readings + random.sample(readings, 9)
    for reading in sorted(sent, key=lambda reading: reading[1] + random.uniform(0, 19)):
        closed += rig.add(reading)
    np.testing.assert_allclose(closed + rig.add(after=WAIT), whole.values)
