"""Discrete SAC's gradient steps under autograd, which covers every policy."""

import math
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.utils import polyak_update

from sb3_vac.baselines.losses import largest_entropy, smaller_q
from sb3_vac.baselines.sac_kernel import Settings, step_temperature
from sb3_vac.baselines.sac_policies import TwinPolicy
from sb3_vac.baselines.tabular_steps import first_visits, table_actor_loss, visit_factors
from sb3_vac.objective import soft_value
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.actions import CategoricalActions
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.autograd import step_if_finite
from sb3_vac.updates.compiled import eligibility
from sb3_vac.updates.minibatch import to_tensor


class AutogradSAC:
    def __init__(self, policy: TwinPolicy) -> None:
        assert isinstance(policy.actions, CategoricalActions)
        self._policy, self._actions = policy, policy.actions

    def update(self, batches: Batch, batch_size: int, c: Settings, stats: np.ndarray) -> None:
        """Take one step for each minibatch, and add its statistics to `stats`, as `CompiledSAC` does."""
        policy = self._policy
        self._device = policy.device
        policy.set_training_mode(True)
        for count, batch in enumerate(batches.split(batch_size), c.updates_done + 1):
            log_ent_coef = policy.log_ent_coef.item()
            means = self._step(batch, c.reward_factor, c.ent_coef_factor * math.exp(log_ent_coef))
            policy.log_ent_coef.fill_(step_temperature(log_ent_coef, means[2], means[3], c))
            stats += means
            if count % c.target_update_interval == 0:
                for source, target in (
                    (policy.critic, policy.critic_target),
                    (policy.twin, policy.twin_target),
                ):
                    polyak_update(source.parameters(), target.parameters(), c.tau)
                    for own, copy in zip(source.buffers(), target.buffers(), strict=True):
                        copy.copy_(own)  # such as BatchNorm's statistics

    def _tensor(self, array: Any) -> Any:
        return to_tensor(array, self._device)

    @th.no_grad()
    def _targets(self, batch: Batch, reward_factor: float, alpha: float) -> th.Tensor:
        policy, obs = self._policy, self._tensor(batch.next_observations)
        logits = policy.actor(policy.actor_features(obs))
        log_probs = self._actions.log_probs(logits, self._tensor(batch.next_masks))
        features = policy.target_features(obs)
        q = smaller_q(
            self._actions, policy.critic_target(features), policy.twin_target(features), log_probs.exp()
        )
        rewards, discounts = self._tensor(batch.rewards), self._tensor(batch.discounts)
        return rewards * reward_factor + discounts * soft_value(q, log_probs, alpha)

    def _step(self, batch: Batch, reward_factor: float, alpha: float) -> list[float]:
        policy, actions = self._policy, self._actions
        targets = self._targets(batch, reward_factor, alpha)
        obs, masks = self._tensor(batch.observations), self._tensor(batch.masks)
        columns = self._tensor(actions.columns(batch.actions))
        features = policy.critic_features(obs)
        first, second = policy.critic(features), policy.twin(features)
        values = th.stack([q.gather(1, columns).sum(dim=1) for q in (first, second)])
        critic_loss = (values - targets).square().sum(dim=0).mean() / 2

        log_probs = actions.log_probs(policy.actor(policy.actor_features(obs, features)), masks)
        probs = log_probs.detach().exp()
        q = smaller_q(actions, first.detach(), second.detach(), probs)
        actor_loss = descended = -soft_value(q, log_probs, alpha).mean()
        factors: list[th.Tensor | float] = []
        if isinstance(policy, TabularPolicy) and policy.per_visit:
            rows = first_visits(features)
            own_masks = None if masks is None else masks[rows]
            descended = table_actor_loss(policy, features[rows], q[rows], own_masks, alpha, alpha)
            factors = [*2 * [visit_factors(policy.critic.table, features, columns)], 1.0]
        step_if_finite(
            (critic_loss, [policy.critic.optimizer, policy.twin.optimizer]),
            (descended, [policy.actor.optimizer]),
            factors=factors,
        )
        entropy, largest = -(probs * log_probs).sum(dim=1), largest_entropy(actions, probs, masks)
        return th.stack([critic_loss, actor_loss, entropy.mean(), largest.mean(), values[0].mean()]).tolist()


def why_not_compiled(policy: TwinPolicy) -> str | None:
    """What `CompiledSAC` lacks for this policy, or None if it covers it."""
    if isinstance(policy, TabularPolicy):
        return "the policy is a TabularPolicy"
    if isinstance(policy.actions, CategoricalActions) and len(policy.actions.sizes) > 1:
        return "the action has several dimensions"
    return eligibility.why_not_compiled(policy, policy.twin)
