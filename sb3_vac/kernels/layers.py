"""What a layer does besides its matrix product: bias, LayerNorm, ReLU and the lookup of one-hot inputs."""

from typing import Annotated

import numpy as np

from sb3_vac.kernels.jit import STRIDED, Call, Floats, Ints, Step

_ZERO, _ONE, _NO_FLOOR = np.float32(0), np.float32(1), np.float32(-np.inf)
LAYER_NORM_EPS = 1e-5
CONSTANT_INPUT = 3.0  # saved policies rely on it
_EPS = np.float32(LAYER_NORM_EPS)


@Step
def add_bias(
    y: Annotated[Floats, "rows * n"], bias: Annotated[Floats, "n"], rows: int, n: int, relu: int
) -> None:
    floor = _ZERO if relu else _NO_FLOOR
    for i in range(rows):
        for j in range(n):
            z = y[i * n + j] + bias[j]
            y[i * n + j] = floor if z < floor else z  # in this order NaN passes through, as in torch


@Step
def normalize(
    y: Annotated[Floats, "rows * n"],
    bias: Annotated[Floats, "3 * n"],
    normed: Annotated[Floats, "rows * n"],
    inverse_stds: Annotated[Floats, "rows"],
    rows: int,
    n: int,
    relu: int,
) -> None:
    """Add the bias and apply LayerNorm, whose gain and shift follow the bias in memory."""
    floor, share = _ZERO if relu else _NO_FLOOR, _ONE / np.float32(n)
    # One pass over all rows at a time: a row's sums are a long chain, which the next row's can overlap.
    for i in range(rows):
        total = _ZERO
        for j in range(n):
            total += y[i * n + j] + bias[j]
        inverse_stds[i] = total * share
    for i in range(rows):
        mean, total = inverse_stds[i], _ZERO
        for j in range(n):
            z = y[i * n + j] + bias[j] - mean
            normed[i * n + j] = z
            total += z * z
        inverse_stds[i] = _ONE / np.sqrt(total * share + _EPS)
    for i in range(rows):
        inverse_std = inverse_stds[i]
        for j in range(n):
            z = normed[i * n + j] * inverse_std
            normed[i * n + j] = z
            z = z * bias[n + j] + bias[2 * n + j]
            y[i * n + j] = floor if z < floor else z


@Step
def gate(delta: Annotated[Floats, "count"], y: Annotated[Floats, "count"], count: int) -> None:
    """Carry deltas back through a ReLU."""
    for k in range(count):
        delta[k] *= np.float32(y[k] > _ZERO)  # a choice would compile to masked stores, which are slow


@Step
def denormalize(
    delta: Annotated[Floats, "rows * n"],
    y: Annotated[Floats, "rows * n"],
    gain: Annotated[Floats, "n"],
    normed: Annotated[Floats, "rows * n"],
    inverse_stds: Annotated[Floats, "rows"],
    inner: Annotated[Floats, "rows * n"],
    rows: int,
    n: int,
    relu: int,
) -> None:
    """Carry deltas back through a ReLU in place, and on through a LayerNorm into `inner`."""
    floor, share = _ZERO if relu else _NO_FLOOR, _ONE / np.float32(n)
    for i in range(rows):
        mean, tilt, inverse_std = _ZERO, _ZERO, inverse_stds[i]
        for j in range(n):
            passed = delta[i * n + j] * np.float32(y[i * n + j] > floor)
            delta[i * n + j] = passed
            mean += passed * gain[j]
            tilt += passed * gain[j] * normed[i * n + j]
        mean *= share
        tilt *= share
        for j in range(n):
            inner[i * n + j] = (delta[i * n + j] * gain[j] - mean - tilt * normed[i * n + j]) * inverse_std


@Step
def gain_gradient(
    delta: Annotated[Floats, "rows * n"],
    normed: Annotated[Floats, "rows * n"],
    factors: Annotated[Floats, "rows"],
    d_gain: Annotated[Floats, "2 * n"],
    rows: int,
    n: int,
) -> None:
    """The gradients of a LayerNorm's gain, and of the shift that follows it in memory."""
    for j in range(2 * n):
        d_gain[j] = 0
    for i in range(0, rows, 2):  # two rows at a time, since adding to memory is the slow part
        k = min(i + 1, rows - 1)
        first, second = factors[i], factors[k] * np.float32(k - i)
        for j in range(n):
            one, two = delta[i * n + j] * first, delta[k * n + j] * second
            d_gain[j] += one * normed[i * n + j] + two * normed[k * n + j]
            d_gain[n + j] += one + two


