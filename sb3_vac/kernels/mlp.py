"""Plans for the forward and backward passes of an MLP whose parameters live in one flat array."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sb3_vac.kernels import adam, layers
from sb3_vac.kernels.jit import Call, Step, aligned
from sb3_vac.kernels.matmul import PANEL, matmul, new_panel


class Layer(NamedTuple):
    """A matrix product, a `Stage` and an activation. Its parameters lie in torch's order from `offset`."""

    inputs: int
    outputs: int
    offset: int
    stage: Callable[..., "Stage"]
    relu: bool = False
    activation: Step | None = None  # another one, from `activations`
    parameter: float = 0.0  # of that activation
    unit_weights: bool = False
    constant: bool = False  # the last of `inputs` is `layers.CONSTANT_INPUT`
    terms: tuple[np.ndarray, float] | None = None  # the basis and the own scale of a `CombinationStage`


class Inputs(NamedTuple):
    """Rows of a first layer's input: a one-hot part, given by the places of its ones, then a dense part."""

    indices: np.ndarray
    dense: np.ndarray
    with_constant: np.ndarray  # the same memory as `dense`, and one more column

    @classmethod
    def zeros(cls, rows: int, ones: int, width: int) -> "Inputs":
        padded = aligned(rows, width + 1)
        padded[:, -1] = layers.CONSTANT_INPUT
        return cls(np.zeros((rows, ones), np.int64), padded[:, :-1], padded)


class Stage:
    """One layer's arrays, and what it does between its product and its activation: here, add a bias.

    The product goes to `z` and the result to `y`. `backward` turns `delta`, the gradient in `y`, into `d_z`.
    A ReLU is fused with these.
    """

    def __init__(self, layer: Layer, state: np.ndarray, x: np.ndarray) -> None:
        self.layer, self.x, shape = layer, x, (len(x), layer.outputs)
        end = layer.offset + layer.inputs * layer.outputs
        self.weight, self.d_weight = (row[layer.offset : end].reshape(layer.outputs, -1) for row in state[:2])
        self.rest, self.d_rest = state[0, end:], state[1, end:]  # the parameters that follow the weight
        self.hot = layer.inputs - x.shape[1]
        self.z = self.y = aligned(*shape)
        self.d_z = self.delta = aligned(*shape)
        if layer.activation:
            self.derivatives = aligned(*shape)

    def forward(self, rows: slice) -> list[Call]:
        y = self.y[rows]
        return [layers.add_bias(y, self.rest, *y.shape, self.layer.relu)]

    def backward(self, rows: slice) -> list[Call]:
        delta = self.delta[rows]
        return [layers.gate(delta, self.y[rows], delta.size)] if self.layer.relu else []

    def gradients(self, factors: np.ndarray, panel: np.ndarray) -> list[Call]:
        """Of the parameters that follow the weight, from as many rows as there are `factors`."""
        return [
            matmul(factors[None], self.d_z[: len(factors)], self.d_rest[None, : self.layer.outputs], panel)
        ]


class LayerNormStage(Stage):
    def __init__(self, layer: Layer, state: np.ndarray, x: np.ndarray) -> None:
        super().__init__(layer, state, x)
        self.d_z, self._normed, self._inverse_stds = (
            aligned(*self.y.shape),
            aligned(*self.y.shape),
            aligned(len(x)),
        )

    def forward(self, rows: slice) -> list[Call]:
        y, kept = self.y[rows], (self._normed[rows], self._inverse_stds[rows])
        return [layers.normalize(y, self.rest, *kept, *y.shape, self.layer.relu)]

    def backward(self, rows: slice) -> list[Call]:
        delta, kept = self.delta[rows], (self._normed[rows], self._inverse_stds[rows])
        gain, sizes = self.rest[self.layer.outputs :], (*delta.shape, self.layer.relu)
        return [layers.denormalize(delta, self.y[rows], gain, *kept, self.d_z[rows], *sizes)]

    def gradients(self, factors: np.ndarray, panel: np.ndarray) -> list[Call]:
        n = self.layer.outputs
        gain = layers.gain_gradient(self.delta, self._normed, factors, self.d_rest[n:], len(factors), n)
        return [*super().gradients(factors, panel), gain]


