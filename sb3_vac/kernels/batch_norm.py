"""Batch normalisation, fused with a ReLU, and weights of unit length.

`statistics` has six rows of n: the running mean and variance, the last batch's, and the factor and the offset
of the last forward pass. `gain` is followed in memory by the shift.
"""

from typing import Annotated

import numpy as np

from sb3_vac.kernels.jit import Floats, Step

EPS, MOMENTUM = 1e-4, 0.01
_ZERO, _ONE, _NO_FLOOR = np.float32(0), np.float32(1), np.float32(-np.inf)
_EPS, _MOMENTUM, _SHORTEST = np.float32(EPS), np.float32(MOMENTUM), np.float32(1e-12)


@Step
def measure(
    z: Annotated[Floats, "rows * n"],
    mean: Annotated[Floats, "n"],
    variance: Annotated[Floats, "n"],
    rows: int,
    n: int,
) -> None:
    """Of each column. Sums of distances from the first row keep their digits in one pass."""
    for j in range(n):
        mean[j] = _ZERO
        variance[j] = _ZERO
    for i in range(0, rows - 1, 2):
        for j in range(n):
            first, second = z[i * n + j] - z[j], z[i * n + n + j] - z[j]
            mean[j] += first + second
            variance[j] += first * first + second * second
    odd, share = np.float32(rows % 2), _ONE / np.float32(rows)
    for j in range(n):
        last = (z[(rows - 1) * n + j] - z[j]) * odd
        center = (mean[j] + last) * share
        variance[j] = abs((variance[j] + last * last) * share - center * center)
        mean[j] = z[j] + center


@Step
def forward(
    z: Annotated[Floats, "rows * n"],
    y: Annotated[Floats, "rows * n"],
    mean: Annotated[Floats, "n"],
    variance: Annotated[Floats, "n"],
    gain: Annotated[Floats, "2 * n"],
    affine: Annotated[Floats, "2 * n"],
    rows: int,
    n: int,
    relu: int,
) -> None:
    floor = _ZERO if relu else _NO_FLOOR
    for j in range(n):
        affine[j] = gain[j] / np.sqrt(variance[j] + _EPS)
        affine[n + j] = gain[n + j] - mean[j] * affine[j]
    for i in range(rows):
        for j in range(n):
            value = z[i * n + j] * affine[j] + affine[n + j]
            y[i * n + j] = floor if value < floor else value


@Step
def gain_gradient(
    delta: Annotated[Floats, "rows * n"],
    z: Annotated[Floats, "rows * n"],
    statistics: Annotated[Floats, "6 * n"],
    d_gain: Annotated[Floats, "2 * n"],
    rows: int,
    n: int,
    relu: int,
) -> None:
    """The gradients of the gain (but for a factor, which `backward` supplies) and of the shift."""
    floor = _ZERO if relu else _NO_FLOOR
    for j in range(2 * n):
        d_gain[j] = _ZERO
    for i in range(0, rows, 2):  # two rows at a time, since adding to memory is the slow part
        k = min(i + 1, rows - 1)
        paired = np.float32(k - i)
        for j in range(n):
            mean, factor, offset = statistics[2 * n + j], statistics[4 * n + j], statistics[5 * n + j]
            one = delta[i * n + j] * np.float32(z[i * n + j] * factor + offset > floor)
            two = delta[k * n + j] * np.float32(z[k * n + j] * factor + offset > floor) * paired
            d_gain[j] += one * (z[i * n + j] - mean) + two * (z[k * n + j] - mean)
            d_gain[n + j] += one + two


@Step
def backward(
    delta: Annotated[Floats, "rows * n"],
    z: Annotated[Floats, "rows * n"],
    statistics: Annotated[Floats, "6 * n"],
    d_gain: Annotated[Floats, "2 * n"],
    work: Annotated[Floats, "3 * n"],
    rows: int,
    n: int,
    relu: int,
) -> None:
    """After `gain_gradient`: carry deltas back in place, through the batch's statistics too."""
    floor, share = _ZERO if relu else _NO_FLOOR, _ONE / np.float32(rows)
    for j in range(n):
        precision, factor = _ONE / (statistics[3 * n + j] + _EPS), statistics[4 * n + j]
        tilt = d_gain[j] * precision * share * factor
        work[j], work[n + j] = factor, tilt
        work[2 * n + j] = tilt * statistics[2 * n + j] - d_gain[n + j] * share * factor
        d_gain[j] *= np.sqrt(precision)
    for i in range(rows):
        for j in range(n):
            passed = delta[i * n + j] * np.float32(z[i * n + j] * work[j] + statistics[5 * n + j] > floor)
            delta[i * n + j] = passed * work[j] - z[i * n + j] * work[n + j] + work[2 * n + j]


@Step
def backward_fixed(
    delta: Annotated[Floats, "rows * n"],
    y: Annotated[Floats, "rows * n"],
    factor: Annotated[Floats, "n"],
    rows: int,
    n: int,
    relu: int,
) -> None:
    """Carry deltas back in place through a pass on the running statistics."""
    floor = _ZERO if relu else _NO_FLOOR
    for i in range(rows):
        for j in range(n):
            delta[i * n + j] *= factor[j] * np.float32(y[i * n + j] > floor)


@Step
def follow_batch(statistics: Annotated[Floats, "6 * n"], rows: int, n: int) -> None:
    unbiased = np.float32(rows / (rows - 1))
    for j in range(n):
        statistics[j] += _MOMENTUM * (statistics[2 * n + j] - statistics[j])
        statistics[n + j] += _MOMENTUM * (statistics[3 * n + j] * unbiased - statistics[n + j])


@Step
def unit_rows(weight: Annotated[Floats, "rows * n"], rows: int, n: int) -> None:
    for i in range(rows):
        total = _ZERO
        for j in range(n):
            total += weight[i * n + j] * weight[i * n + j]
        factor = _ONE / max(np.sqrt(total), _SHORTEST)
        for j in range(n):
            weight[i * n + j] *= factor
