"""Whole compiled updates, with guard bytes around every array that a kernel is given."""

import ctypes

import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from sb3_vac.kernels.jit import Step
from tests.helpers import RandomEnv, assert_same_state, collect, learned, make_model

GUARD = np.full(256, 0xFF, np.uint8)  # NaN as floats, so a read spoils the result


def guarded(step, *arguments):
    """Binds `step` to copies of its arrays, each between two guards."""
    values, rooms = step._checked(arguments), []
    for pointer in step._pointers:
        address, entries = pointer.locate(arguments[pointer.position])
        own = np.ctypeslib.as_array(
            (ctypes.c_uint8 * (entries * pointer.dtype.itemsize)).from_address(address)
        )
        room = np.concatenate([GUARD, own, GUARD])
        values[pointer.position] = room.ctypes.data + len(GUARD)
        rooms.append((pointer.name, own, room[len(GUARD) : -len(GUARD)], room))
    entry = step._entry or step._compile()

    def call(keep_alive=arguments):
        before = [own.copy() for _, own, _, _ in rooms]
        for _, own, copy, _ in rooms:
            copy[:] = own
        result = entry(*values)
        for (name, own, copy, room), old in zip(rooms, before, strict=True):
            assert (room[: len(GUARD)] & room[-len(GUARD) :] == 0xFF).all(), (
                f"{step._function.__name__}: {name}"
            )
            np.copyto(own, copy, where=copy != old)  # two arguments may be views of one array
        return result

    return call


sizes = st.integers(1, 19)
whole = st.sampled_from([np.uint8, np.int8, np.int16, np.int64])
choices = st.builds(
    lambda n, dtype: spaces.MultiDiscrete(n, dtype),
    st.lists(st.integers(1, 120), min_size=1, max_size=4),
    whole,
)
boxes = st.builds(
    lambda n, dtype: spaces.Box(0, 1, (n,), dtype),
    sizes,
    st.sampled_from([np.float16, np.float32, np.float64]),
)


@settings(max_examples=15)
@given(
    choices | boxes,
    choices | boxes,
    st.lists(sizes | st.just(65), max_size=2),
    sizes,
    st.booleans(),
    st.booleans(),
)
def test_an_update_touches_nothing_beyond_its_arrays(
    observations, actions, net_arch, batch_size, layer_norm, twins
):
    states, policy = [], {"net_arch": net_arch, "layer_norm": layer_norm, "n_critics": 1 + twins}
    for bind in (Step.__call__, guarded):
        model = collect(
            make_model(RandomEnv(observations, actions), policy_kwargs=policy, backend="compiled"), 12
        )
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Step, "__call__", bind)
            model.train(2, batch_size)
        states.append(learned(model))
    assert_same_state(*states, tolerance=1e-3)
