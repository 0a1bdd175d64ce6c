"""A torch MLP and its Adam state as the kernels' layers, on views of flat arrays."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch as th
from torch import nn

from sb3_vac.kernels import activations
from sb3_vac.kernels.adam import adam, is_not_finite
from sb3_vac.kernels.jit import Call, Step, aligned
from sb3_vac.kernels.layers import LAYER_NORM_EPS
from sb3_vac.kernels.mlp import CombinationStage, Layer, LayerNormStage, Stage
from sb3_vac.policies.layers import Combinations, LinearWithConstant

_MOMENTS = {2: "exp_avg", 3: "exp_avg_sq"}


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
    nn.Linear: ModuleKernel(lambda module: "?" if module.bias is None else "L", lambda _: {}),
    LinearWithConstant: ModuleKernel(
        lambda module: "?" if module.bias is None else "L", lambda _: {"constant": True}
    ),
    nn.LayerNorm: ModuleKernel(
        lambda module: "N" if module.bias is not None and module.eps == LAYER_NORM_EPS else "?",
        lambda _: {"stage": LayerNormStage},
    ),
    Combinations: ModuleKernel(
        lambda _: "C", lambda module: {"stage": CombinationStage, "terms": (module.rows, module.own_scale)}
    ),
}
# Linear, perhaps LayerNorm, and an Activation; at last Linear, perhaps with Combinations.
_MLP = re.compile("(LN?A)*LC?")


def is_covered(modules: nn.Sequential) -> bool:
    roles = [LAYERS[type(module)].role(module) if type(module) in LAYERS else "?" for module in modules]
    return _MLP.fullmatch("".join(roles)) is not None and sizes_agree(modules)


def sizes_agree(modules: nn.Sequential) -> bool:
    """Whether each parameter has the shape that its place implies. The kernels would read past another."""
    width = None
    for module in modules:
        if isinstance(module, Combinations):
            return module.in_features == width
        vectors = list(module.parameters())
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


class FlatNetwork:
    """Torch and the kernels share memory, so saving, loading and `predict` need no copies.

    Call `refresh` before some steps, and `publish` after them. If the module's weights get new memory, as
    from `load_from_vector` or `.to()`, make a new one.
    """

    def __init__(
        self, modules: nn.Sequential, optimizer: th.optim.Optimizer | None, unit_weights: bool = False
    ) -> None:
        self._parameters, self._optimizer = list(modules.parameters()), optimizer
        self.layers = describe(modules, unit_weights)
        self.size = sum(parameter.numel() for parameter in self._parameters)
        # Values, gradients and Adam's two moments, each row on a cache line.
        self.state = aligned(4, -(-self.size // 16) * 16)
        self._steps, self._settings = np.zeros(len(self._parameters), np.float32), np.zeros(6)
        self.check = is_not_finite(self.state[1], self.size)
        self.adam = adam(*self.state, self.size, self._steps, len(self._steps), self._settings)
        self._share()

    def refresh(self) -> None:
        """Follow what was done to the optimizer since the last call."""
        optimizer = self._optimizer
        # `load_state_dict` replaces the optimizer's state, `clear` empties it, and `zero_grad` drops the
        # gradients.
        if optimizer is not None and (
            optimizer.state is not self._shared_state
            or not optimizer.state
            or self._parameters[0].grad is None
        ):
            self._share()
        for tensor, shared in self._mirrored:
            shared.copy_(tensor)
        if optimizer is not None:
            group = optimizer.param_groups[0]
            decay = (
                (0, group["weight_decay"]) if group["decoupled_weight_decay"] else (group["weight_decay"], 0)
            )
            self._settings[:] = (group["lr"], *group["betas"], group["eps"], *decay)

    def publish(self) -> None:
        for tensor, shared in self._mirrored:
            tensor.copy_(shared)

    def _adopt(self, tensor: th.Tensor, shared: th.Tensor) -> None:
        shared.copy_(tensor.detach())
        if tensor.is_shared():  # another process may be reading that memory
            self._mirrored.append((tensor.detach(), shared))
        else:
            tensor.data = shared

    def _share(self) -> None:
        self._mirrored: list[tuple[th.Tensor, th.Tensor]] = []
        offset = 0
        for index, parameter in enumerate(self._parameters):
            # Each view gets a storage of its own, because torch saves a view's whole storage.
            pieces = self.state[:, offset : offset + parameter.numel()]
            views = [th.from_numpy(piece).view(parameter.shape) for piece in pieces]
            offset += parameter.numel()
            self._adopt(parameter, views[0])
            if self._optimizer is not None:
                parameter.grad = views[1]
                old = self._optimizer.state.get(parameter, {})
                shared = {"step": th.from_numpy(self._steps[index : index + 1]).view(())}
                shared |= {name: views[row] for row, name in _MOMENTS.items()}
                for name, view in shared.items():
                    view.copy_(th.as_tensor(old.get(name, 0.0)))
                self._optimizer.state[parameter] = shared
        self._shared_state = getattr(self._optimizer, "state", None)


def adam_steps(networks: Sequence[FlatNetwork]) -> list[Call]:
    """Calls that take Adam's step on all networks, or stop their plan first if a gradient is not finite."""
    return [network.check for network in networks] + [network.adam for network in networks]
