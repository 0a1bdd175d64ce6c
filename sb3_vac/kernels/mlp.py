"""Forward pass, backward pass and Adam for a ReLU MLP that lives in flat float32 arrays."""

from typing import Any, NamedTuple

import numpy as np

from sb3_vac.kernels.jit import kernel
from sb3_vac.kernels.matmul import matmul

_ZERO, _ONE, _LAYER_NORM_EPS = np.float32(0), np.float32(1), np.float32(1e-5)
# Moments of dead units decay into denormal numbers, which slow some CPUs a hundredfold.
_NEGLIGIBLE = np.float32(1e-30)
# NumPy's booleans, because numba compiles a callee once for each Python literal passed to it.
_AS_IS: Any = np.False_
_TRANSPOSED: Any = np.True_


class Mlp(NamedTuple):
    """Parameters lie in torch's order: each layer's weight and bias, then its LayerNorm's."""

    state: np.ndarray  # (4, parameters): values, gradients, Adam's two moments
    steps: np.ndarray  # Adam's step count, once for each parameter tensor
    adam: np.ndarray  # learning rate, beta1, beta2, eps
    layers: np.ndarray  # (layers, 4): inputs, outputs, offset of the weight, 1 if a LayerNorm follows
    work: np.ndarray  # (3, rows * all widths): activations, normalised pre-activations, deltas
    inverse_stds: np.ndarray  # (layers, rows)


@kernel
def block(net: Mlp, kind: int, level: int, first: int, stop: int) -> np.ndarray:
    """Rows of the work array `kind` at `level`: 0 is the input, `len(layers)` the output."""
    start = 0
    for layer in range(level):
        start += net.layers[layer, 0] * net.inverse_stds.shape[1]
    width = net.layers[0, 0] if level == 0 else net.layers[level - 1, 1]
    return net.work[kind, start + first * width : start + stop * width].reshape((stop - first, width))


@kernel
def forward(net: Mlp, rows: int) -> np.ndarray:
    """Run the first `rows` rows of the input block, and return the output block."""
    values = net.state[0]
    for layer in range(len(net.layers)):
        n_in, n, start, normalize = net.layers[layer]
        y = block(net, 0, layer + 1, 0, rows)
        weight = values[start : start + n * n_in].reshape((n, n_in))
        matmul(block(net, 0, layer, 0, rows), _AS_IS, weight, _TRANSPOSED, y)
        bias = values[start + n * n_in :]
        if normalize:
            gain, shift, normed = bias[n:], bias[2 * n :], block(net, 1, layer + 1, 0, rows)
            share = _ONE / np.float32(n)
            for i in range(rows):
                mean, variance = _ZERO, _ZERO
                for j in range(n):
                    mean += y[i, j] + bias[j]
                mean *= share
                for j in range(n):
                    centered = y[i, j] + bias[j] - mean
                    normed[i, j] = centered
                    variance += centered * centered
                inverse_std = _ONE / np.sqrt(variance * share + _LAYER_NORM_EPS)
                net.inverse_stds[layer, i] = inverse_std
                for j in range(n):
                    z = normed[i, j] * inverse_std
                    normed[i, j] = z
                    z = z * gain[j] + shift[j]
                    y[i, j] = _ZERO if z < _ZERO else z  # in this order NaN passes through, as in torch
        else:
            floor = _ZERO if layer < len(net.layers) - 1 else np.float32(-np.inf)
            for i in range(rows):
                for j in range(n):
                    z = y[i, j] + bias[j]
                    y[i, j] = floor if z < floor else z
    return block(net, 0, len(net.layers), 0, rows)


@kernel
def backward(net: Mlp, first: int, stop: int, to_input: bool) -> None:
    """Carry the output deltas of some rows back: to the parameters' gradients, or to the input deltas."""
    values, grads, rows = net.state[0], net.state[1], stop - first
    for layer in range(len(net.layers) - 1, -1, -1):
        n_in, n, start, normalize = net.layers[layer]
        end = start + n * n_in
        delta = block(net, 2, layer + 1, first, stop)
        d_bias = grads[end : end + (3 * n if normalize else n)]
        d_bias[:] = 0
        if layer < len(net.layers) - 1:
            flat, active = delta.ravel(), block(net, 0, layer + 1, first, stop).ravel()
            for k in range(len(flat)):
                flat[k] = flat[k] if active[k] > _ZERO else _ZERO
        if normalize:
            gain, d_gain, d_shift = values[end + n :], d_bias[n:], d_bias[2 * n :]
            normed, share = block(net, 1, layer + 1, first, stop), _ONE / np.float32(n)
            for i in range(rows):
                mean, slope = _ZERO, _ZERO
                for j in range(n):
                    mean += delta[i, j] * gain[j]
                    slope += delta[i, j] * gain[j] * normed[i, j]
                for j in range(n):
                    d_gain[j] += delta[i, j] * normed[i, j]
                    d_shift[j] += delta[i, j]
                inverse_std = net.inverse_stds[layer, first + i]
                for j in range(n):
                    delta[i, j] = (
                        delta[i, j] * gain[j] - (mean + slope * normed[i, j]) * share
                    ) * inverse_std
        if not to_input:
            for i in range(rows):
                for j in range(n):
                    d_bias[j] += delta[i, j]
            d_weight = grads[start:end].reshape((n, n_in))
            matmul(delta, _TRANSPOSED, block(net, 0, layer, first, stop), _AS_IS, d_weight)
        if to_input or layer > 0:
            weight = values[start:end].reshape((n, n_in))
            matmul(delta, _AS_IS, weight, _AS_IS, block(net, 2, layer, first, stop))


@kernel
def is_finite(array: np.ndarray) -> bool:
    """False too where the squares overflow, as they would in Adam."""
    total = _ZERO
    for k in range(len(array)):
        total += array[k] * array[k]
    return bool(np.isfinite(total))


@kernel
def adam_step(net: Mlp) -> None:
    values, grads, first, second = net.state[0], net.state[1], net.state[2], net.state[3]
    rate, beta1, beta2, eps = net.adam
    for k in range(len(net.steps)):
        net.steps[k] += _ONE
    size = np.float32(rate / (1 - beta1 ** np.float64(net.steps[0])))
    correction = np.float32(1 / np.sqrt(1 - beta2 ** np.float64(net.steps[0])))
    new1, new2, floor = np.float32(1 - beta1), np.float32(1 - beta2), np.float32(eps)
    for k in range(len(values)):
        m = first[k] + new1 * (grads[k] - first[k])
        v = second[k] + new2 * (grads[k] * grads[k] - second[k])
        m = m if abs(m) > _NEGLIGIBLE else _ZERO
        v = v if v > _NEGLIGIBLE else _ZERO
        first[k], second[k] = m, v
        values[k] -= size * m / (np.sqrt(v) * correction + floor)


@kernel
def copy_rows(target: np.ndarray, row: int, source: np.ndarray, first: int, count: int) -> None:
    """Copy rows into the leading columns of `target`. Slice assignment is slower to compile and to run."""
    for i in range(count):
        for j in range(source.shape[1]):
            target[row + i, j] = source[first + i, j]


@kernel
def evaluate(net: Mlp, inputs: np.ndarray) -> np.ndarray:
    """The outputs for `inputs`, as a view that the next call overwrites."""
    copy_rows(block(net, 0, 0, 0, len(inputs)), 0, inputs, 0, len(inputs))
    return forward(net, len(inputs))
