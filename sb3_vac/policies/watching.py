"""Noticing changes to modules, which NumPy views and compiled kernels would go around.

torch has no public way to ask for hooks. Each function returns its own tables, to keep and look at again.
"""

from collections.abc import Iterable
from operator import attrgetter

import torch as th
from torch import nn

_WEIGHT_STATE = attrgetter("requires_grad", "_backward_hooks", "_post_accumulate_grad_hooks")


def module_hooks(module: nn.Module) -> list[object]:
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
