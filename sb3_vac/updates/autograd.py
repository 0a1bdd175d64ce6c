"""Gradient steps on `sb3_vac.objective` under autograd. Covers every policy and option."""

import math
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch as th

from sb3_vac import objective
from sb3_vac.inputs.spaces import Observations, map_observations
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.distributions import CategoricalActions, GaussianActions
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.residual_kernel import Coefficients

NOT_FINITE = (
    "The loss or its gradient is NaN or infinite, so training stopped before this update touched the "
    "weights. Lower the learning rate or beta, or scale down very large observations and rewards."
)


# With Box actions and conservatism=1, a squared distance of 1 from the logged action costs this many reward
# scales. It has to outweigh the critic's errors, which are as large as returns and not as single rewards.
_PULL_TO_DATA = 500.0


class Losses(NamedTuple):
    critic: th.Tensor
    actor: th.Tensor
    values: th.Tensor
    residuals: th.Tensor
    entropy: th.Tensor
    visits: tuple[th.Tensor, th.Tensor] | None = None  # of the critic's and the actor's table entries


def to_tensor(array: Any, device: th.device) -> Any:
    """An array, a dict of arrays or None as tensors."""
    return None if array is None else map_observations(lambda part: th.as_tensor(part, device=device), array)


def actor_outputs(policy: VACPolicy, observations: Observations) -> np.ndarray:
    with th.no_grad():
        return policy.actor(policy.actor_features(to_tensor(observations, policy.device))).cpu().numpy()


def step_if_finite(
    *losses: tuple[th.Tensor, th.optim.Optimizer], factors: Any = None, disjoint: bool = False
) -> None:
    """Step each optimizer on its own loss, all from the old parameters, unless a gradient is not finite.

    :param factors: for each optimizer, what to multiply its gradients by
    :param disjoint: no loss reaches another's parameters, so one backward pass serves all
    """
    owned = [
        [weight for group in optimizer.param_groups for weight in group["params"]] for _, optimizer in losses
    ]
    for weight in chain(*owned):
        weight.grad = None
    trained = [[weight for weight in own if weight.requires_grad] for own in owned]
    total = th.stack([loss for loss, _ in losses]).sum()
    if not disjoint:
        for (loss, _), parameters in zip(losses, trained, strict=True):
            if parameters:
                loss.backward(inputs=parameters, retain_graph=True)
    elif total.requires_grad:
        total.backward()
    grads = [[parameter.grad for parameter in own if parameter.grad is not None] for own in trained]
    for own, factor in zip(grads, factors or (), strict=False):
        for grad in own:
            grad.mul_(factor)
    flat = th.cat([total.detach()[None], *(grad.flatten() for grad in chain(*grads))])
    if not math.isfinite(flat[0].item() + flat[1:].dot(flat[1:]).item()):
        raise ValueError(NOT_FINITE)
    for _, optimizer in losses:
        optimizer.step()


