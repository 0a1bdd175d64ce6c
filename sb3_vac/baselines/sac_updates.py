"""Discrete SAC's gradient steps: under autograd for every policy, and compiled for the common one."""

import math
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.utils import polyak_update

from sb3_vac.baselines import sac_policies
from sb3_vac.baselines.losses import largest_entropy, smaller_q
from sb3_vac.baselines.sac_kernel import Networks, Settings, step_temperature, update_sac
from sb3_vac.baselines.sac_policies import TwinPolicy
from sb3_vac.baselines.tables import first_visits, table_actor_loss, visit_factors
from sb3_vac.inputs.spaces import Observations
from sb3_vac.kernels.mlp import evaluate
from sb3_vac.objective import soft_value
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.distributions import CategoricalActions
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.autograd import NOT_FINITE, actor_outputs, step_if_finite, to_tensor
from sb3_vac.updates.coverage import _head_obstacle
from sb3_vac.updates.flat import FlatNetwork


class AutogradSAC:
    def __init__(self, policy: TwinPolicy) -> None:
        assert isinstance(policy.actions, CategoricalActions)
        self._policy, self._actions = policy, policy.actions

    def actor_outputs(self, observations: Observations) -> np.ndarray:
        return actor_outputs(self._policy, observations)

    def update(self, batches: Batch, batch_size: int, c: Settings, stats: np.ndarray) -> None:
        """Take one step for each minibatch, and add its statistics to `stats`, as `update_sac` does."""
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
        factors = None
        if isinstance(policy, TabularPolicy) and policy.per_visit:
            rows = first_visits(features)
            own_masks = None if masks is None else masks[rows]
            descended = table_actor_loss(policy, features[rows], q[rows], own_masks, alpha, alpha)
            factors = [*2 * [visit_factors(policy.critic.table, features, columns)], 1.0]
        step_if_finite(
            (critic_loss, policy.critic.optimizer),
            (critic_loss, policy.twin.optimizer),
            (descended, policy.actor.optimizer),
            factors=factors,
        )
        entropy, largest = -(probs * log_probs).sum(dim=1), largest_entropy(actions, probs, masks)
        return th.stack([critic_loss, actor_loss, entropy.mean(), largest.mean(), values[0].mean()]).tolist()


class CompiledSAC:
    """The same steps, taken by a kernel on the same weights."""

    def __init__(self, policy: sac_policies.MlpPolicy) -> None:
        assert isinstance(policy.actions, CategoricalActions)
        self._policy, self._actions = policy, policy.actions
        heads: tuple[Any, ...] = (
            policy.actor,
            policy.critic,
            policy.twin,
            policy.critic_target,
            policy.twin_target,
        )
        self._networks = [FlatNetwork(head) for head in heads]
        self._encode = policy.encode

    def actor_outputs(self, observations: Observations) -> np.ndarray:
        inputs = self._encode(observations)
        return evaluate(self._networks[0].view(len(inputs)), inputs)

    def update(self, batches: Batch, batch_size: int, c: Settings, stats: np.ndarray) -> None:
        views: list[Any] = [network.trainable_view(batch_size) for network in self._networks[:3]]
        views += [network.view(batch_size) for network in self._networks[3:]]
        no_masks = np.empty((len(batches.rewards), 0), bool)
        if not update_sac(
            Networks(*views, log_ent_coef=self._policy.log_ent_coef.numpy()),  # type: ignore[misc]
            self._encode(batches.observations),
            self._encode(batches.next_observations),
            self._actions.columns(batches.actions),
            batches.rewards,
            batches.discounts,
            no_masks if batches.masks is None else batches.masks,
            no_masks if batches.next_masks is None else batches.next_masks,
            batch_size,
            c,
            stats,
        ):
            raise ValueError(NOT_FINITE)


def why_not_compiled(policy: TwinPolicy) -> str | None:
    """What `CompiledSAC` lacks for this policy, or None if it covers it."""
    if type(policy) not in (sac_policies.MlpPolicy, sac_policies.MultiInputPolicy):
        return f"the policy is a {type(policy).__name__}"
    if isinstance(policy.actions, CategoricalActions) and len(policy.actions.sizes) > 1:
        return "the action has several dimensions"
    if policy.critic.lookup is not None:
        return "the observations are wide one-hot rows"
    for head in (policy.actor, policy.critic, policy.twin):
        for parameter in head.parameters():
            if parameter.device.type != "cpu" or parameter.dtype != th.float32:
                return f"the weights are {parameter.dtype} on {parameter.device}"
            if not parameter.requires_grad or parameter._backward_hooks:
                return "a weight is frozen or has hooks"
        if obstacle := _head_obstacle(head, th.optim.Adam):
            return obstacle
    return None
