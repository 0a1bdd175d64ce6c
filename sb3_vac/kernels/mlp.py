"""Plans for the forward and backward passes of an MLP whose parameters live in one flat array."""

from functools import partial
from typing import NamedTuple

import numpy as np

from sb3_vac.kernels import layers
from sb3_vac.kernels.jit import Call, Step, aligned
from sb3_vac.kernels.matmul import PANEL, matmul, new_panel


class Layer(NamedTuple):
    """Its parameters lie in torch's order from `offset`: the weight and the bias, then a LayerNorm's."""

    inputs: int
    outputs: int
    offset: int
    normalized: bool = False
    relu: bool = False
    activation: Step | None = None  # another one, from `activations`
    parameter: float = 0.0  # of that activation


class Inputs(NamedTuple):
    """Rows of a first layer's input: a one-hot part, given by the places of its ones, then a dense part."""

    indices: np.ndarray
    dense: np.ndarray

    @classmethod
    def zeros(cls, rows: int, ones: int, width: int) -> "Inputs":
        return cls(np.zeros((rows, ones), np.int64), aligned(rows, width))


class _Work:
    """One layer's views of the parameters, and its arrays for a pass."""

    def __init__(self, layer: Layer, state: np.ndarray, x: np.ndarray) -> None:
        self.layer, self.x, shape = layer, x, (len(x), layer.outputs)
        end = layer.offset + layer.inputs * layer.outputs
        self.weight, self.d_weight = (row[layer.offset : end].reshape(layer.outputs, -1) for row in state[:2])
        self.bias, self.d_bias = state[0, end:], state[1, end:]  # with all that follows it
        self.hot = layer.inputs - x.shape[1]
        self.y, self.delta = aligned(*shape), aligned(*shape)
        self.inner = self.delta  # the delta of the affine part's output
        if layer.normalized:
            self.inner, self.normed, self.inverse_stds = aligned(*shape), aligned(*shape), aligned(len(x))
        if layer.activation:
            self.slopes = aligned(*shape)


class Passes:
    """Makes plans that run a network on rows of `inputs`. Plans of different lanes may run at the same time.

    The caller reads `outputs`, and writes the loss's slopes in them to `d_outputs`.

    :param state: the parameters and their gradients, as its first two rows
    """

    def __init__(self, network: list[Layer], state: np.ndarray, inputs: Inputs, lanes: int = 1) -> None:
        self._indices, x, self._work = inputs.indices, inputs.dense, []
        for layer in network:
            self._work.append(_Work(layer, state, x))
            x = self._work[-1].y
        self.outputs, self.d_outputs = x, self._work[-1].delta
        self.factors = np.ones(len(x), np.float32)  # scale each row's share of the parameters' gradients
        depth = max(len(x), *(max(work.x.shape[1], work.layer.outputs) for work in self._work))
        self._panels = [new_panel(depth) for _ in range(lanes)]

    def forward(self, rows: slice, lane: int = 0) -> list[Call]:
        plan: list[Call] = []
        for work in self._work:
            layer, y = work.layer, work.y[rows]
            if work.x.size:
                plan.append(matmul(work.x[rows], work.weight[:, work.hot :].T, y, self._panels[lane]))
            else:
                plan.append(partial(y.fill, 0))
            if work.hot:
                indices = self._indices[rows]
                plan.append(
                    layers.add_columns(y, work.weight, layer.inputs, indices, *y.shape, indices.shape[1])
                )
            if layer.normalized:
                spreads = work.normed[rows], work.inverse_stds[rows]
                plan.append(layers.normalize(y, work.bias, *spreads, *y.shape, layer.relu))
            else:
                plan.append(layers.add_bias(y, work.bias, *y.shape, layer.relu))
            if layer.activation:
                plan.append(layer.activation(y, work.slopes[rows], y.size, np.float32([layer.parameter])))  # type: ignore[arg-type]
        return plan

    def backward(self, rows: slice, lane: int = 0) -> list[Call]:
        """Carry `d_outputs` back to every layer."""
        plan: list[Call] = []
        for depth, work in reversed(list(enumerate(self._work))):
            delta, inner = work.delta[rows], work.inner[rows]
            if work.layer.relu:
                plan.append(layers.gate(delta, work.y[rows], delta.size))
            elif work.layer.activation:
                plan.append(partial(np.multiply, delta, work.slopes[rows], delta))
            if work.layer.normalized:
                gain, spreads = work.bias[work.layer.outputs :], (work.normed[rows], work.inverse_stds[rows])
                plan.append(layers.denormalize(delta, gain, *spreads, inner, *delta.shape))
            if depth:
                plan.append(matmul(inner, work.weight, self._work[depth - 1].delta[rows], self._panels[lane]))
        return plan

    def input_slopes(self, rows: slice, target: np.ndarray) -> Call:
        """After `backward`: the slopes in the last inputs, as many as `target` has columns."""
        first = self._work[0]
        return matmul(first.inner[rows], first.weight[:, -target.shape[1] :], target, self._panels[0])

    def gradients(self, count: int, lane: int = 0) -> list[Call]:
        """After `backward`: a lane's part of the parameters' gradients, from the first `count` rows."""
        plan: list[Call] = []
        lanes, panel, factors = len(self._panels), self._panels[lane], self.factors[:count]
        for depth, work in enumerate(self._work):
            n, inner, panels = work.layer.outputs, work.inner[:count], -(-work.x.shape[1] // PANEL)
            turn = (lane + depth) % lanes  # so that the odd jobs go round
            part = slice(panels * turn // lanes * PANEL, panels * (turn + 1) // lanes * PANEL)
            if part.start < part.stop:
                target = work.d_weight[:, work.hot :][:, part]
                plan.append(matmul(inner.T, work.x[:count, part], target, panel, factors))
            if turn:
                continue
            plan.append(matmul(factors[None], inner, work.d_bias[None, :n], panel))
            if work.layer.normalized:
                plan.append(layers.gain_gradient(work.delta, work.normed, factors, work.d_bias[n:], count, n))
            if work.hot:
                places = work.layer.inputs, self._indices, count, n, self._indices.shape[1]
                plan.append(partial(work.d_weight[:, : work.hot].fill, 0))
                plan.append(layers.column_gradient(inner, factors, work.d_weight, *places))
        return plan
