"""Where torch keeps its hooks, which NumPy views and compiled kernels would go around.

Each function returns torch's own tables, so a caller can keep them and look again later.
"""

from typing import Any

import torch as th
from torch import nn
from torch.nn.modules.module import _global_forward_hooks, _global_forward_pre_hooks
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks


def forward_hooks(modules: list[nn.Module]) -> list[Any]:
    """With those of all modules, which a profiler or a tracer sets."""
    own = [hooks for module in modules for hooks in (module._forward_hooks, module._forward_pre_hooks)]
    return [_global_forward_hooks, _global_forward_pre_hooks, *own]


def module_hooks(module: nn.Module) -> list[Any]:
    forward = module._forward_hooks, module._forward_pre_hooks
    return [*forward, module._backward_hooks, module._backward_pre_hooks]


def weight_hooks(weight: th.Tensor) -> list[Any]:
    """Each is None until its first hook."""
    return [weight._backward_hooks, weight._post_accumulate_grad_hooks]


def optimizer_hooks(optimizer: th.optim.Optimizer) -> list[Any]:
    own = optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks
    return [*own, _global_optimizer_pre_hooks, _global_optimizer_post_hooks]
