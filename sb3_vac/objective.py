"""The paper's equations as pure torch functions.

The objective, over states and actions drawn from the data, is

    E(Q, π) = mean[ −Q(s, a) + β/2 · (Q(s, a) − r − γ E[U(s')])² ]
    U(s)    = Σ_a π(a|s) (Q(s, a) − λ log π(a|s))

The square of an expectation needs two independent next states, s' and s''. The residual L comes from
s' and carries no gradient; the gradient flows through s''. So the losses here are surrogates: the
gradient of `critic_loss` in the critic's parameters and that of an actor loss in the actor's are the
paper's, and their values mean nothing. The first axis of a tensor is the batch.
"""

from collections.abc import Callable

import torch as th

RESIDUAL_MODES = ("vanilla", "clip", "flip", "unweighted")
ResidualMode = str | Callable[[th.Tensor], th.Tensor]
WEIGHT_CAP = 3.0


def pessimistic(first: th.Tensor, second: th.Tensor, pessimism: float) -> th.Tensor:
    """Two critics' values as one: their mean at `pessimism` 0, and their minimum at 1."""
    return (first + second - pessimism * (first - second).abs()) / 2


def soft_value(q_values: th.Tensor, log_probs: th.Tensor, ent_coef: float) -> th.Tensor:
    """U(s), from one column per action. For factored actions the columns of all dimensions add up."""
    return (log_probs.exp() * (q_values - ent_coef * log_probs)).sum(dim=1)


def bellman_residual(
    values: th.Tensor, rewards: th.Tensor, discounts: th.Tensor, next_values: th.Tensor
) -> th.Tensor:
    """L = Q(s, a) − r − γ U(s'). `discounts` is 0 where s' is terminal."""
    return (values - rewards - discounts * next_values).detach()


def objective(values: th.Tensor, residuals: th.Tensor, beta: float) -> th.Tensor:
    """E with L² for the squared mean residual, which overstates it where the env is noisy."""
    return (-values + beta / 2 * residuals**2).mean()


def shape_residuals(residuals: th.Tensor, groups: th.Tensor | None, mode: ResidualMode) -> th.Tensor:
    """ĥ(L): L where the mean residual of the samples that share s is positive; else L, 0 or −L.

    :param groups: for each sample a number below the batch size, equal for equal states; None if all differ
    :param mode: the paper's "vanilla", "clip" or "flip"; "unweighted", which is 1; or a function of L
    """
    if callable(mode):
        return mode(residuals)
    if mode == "vanilla":
        return residuals
    if mode == "unweighted":
        return th.ones_like(residuals)
    totals = residuals if groups is None else th.zeros_like(residuals).index_add(0, groups, residuals)[groups]
    return th.where(totals > 0, residuals, -residuals if mode == "flip" else 0.0)


def temper(shaped: th.Tensor) -> th.Tensor:
    """ĥ over its mean size, capped and averaged with its sign, so that no few states rule the actor."""
    relative = shaped / shaped.abs().mean().clamp_min(1e-30)
    return (shaped.sign() + relative.clamp(-WEIGHT_CAP, WEIGHT_CAP)) / 2


def critic_loss(
    values: th.Tensor,
    second_values: th.Tensor,
    second_discounts: th.Tensor,
    residuals: th.Tensor,
    beta: float,
    bootstrap_grad_weight: float,
) -> th.Tensor:
    """Gradient: −∇Q(s, a) + β L (∇Q(s, a) − φ γ ∇U(s'')). The paper has φ = 1.

    With two critics, `values` and `residuals` have a row for each, and their losses add up.
    """
    moved = th.addcmul(values, second_discounts, second_values, value=-bootstrap_grad_weight)
    return (beta * residuals * moved - values).sum() / len(second_values)


def actor_loss(
    gains: th.Tensor, weights: th.Tensor, beta: float, batch_size: int, natural: bool
) -> th.Tensor:
    """Gradient: −β ĥ(L) γ ∇U(s''), for `gains` U(s'') and `weights` γ ĥ(L).

    The natural step divides the weights by their total size instead, so it keeps its pace as L shrinks.
    """
    if natural:
        return -(weights * gains).sum() / weights.abs().sum().clamp_min(1e-30)
    return -beta * (weights * gains).sum() / batch_size


def natural_gain(log_probs: th.Tensor, target_probs: th.Tensor) -> th.Tensor:
    """Minus the cross-entropy to softmax(Q/λ), where the natural-gradient steps of Algorithm 1 lead.

    Its gradient in the logits is target − π, which does not vanish when the softmax saturates.
    """
    return (target_probs.detach() * log_probs).sum(dim=1)


def data_penalty(log_likelihoods: th.Tensor) -> th.Tensor:
    """For logged data: how unlikely the logged actions are, under softmax(Q) or under the actor."""
    return -log_likelihoods.mean()
