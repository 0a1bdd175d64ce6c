"""Packed masks stand in for an array of bools."""

import numpy as np
import pytest

from sb3_vac.replay.masks import PackedMasks

ROWS = np.array([3, 0])


@pytest.mark.parametrize(
    "index",
    [
        2,
        slice(1, 3),
        (1, 0),
        (ROWS, ROWS % 2),
        (0, 1, 9),
        (..., 4),
        np.eye(4, 2, dtype=bool),
        np.eye(8, 11).reshape(4, 2, 11) > 0,
    ],
)
def test_reading_and_writing_match_an_arrays(index):
    array = np.random.default_rng(0).random((4, 2, 11)) < 0.5
    packed = PackedMasks.of(array)
    for value in (~array[index], True):
        packed[index] = array[index] = value
        np.testing.assert_array_equal(packed[index], array[index])
        assert (packed == array).all() and (~packed).sum() == array.size - packed.sum()


def test_a_write_to_a_copy_is_refused():
    with pytest.raises(ValueError, match="read-only"):
        PackedMasks((4, 2, 11))[0][1] = False


def test_an_action_takes_a_bit():
    assert PackedMasks((1000, 1, 361)).nbytes == 46_000
