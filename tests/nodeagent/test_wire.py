import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from nodeagent import wire
from nodeagent.blueprint import freeze, thaw
from nodeagent.host.faults import Crash, FaultPlan, LinkFault
from nodeagent.keyed_random import normal, uniform

NUMERIC = arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.floating_dtypes()


@given(arrays.arrays(NUMERIC | arrays.boolean_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_arrays_of_either_byte_order_survive(array):
    back = wire.unpack(wire.pack({"a": [array.T]}))["a"][0]
    assert back.shape == array.T.shape
    np.testing.assert_array_equal(back, array.T)


def test_the_bytes_of_an_array_are_fixed():
    assert wire.pack(np.array([1, 258], ">i2")).hex() == "c70a01" + "0201" + "02000000" + "01000201"


def test_objects_are_refused_rather_than_pickled():
    with pytest.raises(TypeError):
        wire.pack(np.array([object()]))


def test_a_shape_cannot_claim_more_than_was_sent():
    with pytest.raises(wire.WireError, match="shape"):
        wire.unpack(msgpack.packb(msgpack.ExtType(1, b"\x0b\x02" + b"\xff" * 8)))


@settings(max_examples=300)
@given(st.binary(max_size=60), st.booleans())
def test_any_bytes_decode_or_raise_wire_error(data, as_array):
    try:
        value = wire.unpack(msgpack.packb(msgpack.ExtType(1, data)) if as_array else data)
    except wire.WireError:
        return
    assert not isinstance(value, np.ndarray) or value.nbytes <= len(data)


def test_configuration_crosses_the_wire_as_dataclasses():
    plan = FaultPlan(3, (LinkFault(nodes=(1,), line=((0, 0), (1, 1)), loss=0.5),), (Crash(2, 4, (7,)),))
    assert thaw(wire.unpack(wire.pack(freeze(plan)))) == plan


def test_only_dataclasses_are_thawed():
    with pytest.raises(TypeError):
        thaw({"$class": "builtins:dict"})


def test_keyed_draws_depend_on_their_keys_alone_and_are_well_spread():
    many = uniform(1, "a", 5, np.arange(50_000))
    assert uniform(1, "a", 5, 123) == many[123]
    assert np.histogram(many, 10, (0, 1))[0] == pytest.approx(5000, rel=0.05)
    for other in (
        uniform(2, "a", 5, np.arange(50_000)),
        uniform(1, "b", 5, np.arange(50_000)),
        np.roll(many, 1),
    ):
        assert abs(np.corrcoef(many, other)[0, 1]) < 0.02
    assert normal(1, "a", np.arange(50_000)).std() == pytest.approx(1, abs=0.02)