class AutogradUpdater:
    """Rows of a forward pass: the B states s, then s'', then s' if it differs.

    :param v_baseline: see `objective.v_residual`
    :param conservatism: weight of `objective.data_penalty`
    """

    def __init__(self, policy: VACPolicy, v_baseline: bool, conservatism: float) -> None:
        self.policy = policy
        self.v_baseline = v_baseline
        self.conservatism = conservatism

    def actor_outputs(self, observations: Observations) -> np.ndarray:
        return actor_outputs(self.policy, observations)

    def update(self, batches: Batch, batch_size: int, c: Coefficients, stats: np.ndarray) -> None:
        """Take one step for each minibatch, and add its statistics to `stats`."""
        policy = self.policy
        self._device = policy.device
        policy.set_training_mode(True)
        if policy.formulation == "v":
            compute = self._v_losses
        else:
            compute = self._gaussian_losses if isinstance(policy.actions, GaussianActions) else self._q_losses
        for batch in batches.split(batch_size):
            losses = compute(batch, c)
            factors = None
            if losses.visits is not None:
                scales = (batch_size / c.beta, batch_size if c.natural else batch_size / c.beta)
                factors = [
                    scale / visits.clamp_min(1) for scale, visits in zip(scales, losses.visits, strict=True)
                ]
            step_if_finite(
                (losses.critic, policy.critic.optimizer),
                (losses.actor, policy.actor.optimizer),
                factors=factors,
                disjoint=compute == self._q_losses,
            )
            values, residuals = losses.values.detach(), losses.residuals
            entropy = losses.entropy.detach().sum() / max(len(losses.entropy), 1)
            total = objective.objective(values, residuals, c.beta)
            means = (total, residuals.mean(), (residuals < 0).float().mean(), entropy, values.mean())
            stats += th.stack(means).tolist()

    def _tensor(self, array: Any) -> Any:
        return to_tensor(array, self._device)

    def _stack(self, own: Any, second: Any, following: Any, batch: Batch) -> Any:
        parts = (own, following) if batch.second_observations is None else (own, second, following)
        return (
            None
            if own is None
            else self._tensor(map_observations(lambda *rows: np.concatenate(rows), *parts))
        )

    def _features(self, batch: Batch, actor_rows: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """The critic's features of all rows, and the actor's of some."""
        obs = self._stack(batch.observations, batch.second_observations, batch.next_observations, batch)
        features = self.policy.critic_features(obs)
        some = map_observations(lambda part: part.index_select(0, actor_rows), obs)
        return features, self.policy.actor_features(some, features.detach().index_select(0, actor_rows))

    def _actor_rows(self, batch: Batch) -> tuple[th.Tensor, th.Tensor]:
        """The actor's rows (s'', the start states, s' if it differs) and the start states among them."""
        size = len(batch.rewards)
        starts = np.flatnonzero(batch.starts)
        following = np.arange(2 * size, 2 * size if batch.second_observations is None else 3 * size)
        return self._tensor(np.concatenate([np.arange(size, 2 * size), starts, following])), self._tensor(
            starts
        )

    def _residual_terms(
        self, batch: Batch, values: th.Tensor, soft_values: th.Tensor, starts: th.Tensor, c: Coefficients
    ) -> tuple[th.Tensor, th.Tensor, th.Tensor, th.Tensor]:
        """The critic's loss, the residuals, and the weights and the live ones of the actor's trained rows."""
        size = len(values)
        following = slice(0, size) if batch.second_observations is None else slice(-size, None)
        rewards, second_discounts = self._tensor(batch.rewards), self._tensor(batch.second_discounts)
        residuals = objective.bellman_residual(
            values, rewards * c.reward_factor, self._tensor(batch.discounts), soft_values[following]
        )
        loss = objective.critic_loss(
            values, soft_values[:size], second_discounts, residuals, c.beta, c.bootstrap_grad_weight
        )
        shaped = objective.shape_residuals(
            residuals, self._tensor(batch.groups), objective.RESIDUAL_MODES[c.mode]
        )
        live = self._tensor(np.flatnonzero(np.append(batch.second_discounts, np.ones(len(starts)))))
        return loss, residuals, th.cat([shaped * second_discounts, shaped[starts]]), live

    def _q_losses(self, batch: Batch, c: Coefficients) -> Losses:
        policy, size, actions = self.policy, len(batch.rewards), self.policy.actions
        assert isinstance(actions, CategoricalActions)
        rows, starts = self._actor_rows(batch)
        features, actor_features = self._features(batch, rows)
        all_masks = self._stack(batch.masks, batch.second_masks, batch.next_masks, batch)
        masks = None if all_masks is None else all_masks[rows]
        columns = self._tensor(actions.columns(batch.actions))

        q = policy.critic(features)
        actor_q, log_probs = q.index_select(0, rows), actions.log_probs(policy.actor(actor_features), masks)
        values = q[:size].gather(1, columns).sum(dim=1)
        soft_values = objective.soft_value(actor_q, log_probs.detach(), c.ent_coef)
        critic_loss, residuals, weights, live = self._residual_terms(batch, values, soft_values, starts, c)
        trained = len(weights)
        if c.natural:
            targets = actions.boltzmann(actor_q.detach(), c.ent_coef, masks)
            actor_loss = objective.natural_actor_loss(log_probs[:trained], targets[:trained], weights)
        else:
            actor_values = objective.soft_value(actor_q.detach(), log_probs, c.ent_coef)
            actor_loss = objective.gradient_actor_loss(actor_values[:trained], weights, c.beta, size)
        if self.conservatism:
            unit = policy.reward_scale * c.reward_factor
            log_shares = actions.log_probs(q[:size] / unit, None if all_masks is None else all_masks[:size])
            penalty = objective.data_penalty(log_shares.gather(1, columns).sum(dim=1))
            critic_loss = critic_loss + self.conservatism * c.beta * unit**2 * penalty

        probs, visits = log_probs.detach().exp(), None
        if getattr(policy, "per_visit", False):
            reach = c.bootstrap_grad_weight * self._tensor(batch.second_discounts)[:, None] * probs[:size]
            # Each dimension's entry moves the same sum Q(s, a), so they share the step.
            touched = columns.shape[1] * th.cat([th.zeros_like(reach).scatter(1, columns, 1.0), reach])
            visits = (
                _count(policy.critic.table, features[: 2 * size], touched),
                _count(policy.actor.table, actor_features[:trained]),
            )
        entropy = -(probs * log_probs.detach())[live].sum(dim=1)
        return Losses(critic_loss, actor_loss, values, residuals, entropy, visits)

    def _gaussian_losses(self, batch: Batch, c: Coefficients) -> Losses:
        policy, size, actions = self.policy, len(batch.rewards), self.policy.actions
        assert isinstance(actions, GaussianActions)
        rows, starts = self._actor_rows(batch)
        features, actor_features = self._features(batch, rows)
        noise = np.random.standard_normal((len(rows), actions.dimensions)).astype(np.float32)
        sampled, log_probs = actions.sample(policy.actor(actor_features), self._tensor(noise))
        taken = self._tensor(batch.actions).float()

        q = policy.critic(th.cat([features[:size], features[rows]]), th.cat([taken, sampled]))[:, 0]
        values, soft_values = q[:size], q[size:] - c.ent_coef * log_probs
        critic_loss, residuals, weights, live = self._residual_terms(batch, values, soft_values, starts, c)
        actor_loss = objective.gradient_actor_loss(soft_values[: len(weights)], weights, c.beta, size)
        if self.conservatism:
            own = policy.actor_features(self._tensor(batch.observations), features[:size])
            distances = (actions.choose(policy.actor(own), deterministic=False) - taken).square().sum(dim=1)
            pull = _PULL_TO_DATA * c.beta * weights.abs().sum() / size * policy.reward_scale * c.reward_factor
            actor_loss = actor_loss + self.conservatism * pull * objective.data_penalty(-distances)
        return Losses(critic_loss, actor_loss, values, residuals, -log_probs[live])

    def _v_losses(self, batch: Batch, c: Coefficients) -> Losses:
        policy, size, actions = self.policy, len(batch.rewards), self.policy.actions
        assert isinstance(actions, CategoricalActions)
        assert batch.second_actions is not None
        features, actor_features = self._features(batch, th.arange(size, device=self._device))
        v = policy.critic(features)[:, 0]
        values, second_values, next_values = v[:size], v[size : 2 * size], v[-size:]
        log_probs = actions.log_probs(policy.actor(actor_features), self._tensor(batch.masks))

        def residual(
            taken: Any, probs: Any, rewards: Any, discounts: Any, ahead: th.Tensor
        ) -> tuple[Any, Any]:
            log_prob = log_probs.gather(1, self._tensor(actions.columns(taken))).sum(dim=1)
            ratios = log_prob.exp() / self._tensor(probs)
            targets = self._tensor(rewards) * c.reward_factor + self._tensor(discounts) * ahead
            return objective.v_residual(
                values, ratios, targets, log_probs, c.ent_coef, self.v_baseline
            ), ratios

        first, ratios = residual(
            batch.actions, batch.behavior_probs, batch.rewards, batch.discounts, next_values
        )
        # The same numbers, with their gradient scaled by φ.
        damped = th.lerp(second_values.detach(), second_values, c.bootstrap_grad_weight)
        second, second_ratios = residual(
            batch.second_actions,
            batch.second_behavior_probs,
            batch.second_rewards,
            batch.second_discounts,
            damped,
        )
        residuals = first.detach()
        shaped = objective.shape_residuals(
            residuals, self._tensor(batch.groups), objective.RESIDUAL_MODES[c.mode]
        )
        critic_loss, actor_loss = objective.v_losses(values, residuals, shaped, second, c.beta)
        visits = None
        if getattr(policy, "per_visit", False):
            gain = (ratios * second_ratios).detach().clamp_min(1)[:, None]
            touched = th.cat([gain, c.bootstrap_grad_weight * gain])
            visits = (
                _count(policy.critic.table, features[: 2 * size], touched),
                _count(policy.actor.table, actor_features),
            )
        entropy = -(log_probs.exp() * log_probs).sum(dim=1)
        return Losses(critic_loss, actor_loss, values, residuals, entropy, visits)


def _count(table: Any, rows: th.Tensor, amounts: th.Tensor | None = None) -> th.Tensor:
    if amounts is None:
        amounts = table.new_ones(len(rows), table.shape[1])
    return th.zeros_like(table).index_add_(0, rows, amounts)
