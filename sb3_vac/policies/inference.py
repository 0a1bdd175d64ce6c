"""Running an actor without torch, whose cost per call would rule, and noticing when it has changed."""

from collections.abc import Callable, Iterable
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from torch import nn

from sb3_vac.inputs.spaces import Observations
from sb3_vac.kernels.jit import aligned
from sb3_vac.kernels.layers import CONSTANT_INPUT, LAYER_NORM_EPS, add_bias, linear_row, normalize_row
from sb3_vac.kernels.plans import Plan
from sb3_vac.policies.layers import Combinations, LinearWithConstant

Actor = Callable[[Observations], np.ndarray]  # from a batch of observations to the actor's outputs
_BLOCK = 1024  # rows at a time, so that the activations stay in the cache
_ZERO = np.zeros((), np.float32)
_ACTIVATIONS: dict[type, Callable[..., Any]] = {
    nn.ReLU: lambda rows: np.maximum(rows, _ZERO, out=rows),
    nn.Tanh: lambda rows: np.tanh(rows, out=rows),
}
_LINEAR = (nn.Linear, LinearWithConstant)
_FLATTENING = (FlattenExtractor, CombinedExtractor, nn.ModuleDict, nn.Flatten)

_WEIGHT_STATE = attrgetter("requires_grad", "_backward_hooks", "_post_accumulate_grad_hooks")


def view(weight: Any) -> np.ndarray | None:
    """An array on the same memory, if the weight is an ordinary one on the CPU."""
    plain = type(weight) is nn.Parameter and weight.device.type == "cpu" and weight.dtype == th.float32
    return weight.detach().numpy() if plain else None


def only_flattens(extractor: nn.Module) -> bool:
    return all(type(module) in _FLATTENING for module in extractor.modules())


class NumpyMlp:
    """Linear layers, LayerNorms and activations, on views of torch's weights."""

    def __init__(self, steps: list[Callable[[np.ndarray], np.ndarray]]) -> None:
        self._steps = steps

    @classmethod
    def of(cls, modules: nn.Module) -> "NumpyMlp | None":
        """None if `modules` holds anything else."""
        if type(modules) is not nn.Sequential or not len(modules) or type(modules[0]) not in _LINEAR:
            return None
        steps = []
        for module in modules:
            if type(module) in _ACTIVATIONS:
                steps.append(_ACTIVATIONS[type(module)])
                continue
            if type(module) is Combinations:
                steps.append(module.forward)
                continue
            weight, bias = (view(getattr(module, name, None)) for name in ("weight", "bias"))
            if weight is None or bias is None or type(module) not in (*_LINEAR, nn.LayerNorm):
                return None
            if type(module) is nn.Linear:
                steps.append(partial(_linear, weight.T, bias[None]))
            elif type(module) is LinearWithConstant:
                steps.append(partial(_linear_with_constant, weight.T[:-1], weight.T[-1], bias[None]))
            else:
                shares = np.full((len(bias), 1), 1 / len(bias), np.float32)
                steps.append(
                    partial(_layer_norm, weight[None], bias[None], shares, np.array(module.eps, np.float32))
                )
        return cls(steps)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """`rows` are float32 features, or the int64 positions of the ones in one-hot features."""
        if len(rows) > _BLOCK:
            return np.concatenate([self(rows[i : i + _BLOCK]) for i in range(0, len(rows), _BLOCK)])
        for step in self._steps:
            rows = step(rows)
        return rows


