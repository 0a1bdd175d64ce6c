"""The torch modules that have kernels, and how a sequence of them becomes the kernels' layers."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn

from sb3_vac.kernels import activations, batch_norm
from sb3_vac.kernels.jit import Step, aligned
from sb3_vac.kernels.layers import LAYER_NORM_EPS
from sb3_vac.kernels.mlp import BatchNormStage, CombinationStage, Layer, LayerNormStage, Stage
from sb3_vac.policies.layers import BatchNorm, Combinations, LinearWithConstant


class ModuleKernel(NamedTuple):
    role: Callable[[Any], str]  # a letter of `_MLP`, or "?" if the module has options that the kernels lack
    fields: Callable[[Any], dict[str, Any]]  # what it sets in its `Layer`


def _activation(step: Step, parameter: str = "") -> ModuleKernel:
    return ModuleKernel(
        lambda _: "A", lambda module: {"activation": step, "parameter": getattr(module, parameter, 0.0)}
    )


ACTIVATIONS: dict[type, ModuleKernel] = {
    nn.ReLU: ModuleKernel(lambda _: "A", lambda _: {"relu": True}),
    nn.Tanh: _activation(activations.tanh),
    nn.Sigmoid: _activation(activations.sigmoid),
    nn.LeakyReLU: _activation(activations.leaky_relu, "negative_slope"),
    nn.ELU: _activation(activations.elu, "alpha"),
    nn.SiLU: _activation(activations.silu),
    nn.Mish: _activation(activations.mish),
    nn.GELU: _activation(activations.gelu),
}
LAYERS: dict[type, ModuleKernel] = ACTIVATIONS | {
    nn.Linear: ModuleKernel(lambda module: "W" if module.bias is None else "L", lambda _: {}),
    LinearWithConstant: ModuleKernel(
        lambda module: "W" if module.bias is None else "L", lambda _: {"constant": True}
    ),
    nn.LayerNorm: ModuleKernel(
        lambda module: "N" if module.bias is not None and module.eps == LAYER_NORM_EPS else "?",
        lambda _: {"stage": LayerNormStage},
    ),
    BatchNorm: ModuleKernel(
        lambda module: "B" if (module.eps, module.momentum) == (batch_norm.EPS, batch_norm.MOMENTUM) else "?",
        lambda module: {"stage": BatchNormStage, "statistics": aligned(6, module.num_features)},
    ),
    Combinations: ModuleKernel(
        lambda _: "C", lambda module: {"stage": CombinationStage, "terms": (module.rows, module.own_scale)}
    ),
}
# Linear and perhaps LayerNorm, or Weights with no bias and Batch norm; an Activation; and at last Linear,
# perhaps with Combinations.
_MLP = re.compile("((LN?|WB)A)*LC?")


def is_covered(modules: nn.Sequential) -> bool:
    roles = [LAYERS[type(module)].role(module) if type(module) in LAYERS else "?" for module in modules]
    return _MLP.fullmatch("".join(roles)) is not None and sizes_agree(modules)


def sizes_agree(modules: nn.Sequential) -> bool:
    """Whether each parameter has the shape that its place implies. The kernels would read past another."""
    width = None
    for module in modules:
        if isinstance(module, Combinations):
            return module.in_features == width
        vectors = [*module.parameters(), *(each for each in module.buffers() if each.ndim)]
        if isinstance(module, nn.Linear):
            if module.weight.shape != (module.out_features, width or module.in_features):
                return False
            width, vectors = module.out_features, vectors[1:]
        if any(vector.shape != (width,) for vector in vectors):
            return False
    return True


def describe(modules: nn.Sequential, unit_weights: bool) -> list[Layer]:
    layers: list[Layer] = []
    offset = 0
    for module in modules:
        if isinstance(module, nn.Linear):
            outputs, inputs = module.weight.shape
            layers.append(Layer(inputs, outputs, offset, Stage, unit_weights=unit_weights))
        layers[-1] = layers[-1]._replace(**LAYERS[type(module)].fields(module))
        offset += sum(parameter.numel() for parameter in module.parameters())
    return [*layers[:-1], layers[-1]._replace(unit_weights=False)]
