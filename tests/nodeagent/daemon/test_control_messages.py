from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodeagent import wire
from nodeagent.daemon.control_messages import BEACON, CONTROL, check_table, decode_control, encode_control
from nodeagent.daemon.uplink import pack_plan, unpack_plan
from nodeagent.host.faults import Crash, FaultPlan, LinkFault
from nodeagent.wire import WireError

GOOD = {"boot": 3, "time": 1.8e9, "rank": 2, "your_boot": 0}
arrays = st.sampled_from([np.zeros(0), np.zeros(()), np.ones(2, int), np.ones((1, 2), int), np.ones(1, int)])
leaves = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats() | st.binary() | arrays
keys = st.sampled_from(["node", "value", "links", "crashes", "seed", "loss"])
values = st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(keys, inner), max_leaves=6)


@given(st.sampled_from([*GOOD, "version"]), values)
def test_a_beacon_is_sound_or_refused(key, value):
    with suppress(WireError):
        beacon = decode_control(CONTROL + wire.pack({"version": 1, **GOOD, key: value}), BEACON)
        assert all(
            type(beacon[name]) is type(good) and 0 <= beacon[name] < 2**48 for name, good in GOOD.items()
        )


@given(st.data())
def test_a_damaged_control_message_is_whole_or_refused(data):
    message = bytearray(encode_control(**GOOD))
    message[data.draw(st.integers(0, len(message) - 1))] = data.draw(st.integers(0, 255))
    with suppress(WireError):
        assert decode_control(bytes(message), BEACON).keys() == BEACON.keys()


@given(values)
def test_any_value_is_a_table_of_its_sender_or_refused(value):
    with suppress(WireError):
        table = check_table(value, 1)
        assert all(
            len(column) == len(table["node"]) == (table["node"] == 1).sum() for column in table.values()
        )


def test_a_fault_plan_travels_as_plain_values():
    plan = FaultPlan(4, (LinkFault(2, 9, nodes=(1, 2), loss=0.5),), (Crash(1, None, (3,), True),))
    assert unpack_plan(pack_plan(plan)) == plan
    with pytest.raises(WireError):
        unpack_plan(wire.pack({"seed": 0, "links": [{"$class": "os:system"}], "crashes": []}))
