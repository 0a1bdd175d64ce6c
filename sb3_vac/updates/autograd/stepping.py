"""Optimizer steps that never let a NaN or an infinity reach the weights."""

import math
from itertools import chain
from typing import Any

import torch as th

from sb3_vac.policies.hooks import optimizer_hooks
from sb3_vac.updates.coefficients import NOT_FINITE

_UNUSUAL = ("amsgrad", "maximize", "decoupled_weight_decay")


def step_if_finite(
    *losses: tuple[th.Tensor, Any],
    factors: Any = None,
    disjoint: bool = False,
    failed: th.Tensor | None = None,
) -> None:
    """Step each optimizer on its own loss, all from the old parameters, unless a gradient is not finite.

    :param losses: each with its optimizer, or a list of them
    :param factors: for each optimizer, what to multiply its gradients by
    :param disjoint: no loss reaches another's parameters, so one backward pass serves all
    :param failed: a scalar that becomes 1, in place of an error, if all optimizers can skip a step by
        themselves. No step is taken while it is 1.
    """
    groups = [own if isinstance(own, list) else [own] for _, own in losses]
    optimizers: list[Any] = list(chain(*groups))
    weights = {own: [w for group in own.param_groups for w in group["params"]] for own in optimizers}
    for weight in chain(*weights.values()):
        weight.grad = None
    total = sum((loss for loss, _ in losses[1:]), losses[0][0])
    if not disjoint:
        for (loss, _), group in zip(losses, groups, strict=True):
            if trained := [weight for own in group for weight in weights[own] if weight.requires_grad]:
                loss.backward(inputs=trained, retain_graph=True)
    elif total.requires_grad:
        total.backward()
    grads = [[grad for weight in own if (grad := weight.grad) is not None] for own in weights.values()]
    for own, factor in zip(grads, factors or (), strict=False):
        for grad in own:
            grad.mul_(factor)
    # A norm overflows where Adam's squares would.
    norms = th._foreach_norm(flat) if (flat := list(chain(*grads))) else []
    size = th.stack([total.detach(), *norms]).sum()
    if failed is not None and all(own.defaults.get("fused") for own in optimizers):
        failed.masked_fill_(~size.isfinite(), 1)
        for optimizer in optimizers:
            optimizer.found_inf = failed  # as torch's GradScaler does
            optimizer.step()
            del optimizer.found_inf
        return
    if not math.isfinite(size.item()):
        raise ValueError(NOT_FINITE)
    for optimizer, own in zip(optimizers, grads, strict=True):
        if len(own) != len(weights[optimizer]) or not _step_plain_adam(optimizer, own):
            optimizer.step()


def _step_plain_adam(optimizer: Any, grads: list[th.Tensor]) -> bool:
    """`step()` of a fused Adam that has stepped before. On small networks its wrappers cost more than it."""
    group, state = optimizer.param_groups[0], optimizer.state
    weights, hooked = group["params"], "step" in vars(optimizer) or any(optimizer_hooks(optimizer))
    plain = type(optimizer) is th.optim.Adam and group["fused"] and len(state) == len(weights) == len(grads)
    if hooked or not plain or not weights[0].is_cpu or any(map(group.get, _UNUSUAL)):
        return False
    first, second, steps = ([state[w][name] for w in weights] for name in ("exp_avg", "exp_avg_sq", "step"))
    (beta1, beta2), settings = group["betas"], {name: group[name] for name in ("lr", "eps", "weight_decay")}
    with th.no_grad():
        th._foreach_add_(steps, 1)
        th._fused_adam_(
            weights,
            grads,
            first,
            second,
            [],
            steps,
            beta1=beta1,
            beta2=beta2,
            amsgrad=False,
            maximize=False,
            **settings,
        )
    return True
