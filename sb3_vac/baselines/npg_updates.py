"""NPG's critic step and policy step, under autograd."""

from typing import Any

import numpy as np
import torch as th

from sb3_vac.baselines.losses import natural_step_loss
from sb3_vac.baselines.tabular_steps import first_visits, table_actor_loss, visit_factors
from sb3_vac.objective import bellman_residual, soft_value
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.actions import CategoricalActions
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.autograd import step_if_finite
from sb3_vac.updates.minibatch import to_tensor


class NPGUpdater:
    """See `NPG` for the arguments, which are in the rewards' units."""

    def __init__(
        self,
        policy: VACPolicy,
        ent_coef: float,
        gamma: float,
        bootstrap_grad_weight: float,
        tolerance: float | None,
    ) -> None:
        assert isinstance(policy.actions, CategoricalActions)
        self._policy, self._actions, self._device = policy, policy.actions, policy.device
        self._unit, self._gamma, self._phi = policy.value_unit, gamma, bootstrap_grad_weight
        self._ent_coef, self._tolerance = ent_coef / self._unit, tolerance

    def update(self, batch: Batch, stats: np.ndarray) -> bool:
        """A critic step, and a policy step if the critic has settled; returns whether it had.

        :param stats: gains half the mean squared residual, the entropy and the mean Q
        """
        policy, masks, obs = self._policy, self._tensor(batch.masks), self._tensor(batch.observations)
        features = policy.critic_features(obs)
        q = policy.critic(features)
        before = q.detach()
        if isinstance(policy, TabularPolicy):
            before = policy.critic.table.detach().clone()
        stats += self._critic_step(batch, features, q)

        if isinstance(policy, TabularPolicy):
            after = policy.critic.table.detach()
        else:
            with th.no_grad():
                features = policy.critic_features(obs)
                after = policy.critic(features)
        if self._tolerance is not None:
            moved = (after - before).square().sum(dim=1).mean().item() * self._unit**2
            if moved >= self._tolerance:
                return False

        if not isinstance(policy, TabularPolicy):
            logits = policy.actor(policy.actor_features(obs, features))
            loss = natural_step_loss(self._actions, logits, after, self._ent_coef, masks) / len(logits)
        else:
            if masks is None:
                states = th.arange(len(after), device=self._device)
            else:  # only the batch tells which actions are valid
                rows = first_visits(features)
                states, masks = features[rows], masks[rows]
            unit = policy.reward_scale if policy.per_visit else 1 - self._gamma
            loss = table_actor_loss(policy, states, after[states], masks, self._ent_coef, unit)
        step_if_finite((loss, [policy.actor.optimizer]))
        return True

    def _tensor(self, array: Any) -> Any:
        return to_tensor(array, self._device)

    def _look_ahead(self, observations: Any, masks: np.ndarray | None) -> tuple[th.Tensor, ...]:
        """The soft values, features and log π of next states."""
        policy, obs = self._policy, self._tensor(observations)
        features = policy.critic_features(obs)
        with th.no_grad():
            logits = policy.actor(policy.actor_features(obs, features))
            log_probs = self._actions.log_probs(logits, self._tensor(masks))
        return soft_value(policy.critic(features), log_probs, self._ent_coef), features, log_probs

    def _critic_step(self, batch: Batch, features: th.Tensor, q: th.Tensor) -> list[float]:
        """Descend the squared Bellman residual: the gradient is L (∇Q(s, a) − φ γ ∇U(s''))."""
        policy, columns = self._policy, self._tensor(self._actions.columns(batch.actions))
        values = q.gather(1, columns).sum(dim=1)
        with th.set_grad_enabled(self._phi > 0):
            ahead = second = self._look_ahead(batch.next_observations, batch.next_masks)
            if self._phi > 0 and batch.second_observations is not None:
                second = self._look_ahead(batch.second_observations, batch.second_masks)
        second_values, second_features, log_probs = second
        rewards, reach = self._tensor(batch.rewards), self._phi * self._tensor(batch.second_discounts)
        residuals = bellman_residual(values, rewards / self._unit, self._tensor(batch.discounts), ahead[0])
        loss = (residuals * (values - reach * second_values)).mean()
        probs, factors = log_probs.exp(), []
        if isinstance(policy, TabularPolicy) and policy.per_visit:
            bootstrap = second_features, reach[:, None] * probs
            factors = [visit_factors(policy.critic.table, features, columns, bootstrap)]
        step_if_finite((loss, [policy.critic.optimizer]), factors=factors)
        return (
            th.stack([residuals.square() / 2, -(probs * log_probs).sum(dim=1), values]).mean(dim=1).tolist()
        )
