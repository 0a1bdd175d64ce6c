"""A borrowed state is `state + (end − begin)`, and a valid observation."""

import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st

from sb3_vac import BFFReplayBuffer
from sb3_vac.inputs.spaces import map_observations
from tests.helpers import CHOICES, STATES, VECTOR

INTEGERS = [np.int8, np.uint8, np.int16, np.int32, np.uint32, np.int64, np.uint64]


def borrow(space, periodic, state, begin, end):
    buffer = BFFReplayBuffer(4, space, CHOICES, second_sample="bff", periodic=periodic, sequential=True)

    def batched(value):
        if isinstance(space, spaces.Dict):
            return {key: np.array([part], space[key].dtype) for key, part in value.items()}
        return np.array([value], space.dtype)

    for before, after in ((state, begin), (begin, end)):
        buffer.add(batched(before), batched(after), np.zeros(1), np.zeros(1), np.zeros(1), [{}])
    return map_observations(lambda part: part.numpy()[0], buffer.sample(1).second_next_observations)


def expected_integer(low, high, periodic, state, begin, end):
    moved = state + end - begin
    return low + (moved - low) % (high - low + 1) if periodic else min(max(moved, low), high)


def between(low, high):
    return st.sampled_from([low, high]) | st.integers(low, high)


@settings(max_examples=150)
@given(data=st.data(), dtype=st.sampled_from(INTEGERS), periodic=st.tuples(st.booleans(), st.booleans()))
def test_whole_numbers_wrap_or_stop_and_never_overflow(data, dtype, periodic):
    limits = np.iinfo(dtype)
    low, high = sorted(data.draw(between(int(limits.min), int(limits.max))) for _ in range(2))
    space = spaces.Box(np.full(2, low, dtype), np.full(2, high, dtype), dtype=dtype)
    points = [data.draw(between(low, high)) for _ in range(3)]
    found = borrow(space, list(periodic), *([point] * 2 for point in points))
    assert found.dtype == dtype
    assert found.tolist() == [expected_integer(low, high, wraps, *points) for wraps in periodic]


@given(data=st.data(), start=st.integers(-9, 9), n=st.integers(1, 9), periodic=st.booleans())
def test_discrete_spaces_keep_their_start(data, start, n, periodic):
    points = [data.draw(between(start, start + n - 1)) for _ in range(3)]
    expected = expected_integer(start, start + n - 1, periodic, *points)
    assert borrow(spaces.Discrete(n, start=start), periodic, *points).tolist() == [expected]
    several = spaces.MultiDiscrete([1, n], start=[3, start], dtype=np.int8)
    assert borrow(several, periodic, *([3, point] for point in points)).tolist() == [3, expected]


@pytest.mark.parametrize("space", [spaces.MultiBinary(3), spaces.Box(0, 1, (3,), bool)])
@pytest.mark.parametrize(("periodic", "expected"), [(False, [1, 0, 1]), (True, [0, 1, 1])])
def test_bits_stay_bits(space, periodic, expected):
    found = borrow(space, periodic, [1, 0, 0], [0, 1, 0], [1, 0, 1])
    assert space.contains(found)
    assert found.tolist() == expected


@given(points=st.tuples(*[st.floats(-3, 5, width=32)] * 3), dtype=st.sampled_from([np.float32, np.float64]))
def test_real_numbers_wrap_or_stop(points, dtype):
    space = spaces.Box(np.array([-3, -3, -np.inf], dtype), np.array([5, 5, np.inf], dtype), dtype=dtype)
    found = borrow(space, [True, False, False], *([point] * 3 for point in points))
    moved = points[0] + points[2] - points[1]
    assert space.contains(found)
    assert (found[0] - moved + 4) % 8 == pytest.approx(4, abs=1e-5)
    assert found[1:] == pytest.approx([np.clip(moved, -3, 5), moved], abs=1e-5)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_an_unbounded_state_stays_finite(dtype):
    largest = np.finfo(dtype).max
    space = spaces.Box(-np.inf, np.inf, (1,), dtype)
    assert borrow(space, False, [largest], [-largest], [largest]).tolist() == [largest]


@pytest.mark.parametrize(
    ("periodic", "cell", "position"),
    [(False, 4, 1.0), (True, 1, -0.5), ({"cell": True}, 1, 1.0), ({"position": [True] * 3}, 4, -0.5)],
)
def test_each_key_of_a_dict_has_its_own_rule(periodic, cell, position):
    points = ({"cell": c, "position": [x] * 3} for c, x in ((4, 0.5), (0, -0.5), (2, 0.5)))
    found = borrow(spaces.Dict(cell=STATES, position=VECTOR), periodic, *points)
    assert (found["cell"].tolist(), found["position"].tolist()) == ([cell], [position] * 3)


@pytest.mark.parametrize(
    ("space", "periodic", "message"),
    [
        (spaces.Box(0, np.inf, (1,)), True, "finite bounds"),
        (spaces.Dict(cell=STATES), {"cel": True}, "'cell'"),
    ],
)
def test_an_impossible_period_is_refused(space, periodic, message):
    with pytest.raises(ValueError, match=message):
        BFFReplayBuffer(4, space, CHOICES, second_sample="bff", periodic=periodic)
