"""Which policies the compiled kernels reproduce exactly."""

import torch as th
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor
from torch import nn

from sb3_vac.policies import MlpPolicy, MultiInputPolicy, TabularPolicy
from sb3_vac.policies.base import Head, VACPolicy
from sb3_vac.policies.networks import Network
from sb3_vac.policies.tables import Table

_MODULES = (Network, Table, FlattenExtractor, CombinedExtractor, nn.ModuleDict, nn.Flatten, nn.Sequential)
_OPTIMIZER_OPTIONS = ("weight_decay", "amsgrad", "maximize", "momentum", "differentiable")


def why_not_compiled(policy: VACPolicy) -> str | None:
    """What the kernels lack for this policy, or None if they cover it."""
    if type(policy) not in (MlpPolicy, MultiInputPolicy, TabularPolicy):
        return f"the policy is a {type(policy).__name__}"
    if policy.formulation != "q":
        return "formulation is 'v'"
    for parameter in policy.parameters():
        if parameter.device.type != "cpu" or parameter.dtype != th.float32:
            return f"the weights are {parameter.dtype} on {parameter.device}"
        if not parameter.requires_grad:
            return "some weights are frozen"
        if parameter._backward_hooks or parameter._post_accumulate_grad_hooks:
            return "a weight has hooks"
    optimizer_class = th.optim.SGD if isinstance(policy, TabularPolicy) else th.optim.Adam
    return _head_obstacle(policy.critic, optimizer_class) or _head_obstacle(policy.actor, optimizer_class)


def _head_obstacle(head: Head, optimizer_class: type) -> str | None:
    for module in head.modules():
        if type(module) not in (*_MODULES, nn.Linear, nn.LayerNorm, nn.ReLU):
            return f"the network holds a {type(module).__name__}"
        if (
            module._forward_hooks
            or module._forward_pre_hooks
            or module._backward_hooks
            or module._backward_pre_hooks
        ):
            return "a module has hooks"
    if isinstance(head, Network) and not _is_plain_mlp(list(head.layers)):
        return "the layers were changed"
    optimizer = head.optimizer
    if type(optimizer) is not optimizer_class or len(optimizer.param_groups) != 1:
        return f"the optimizer is not a plain {optimizer_class.__name__}"
    group = optimizer.param_groups[0]
    if list(map(id, group["params"])) != list(map(id, head.parameters())):
        return "the optimizer trains other weights"
    if optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks:
        return "the optimizer has hooks"
    return next((f"the optimizer uses {name}" for name in _OPTIMIZER_OPTIONS if group.get(name)), None)


def _is_plain_mlp(layers: list[nn.Module]) -> bool:
    hidden = sum(isinstance(layer, nn.Linear) for layer in layers) - 1
    blocks = ([nn.Linear, nn.ReLU], [nn.Linear, nn.LayerNorm, nn.ReLU])
    return any([type(layer) for layer in layers] == [*block * hidden, nn.Linear] for block in blocks) and all(
        isinstance(layer, nn.ReLU) or (layer.bias is not None and getattr(layer, "eps", 1e-5) == 1e-5)
        for layer in layers
    )