def _linear(weight: np.ndarray, bias: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if rows.dtype.kind == "f":
        rows = rows.dot(weight)
    else:
        rows = weight[rows[:, 0]] if rows.shape[1] == 1 else weight[rows].sum(axis=1)
    rows += bias
    return rows


def _linear_with_constant(
    weight: np.ndarray, last: np.ndarray, bias: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    return _linear(weight, bias + CONSTANT_INPUT * last, rows)


def _layer_norm(
    gain: np.ndarray, shift: np.ndarray, shares: np.ndarray, eps: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    rows -= rows.dot(shares)
    rows /= np.sqrt((rows * rows).dot(shares) + eps)
    rows *= gain
    rows += shift
    return rows


class OneRowMlp:
    """The same layers as one compiled call, for the single row of an env's step. It is not re-entrant."""

    def __init__(self, plan: Plan, inputs: np.ndarray, outputs: np.ndarray) -> None:
        self._plan, self._inputs, self._outputs = plan, inputs, outputs

    @classmethod
    def of(cls, modules: nn.Sequential) -> "OneRowMlp | None":
        """:param modules: that `NumpyMlp` takes. None if the kernels do not."""
        first = modules[0]
        assert isinstance(first, nn.Linear)
        inputs = row = aligned(1, first.weight.shape[1] - (type(first) is LinearWithConstant))
        calls = []
        for module in modules:
            weights = [weight.detach().numpy() for weight in module.parameters()]
            if not all(weight.flags.c_contiguous for weight in weights):
                return None
            if type(module) in _LINEAR:
                (width, stride), before = weights[0].shape, row
                row = aligned(1, width)
                calls.append(linear_row(before, *weights, row, before.size, stride, width))
            elif type(module) is nn.LayerNorm and module.eps == LAYER_NORM_EPS:
                calls.append(normalize_row(row, *weights, row.size))
            elif type(module) is nn.ReLU:
                calls.append(add_bias(row, aligned(row.size), 1, row.size, True))
            else:
                return None
        return cls(Plan(calls), inputs, row)

    def __call__(self, row: np.ndarray) -> np.ndarray:
        self._inputs[:] = row
        self._plan()
        return self._outputs.copy()


def module_hooks(module: nn.Module) -> list[object]:
    """torch has no public way to ask for hooks. These are its own tables, to keep and look at again."""
    return [
        module._forward_hooks,
        module._forward_pre_hooks,
        module._backward_hooks,
        module._backward_pre_hooks,
    ]


def weight_hooks(weight: th.Tensor) -> list[object]:
    """Each is None until its first hook."""
    return list(_WEIGHT_STATE(weight)[1:])


def optimizer_hooks(optimizer: th.optim.Optimizer) -> list[object]:
    return [optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks]


class Snapshot:
    """Some modules as they were: their members, their hooks, and where and how their weights are kept.

    A change of a weight in place needs no notice, since a view shows it.

    :param parents: modules whose direct submodules are watched, and no more
    :param heads: modules whose `optimizer` is watched too, as well as what affects their gradients
    """

    def __init__(
        self, modules: Iterable[nn.Module], parents: Iterable[nn.Module] = (), heads: Iterable[nn.Module] = ()
    ) -> None:
        modules, self._heads = list(modules), [vars(head) for head in heads]
        members = [each._modules for each in (*parents, *modules)] + [each._parameters for each in modules]
        self._members = [table for table in members if table]
        self._seen_members = [dict(table) for table in self._members]
        self._weights = [weight for each in modules for weight in each.parameters(recurse=False)]
        self._tensors = self._weights + [buffer for each in modules for buffer in each.buffers(recurse=False)]
        self._hooks = [hooks for module in modules for hooks in module_hooks(module)]
        self._hooks += [hooks for head in self._heads for hooks in optimizer_hooks(head["optimizer"])]
        self.hooked = any(self._hooks)
        self._seen = self._look()

    def _look(self) -> tuple[object, ...]:
        addresses = list(map(th.Tensor.data_ptr, self._tensors))
        if not self._heads:
            return addresses, any(self._hooks)
        training = [head["optimizer"] for head in self._heads], list(map(_WEIGHT_STATE, self._weights))
        return addresses, any(self._hooks), training

    def changed(self) -> bool:
        try:
            return self._members != self._seen_members or self._look() != self._seen
        except RuntimeError:  # a weight was replaced, and the two were compared by value
            return True
