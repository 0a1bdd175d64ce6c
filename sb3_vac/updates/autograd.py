"""Gradient steps under autograd, which never let a NaN or an infinity reach the weights."""

import math
from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np
import torch as th
from torch.optim import Optimizer

from sb3_vac import objective
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.minibatch import NOT_FINITE, Coefficients, Losses, Minibatch, to_minibatches


class AutogradUpdater:
    """Descends any losses, for any policy."""

    def __init__(self, policy: VACPolicy) -> None:
        self.policy = policy
        # Reading a number back would make the host wait for an accelerator at every step.
        self.check_late = policy.device.type != "cpu"

    def update(
        self, batches: Batch, size: int, c: Coefficients, losses_of: Callable[[Minibatch], Losses]
    ) -> np.ndarray:
        """Take one step for each minibatch of `size` rows. Returns the sums of their statistics."""
        policy, logged = self.policy, []
        policy.set_training_mode(True)
        failed = th.zeros((), device=policy.device) if self.check_late else None
        for batch in to_minibatches(batches, size, policy, c):
            losses, trained = losses_of(batch), list(policy.critics)
            batch.outputs.clear()  # or all the graphs of a draw would stay in memory
            steps = [(losses.critic, [critic.optimizer for critic in policy.critics])]
            if losses.actor is not None:
                steps.append((losses.actor, [policy.actor.optimizer]))
                trained.append(policy.actor)
            factors = []
            if losses.visits is not None:
                scales = size / c.beta, size if c.natural else size / c.beta
                factors = [scale / n.clamp_min(1) for scale, n in zip(scales, losses.visits, strict=True)]
            step_if_finite(*steps, factors=factors, failed=failed)
            with th.no_grad():
                for head in trained:
                    head.after_step()
            logged.append((losses.values.detach(), losses.residuals.detach(), losses.entropy.detach()))
        values, residuals, entropy = (th.stack(column) for column in zip(*logged, strict=True))
        negative = residuals.reshape(len(logged), -1, size).sum(dim=1) < 0
        total = objective.objective(values, residuals, c.beta)
        means = [total, residuals.mean(), negative.float().mean(), entropy.mean(), values.mean()]
        *read, stopped = th.stack([*means, total * 0 if failed is None else failed]).tolist()
        if stopped == 1:
            raise ValueError(NOT_FINITE)
        return np.multiply(read, len(logged))


def step_if_finite(
    *losses: tuple[th.Tensor, list[Optimizer]],
    factors: Sequence[th.Tensor | float] = (),
    failed: th.Tensor | None = None,
) -> None:
    """Step each optimizer on its own loss, all from the old parameters, unless a gradient is not finite.

    :param losses: each with the optimizers that descend it
    :param factors: for each optimizer, what to multiply its gradients by
    :param failed: a scalar that becomes 1, in place of an error, if all optimizers can skip a step by
        themselves. No step is taken while it is 1.
    """
    weights = {
        optimizer: [weight for group in optimizer.param_groups for weight in group["params"]]
        for _, optimizers in losses
        for optimizer in optimizers
    }
    for weight in chain(*weights.values()):
        weight.grad = None
    for loss, optimizers in losses:
        if trained := [weight for each in optimizers for weight in weights[each] if weight.requires_grad]:
            loss.backward(inputs=trained, retain_graph=True)
    grads = [[weight.grad for weight in each if weight.grad is not None] for each in weights.values()]
    for each, factor in zip(grads, factors, strict=False):
        for grad in each:
            grad.mul_(factor)
    # A norm overflows where Adam's squares would.
    size = th.nn.utils.get_total_norm(list(chain(*grads))) + sum(loss.detach() for loss, _ in losses)
    if failed is not None and all(optimizer.defaults.get("fused") for optimizer in weights):
        failed.masked_fill_(~size.isfinite(), 1)
        for optimizer in weights:
            vars(optimizer)["found_inf"] = failed  # as torch's GradScaler does
            optimizer.step()
            del vars(optimizer)["found_inf"]
        return
    if not math.isfinite(size.item()):
        raise ValueError(NOT_FINITE)
    for optimizer in weights:
        optimizer.step()
