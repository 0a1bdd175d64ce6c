from typing import Annotated

import numba
import numpy as np
import pytest
from numba.core import config

from sb3_vac.kernels import cache
from sb3_vac.kernels.jit import READ_ONLY, Floats, Step


def add_row(y: Annotated[Floats, "rows * n"], row: Annotated[Floats, "n", READ_ONLY], rows: int, n: int):
    for k in range(rows * n):
        y[k] += row[k % n]


def frozen(array):
    array.flags.writeable = False
    return array


def test_a_step_takes_arrays_that_hold_its_extents():
    y, step = np.zeros(7, "f4"), Step(add_row)
    step(y, frozen(np.float32([1, 2, 3])), 2, 3)()
    step(y[:0], y, 0, 3)()
    assert y.tolist() == [1, 2, 3, 1, 2, 3, 0]


@pytest.mark.parametrize(
    ("y", "rows", "message"),
    [
        (np.zeros(5, "f4"), 2, r"add_row: y holds 5 entries, and rows \* n is 6"),
        (np.zeros(50, "f4"), np.uint8(100), "is 300"),
        (np.zeros(0, "f4"), 2, "holds 0"),
        (np.zeros(6, "f8"), 2, "float32, not float64"),
        (np.zeros(6, np.dtype("f4").newbyteorder()), 2, "must be float32"),
        (np.zeros(12, "f4")[::2], 2, "contiguous"),
        (np.zeros((3, 2), "f4").T, 2, "contiguous"),
        (frozen(np.zeros(6, "f4")), 2, "writable"),
        (np.zeros(25, "u1")[1:].view("f4"), 2, "aligned"),
    ],
)
def test_a_step_refuses_other_arrays(y, rows, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Step(add_row)(y, np.zeros(3, "f4"), rows, np.uint8(3))


def test_a_disabled_jit_is_named(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="Unset NUMBA_DISABLE_JIT"):
        Step(add_row)(np.zeros(3, "f4"), np.zeros(3, "f4"), 1, 3)


@pytest.fixture
def files(tmp_path):
    files = cache._Files(tmp_path, "kernel", "stamp")
    files.save("key", b"code" * 1000)
    assert files.load("key") == b"code" * 1000
    return files


@pytest.mark.parametrize("damage", [lambda x: x[:512] + bytes(512) + x[1024:], lambda x: x[:99], bytes.upper])
def test_a_damaged_cache_file_is_a_miss(files, tmp_path, damage):
    [path] = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert files.load("key") is None


def test_a_cache_file_under_another_name_is_a_miss(files):
    files._path("key").rename(files._path("other"))
    assert files.load("other") is None


@pytest.mark.parametrize("change", [(cache, "vector_shape", lambda: (2, 2)), (config, "BOUNDSCHECK", 7)])
def test_code_for_other_registers_or_settings_is_a_miss(files, monkeypatch, change):
    monkeypatch.setattr(*change)
    assert files.load("key") is None


@pytest.mark.parametrize(
    ("features", "shape"),
    [("", (4, 2)), ("arm64", (4, 4)), ("+avx,-avx512f", (8, 2)), ("+avx,+avx512f", (16, 4))],
)
def test_the_vector_shape_is_the_targets_and_not_the_hosts(monkeypatch, features, shape):
    monkeypatch.setattr(config, "CPU_FEATURES", features)
    monkeypatch.setattr("platform.machine", lambda: "arm64" if features == "arm64" else "x86_64")
    assert cache.vector_shape.__wrapped__() == shape
