import numpy as np
import pytest

from nodeagent.track.grouping import UNNUMBERED, group, learn_gap
from nodeagent.track.sentinels import choose_sentinels
from tests.track_scenes import scene


def crossings(times):
    number, sensor = np.isfinite(times).nonzero()
    order = times[number, sensor].argsort()
    return times[number, sensor][order], sensor[order], np.full(len(order), UNNUMBERED), number[order]


@pytest.mark.parametrize("objects", [1, 2, 7, 300])
@pytest.mark.parametrize("missed", [0, 0.4])
def test_the_learned_gap_parts_the_objects(objects, missed):
    time, sensor, bare, number = crossings(scene(objects=objects, missed=missed, speeds=(0.03, 0.1)).times)
    assert (group(time, sensor, bare, 10, learn_gap(time, sensor, bare)).member == number).all()


def test_a_bounce_neither_shortens_the_gap_nor_replaces_the_first_time():
    times = scene().times
    time, sensor, bare, _ = crossings(np.vstack([times, times + 0.003]))
    grouped = group(time, sensor, bare, 10, learn_gap(time, sensor, bare))
    np.testing.assert_array_equal(grouped.seconds, times)
    assert not grouped.crowded.any()


def test_two_objects_within_one_gap_are_crowded_unless_they_have_numbers():
    times = scene(objects=1).times
    time, sensor, bare, number = crossings(np.vstack([times, times + 0.8 * np.ptp(times)]))
    assert group(time, sensor, bare, 10, 100.0).crowded.tolist() == [True]
    assert group(time, sensor, number, 10, 100.0).crowded.tolist() == [False, False]


def test_each_entrance_gets_a_sentinel():
    eastward = np.tile(np.arange(8.0), (5, 1))
    assert choose_sentinels(eastward, 2).nonzero()[0].tolist() == [0, 1]
    assert choose_sentinels(np.vstack([eastward, -eastward[:2]]), 2).nonzero()[0].tolist() == [0, 7]