@Step
def add_columns(
    y: Annotated[Floats, "rows * n"],
    weight: Annotated[Floats, "n * stride"],
    stride: int,
    indices: Annotated[Ints, "rows * ones"],
    rows: int,
    n: int,
    ones: int,
) -> None:
    """Add the product of `weight` and rows that hold `ones` ones each, at `indices`."""
    for k in range(rows * ones):
        row, column = k // ones * n, indices[k]
        for j in range(n):
            y[row + j] += weight[j * stride + column]


@Step
def column_gradient(
    delta: Annotated[Floats, "rows * n"],
    factors: Annotated[Floats, "rows"],
    d_weight: Annotated[Floats, "n * stride"],
    stride: int,
    indices: Annotated[Ints, "rows * ones"],
    rows: int,
    n: int,
    ones: int,
) -> None:
    """Add the gradient of `add_columns` in its weight."""
    for k in range(rows * ones):
        row, column, factor = k // ones * n, indices[k], factors[k // ones]
        for j in range(n):
            d_weight[j * stride + column] += delta[row + j] * factor


@Step
def multiply(values: Annotated[Floats, "count"], factors: Annotated[Floats, "count"], count: int) -> None:
    for k in range(count):
        values[k] *= factors[k]


def add_scaled(target: np.ndarray, source: np.ndarray, factor: float, keep: bool = True) -> Call:
    """A call that adds `factor` times the matrix `source` to `target`, or with `keep=False` replaces it."""
    if target.shape != source.shape:
        raise ValueError(f"Cannot add {source.shape} entries to {target.shape}.")
    strides = target.strides[0] // target.itemsize, source.strides[0] // source.itemsize
    return _add_scaled(target, source, *strides, *target.shape, np.array([factor], np.float32), keep)


@Step
def _add_scaled(
    target: Annotated[Floats, "span(rows, target_row, n)", STRIDED],
    source: Annotated[Floats, "span(rows, source_row, n)", STRIDED],
    target_row: int,
    source_row: int,
    rows: int,
    n: int,
    factor: Annotated[Floats, "1"],
    keep: int,
) -> None:
    scale = factor[0]
    for i in range(rows):
        for j in range(n):
            old = target[i * target_row + j] if keep else _ZERO
            target[i * target_row + j] = old + scale * source[i * source_row + j]


def clear(target: np.ndarray) -> Call:
    """A call that fills a matrix with zeros."""
    return _clear(target, target.strides[0] // target.itemsize, *target.shape)


@Step
def _clear(
    target: Annotated[Floats, "span(rows, stride, n)", STRIDED], stride: int, rows: int, n: int
) -> None:
    for i in range(rows):
        for j in range(n):
            target[i * stride + j] = 0


@Step
def linear_row(
    x: Annotated[Floats, "inputs"],
    weight: Annotated[Floats, "n * stride"],
    bias: Annotated[Floats, "n"],
    y: Annotated[Floats, "n"],
    inputs: int,
    stride: int,
    n: int,
) -> None:
    """A linear layer for a single row. A further column of `weight` is the constant input's."""
    for j in range(n):
        total = np.float32(CONSTANT_INPUT) * weight[j * stride + inputs] if stride > inputs else _ZERO
        for k in range(inputs):
            total += weight[j * stride + k] * x[k]
        y[j] = total + bias[j]


@Step
def normalize_row(
    y: Annotated[Floats, "n"], gain: Annotated[Floats, "n"], shift: Annotated[Floats, "n"], n: int
) -> None:
    """LayerNorm for a single row, wherever its gain and shift are kept."""
    total, squares = _ZERO, _ZERO
    for j in range(n):
        total += y[j]
    mean = total / np.float32(n)
    for j in range(n):
        squares += (y[j] - mean) * (y[j] - mean)
    inverse_std = _ONE / np.sqrt(squares / np.float32(n) + _EPS)
    for j in range(n):
        y[j] = (y[j] - mean) * inverse_std * gain[j] + shift[j]
