"""What a host accepts from a peer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodeagent import wire
from nodeagent.host.faults import FaultPlan
from nodeagent.host.host import Feed, Host
from tests.probe import probe_line

NETWORK = probe_line(3)


def host(index):
    made = Host(NETWORK.role(index, np.arange(3), FaultPlan()))
    made.begin(Feed(0))
    return made


def frame(header=(1, 1, 0, 0, 0), rows=((1, 0.0, 0),)):
    return wire.pack([*header, {"note": np.array(list(rows), host(1).schemas["note"].record).tobytes()}])


def test_a_real_frame_is_the_documented_one():
    assert host(1).emit(0) == {0: frame(), 2: frame()}
    assert host(0).decode(1, frame()).batches["note"].tolist() == [(1, 0.0, 0)]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (frame(header=(2, 1, 0, 0, 0)), "version"),
        (frame(header=(1, 2, 0, 0, 0)), "another origin"),
        (frame(header=(1, 1, 0, 0, 2)), "round"),
        (frame(header=(1, 1, 0, -1, 0)), "whole numbers"),
        (frame(rows=[(2, 0.0, 0)]), "does not hold"),
        (frame(rows=[(2**32 - 1, 0.0, 0)]), "does not hold"),
        (frame(rows=[(1, np.nan, 0)]), "not finite"),
        (frame(rows=[(1, np.inf, 0)]), "not finite"),
        (frame(rows=[(1, 0.0, 0)] * 2), "more than 1 rows"),
        (wire.pack([1, 1, 0, 0, 0, {"note": b"short"}]), "whole number of rows"),
        (wire.pack({"note": 1}), "not a frame"),
        (frame()[:-1], "undecodable"),
    ],
)
def test_an_unsound_frame_is_refused(data, cause):
    with pytest.raises(wire.WireError, match=cause):
        host(0).decode(1, data)


@settings(max_examples=400)
@given(
    st.lists(st.tuples(st.integers(0, 40), st.integers(0, 2), st.binary(max_size=3)), min_size=1, max_size=3)
)
def test_a_mutated_frame_is_refused_or_sound(edits):
    data = bytearray(frame())
    for at, removed, inserted in edits:
        data[at : at + removed] = inserted
    try:
        decoded = host(0).decode(1, bytes(data))
    except wire.WireError:
        return
    assert decoded.origin == 1
    for batch in decoded.batches.values():
        assert batch["node"].tolist() == [1]
        assert np.isfinite(batch["said"]).all()