class CombinationStage(Stage):
    """A last layer whose first outputs go through a fixed basis, and are added to the scaled others."""

    def __init__(self, layer: Layer, state: np.ndarray, x: np.ndarray) -> None:
        super().__init__(layer, state, x)
        assert layer.terms is not None
        self._basis, self._scale = layer.terms
        self.y, self.delta = aligned(2, len(x), self._basis.shape[1])

    def forward(self, rows: slice) -> list[Call]:
        z, y, count = self.z[rows], self.y[rows], len(self._basis)
        return [
            layers.add_bias(z, self.rest, *z.shape, False),
            matmul(z[:, :count], self._basis, y, new_panel(count)),
            layers.add_scaled(y, z[:, count:], self._scale),
        ]

    def backward(self, rows: slice) -> list[Call]:
        delta, d_z, count = self.delta[rows], self.d_z[rows], len(self._basis)
        return [
            matmul(delta, self._basis.T, d_z[:, :count], new_panel(delta.shape[1])),
            layers.add_scaled(d_z[:, count:], delta, self._scale, keep=False),
        ]


class MlpPlanner:
    """Makes plans that run a network on rows of `inputs`. Plans of different lanes may run at the same time.

    The caller reads `outputs`, and writes the loss's gradient in them to `d_outputs`.

    :param state: the parameters and their gradients, as its first two rows
    """

    def __init__(self, network: list[Layer], state: np.ndarray, inputs: Inputs, lanes: int = 1) -> None:
        x = inputs.with_constant if network[0].constant else inputs.dense
        self._indices, self._stages = inputs.indices, []
        for layer in network:
            self._stages.append(layer.stage(layer, state, x))
            x = self._stages[-1].y
        self.outputs, self.d_outputs = x, self._stages[-1].delta
        self.factors = np.ones(len(x), np.float32)  # scale each row's share of the parameters' gradients
        depth = max(len(x), *(max(stage.x.shape[1], stage.layer.outputs) for stage in self._stages))
        self._panels = [new_panel(depth) for _ in range(lanes)]

    def forward(self, rows: slice, lane: int = 0) -> list[Call]:
        plan: list[Call] = []
        for stage in self._stages:
            layer, z = stage.layer, stage.z[rows]
            if stage.x.size:
                plan.append(matmul(stage.x[rows], stage.weight[:, stage.hot :].T, z, self._panels[lane]))
            else:
                plan.append(layers.clear(z))
            if stage.hot:
                indices = self._indices[rows]
                plan.append(
                    layers.add_columns(z, stage.weight, layer.inputs, indices, *z.shape, indices.shape[1])
                )
            plan += stage.forward(rows)
            if layer.activation:
                parameter = np.array([layer.parameter], np.float32)
                plan.append(layer.activation(stage.y[rows], stage.derivatives[rows], z.size, parameter))
        return plan

    def backward(self, rows: slice, lane: int = 0) -> list[Call]:
        """Carry `d_outputs` back to every layer."""
        plan: list[Call] = []
        for depth, stage in reversed(list(enumerate(self._stages))):
            if stage.layer.activation:
                plan.append(
                    layers.multiply(stage.delta[rows], stage.derivatives[rows], stage.delta[rows].size)
                )
            plan += stage.backward(rows)
            if depth:
                below = self._stages[depth - 1].delta[rows]
                plan.append(matmul(stage.d_z[rows], stage.weight, below, self._panels[lane]))
        return plan

    def input_gradients(self, rows: slice, target: np.ndarray) -> Call:
        """After `backward`: the gradients in the last inputs, as many as `target` has columns."""
        first = self._stages[0]
        stop = first.layer.inputs - first.layer.constant
        return matmul(
            first.d_z[rows], first.weight[:, stop - target.shape[1] : stop], target, self._panels[0]
        )

    def gradients(self, count: int, lane: int = 0) -> list[Call]:
        """After `backward`: a lane's part of the parameters' gradients, from the first `count` rows."""
        plan: list[Call] = []
        lanes, panel, factors = len(self._panels), self._panels[lane], self.factors[:count]
        for depth, stage in enumerate(self._stages):
            n, d_z, panels = stage.layer.outputs, stage.d_z[:count], -(-stage.x.shape[1] // PANEL)
            turn = (lane + depth) % lanes  # each layer's bias goes to another lane
            part = slice(panels * turn // lanes * PANEL, panels * (turn + 1) // lanes * PANEL)
            if part.start < part.stop:
                target = stage.d_weight[:, stage.hot :][:, part]
                plan.append(matmul(d_z.T, stage.x[:count, part], target, panel, factors))
            if turn:
                continue
            plan += stage.gradients(factors, panel)
            if stage.hot:
                places = stage.layer.inputs, self._indices, count, n, self._indices.shape[1]
                plan.append(layers.clear(stage.d_weight[:, : stage.hot]))
                plan.append(layers.column_gradient(d_z, factors, stage.d_weight, *places))
        return plan

    def after_step(self) -> list[Call]:
        """What follows Adam's step."""
        weights = [stage.weight for stage in self._stages if stage.layer.unit_weights]
        return [adam.unit_rows(weight, *weight.shape) for weight in weights]
