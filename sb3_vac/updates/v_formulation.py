"""Algorithm 3, of the paper's appendix: the critic is V(s), and importance ratios correct for the behaviour.

`losses` takes the place of `VAC.losses` under `formulation="v"`.
"""

import torch as th

from sb3_vac import objective
from sb3_vac.policies.base import VACPolicy
from sb3_vac.updates.heads import StateValueOutputs, count_visits, forward
from sb3_vac.updates.minibatch import Losses, Minibatch


def v_residual(
    values: th.Tensor,
    ratios: th.Tensor,
    targets: th.Tensor,
    log_probs: th.Tensor,
    ent_coef: float,
    baseline: bool,
) -> th.Tensor:
    """V(s) − τ (r + γ V(s')) + λ Σ π log π, with τ = π(a|s) / π_b(a|s).

    `targets` is r + γ V(s'). With `baseline`, τ multiplies V(s) too. The mean of τ is 1, so the
    expectation stays the same and most of the variance goes.
    """
    negative_entropy = (log_probs.exp() * log_probs).sum(dim=1)
    return (ratios * values if baseline else values) - ratios * targets + ent_coef * negative_entropy


def losses(
    policy: VACPolicy, batch: Minibatch, next_values: th.Tensor, mode: objective.ResidualMode, baseline: bool
) -> Losses:
    """The residual comes from the stored transition, and the gradient flows through a whole second one."""
    c, out = batch.coefficients, forward(policy, batch)
    assert isinstance(out, StateValueOutputs)
    ratios = out.log_probs.gather(1, batch.actions).sum(dim=1).exp() / batch.behavior_probs
    targets = batch.rewards + batch.discounts * next_values
    residuals = v_residual(out.values, ratios, targets, out.log_probs, c.ent_coef, baseline).detach()

    # The same numbers, with their gradient scaled by φ.
    damped = th.lerp(out.second_values.detach(), out.second_values, c.bootstrap_grad_weight)
    second_ratios = (
        out.log_probs.gather(1, batch.second_actions).sum(dim=1).exp() / batch.second_behavior_probs
    )
    targets = batch.second_rewards + batch.second_discounts * damped
    second = v_residual(out.values, second_ratios, targets, out.log_probs, c.ent_coef, baseline)

    critic = (-out.values + c.beta * residuals * second).mean()
    actor = c.beta * (objective.shape_residuals(residuals, batch.groups, mode) * second).mean()
    visits = None
    if policy.per_visit:
        gain = (ratios * second_ratios).detach().clamp_min(1)[:, None]
        touched = th.cat([gain, c.bootstrap_grad_weight * gain])
        visits = (
            count_visits(policy.critic.get_parameter("table"), out.states[: 2 * len(batch)], touched),
            count_visits(policy.actor.get_parameter("table"), out.actor_states),
        )
    return Losses(critic, actor if batch.trains_actor else None, out.values, residuals, out.entropy, visits)
