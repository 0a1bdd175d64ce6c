"""Natural policy gradient, the baseline of Zhu and Ying's section 4."""

from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import GymEnv, Schedule

from sb3_vac.baselines.losses import first_visits, natural_step_loss, table_actor_loss, visit_factors
from sb3_vac.common.backend import follow_assigned_weights
from sb3_vac.common.online import OnlineAlgorithm
from sb3_vac.inputs.checks import check_number, scheduled
from sb3_vac.inputs.spaces import Observations
from sb3_vac.objective import bellman_residual, soft_value
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.actions import CategoricalActions
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.settings.declared import OR_AUTO, check_schedule_or_auto, setting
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

    def _tensor(self, array: Any) -> th.Tensor:
        return to_tensor(array, self._device)

    def _look_ahead(self, observations: Observations, masks: np.ndarray | None) -> tuple[th.Tensor, ...]:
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
            following = second = self._look_ahead(batch.next_observations, batch.next_masks)
            if self._phi > 0 and batch.second_observations is not None:
                second = self._look_ahead(batch.second_observations, batch.second_masks)
        second_values, second_features, log_probs = second
        rewards, reach = self._tensor(batch.rewards), self._phi * self._tensor(batch.second_discounts)
        residuals = bellman_residual(
            values, rewards / self._unit, self._tensor(batch.discounts), following[0]
        )
        loss = (residuals * (values - reach * second_values)).mean()
        probs, factors = log_probs.exp(), []
        if isinstance(policy, TabularPolicy) and policy.per_visit:
            bootstrap = second_features, reach[:, None] * probs
            factors = [visit_factors(policy.critic.table, features, columns, bootstrap)]
        step_if_finite((loss, [policy.critic.optimizer]), factors=factors)
        return (
            th.stack([residuals.square() / 2, -(probs * log_probs).sum(dim=1), values]).mean(dim=1).tolist()
        )


class NPG(OnlineAlgorithm):
    """Natural policy gradient: π ← π^(1 − ηλ) · exp(η Q), with Q fitted to the Bellman residual.

    The arguments not listed are those of `VAC`. One left at None takes the default for the kind of policy.

    :param ent_coef: entropy weight λ: a number, a schedule or "auto"
    :param critic_tolerance: the actor waits for a critic step whose squared change of Q, summed over the
        actions and averaged over the states, is below this. With None it follows every critic step.
    """

    _algorithm = "NPG"
    _n_actor_updates = 0

    ent_coef: float | Schedule | str = setting(check_schedule_or_auto)
    critic_tolerance: float | None = setting(check_number, positive=True, also=" or None", optional=True)
    bootstrap_grad_weight: float = setting(check_number, maximum=1)

    def __init__(
        self,
        policy: str | type[VACPolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule | None = None,
        buffer_size: int = 1_000_000,
        learning_starts: int | None = None,
        batch_size: int | None = None,
        gamma: float = 0.99,
        train_freq: int | tuple[int, str] | None = None,
        gradient_steps: int | None = None,
        *,
        replay_ratio: float | None = None,
        replay_buffer_class: type[ReplayBuffer] | None = None,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        optimize_memory_usage: bool = False,
        n_steps: int | None = None,
        ent_coef: float | Schedule | str = "auto",
        critic_tolerance: float | None = None,
        second_sample: str = "auto",
        bootstrap_grad_weight: float | None = None,
        actor_learning_rate: float | Schedule | None = None,
        behavior: str = "policy",
        exploration_eps: float | Schedule | None = None,
        exploration_repeat: int = 1,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "auto",
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(
            policy,
            env,
            learning_rate=learning_rate,
            buffer_size=buffer_size,
            learning_starts=learning_starts,
            batch_size=batch_size,
            gamma=gamma,
            train_freq=train_freq,
            gradient_steps=gradient_steps,
            replay_ratio=replay_ratio,
            replay_buffer_class=replay_buffer_class,
            replay_buffer_kwargs=replay_buffer_kwargs,
            optimize_memory_usage=optimize_memory_usage,
            n_steps=n_steps,
            ent_coef=ent_coef,
            critic_tolerance=critic_tolerance,
            second_sample=second_sample,
            bootstrap_grad_weight=bootstrap_grad_weight,
            actor_learning_rate=actor_learning_rate,
            behavior=behavior,
            exploration_eps=exploration_eps,
            exploration_repeat=exploration_repeat,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=_init_setup_model,
        )

    def _check_policy(self) -> None:
        if len(self.policy.critics) > 1:
            raise ValueError("NPG has one critic. Leave n_critics out.")
        if isinstance(self.policy, TabularPolicy) and not self.policy.per_visit and self.gamma == 1:
            raise ValueError(
                "The paper's policy step divides by 1 − gamma. Lower gamma, or use per_visit=True."
            )

    def _ent_coef(self, reward_scale: float, progress: float) -> float:
        if self.ent_coef == "auto":
            return self.settings.defaults["ent_coef_factor"] * reward_scale
        return scheduled("ent_coef", self.ent_coef, progress, also=OR_AUTO)

    def train(self, gradient_steps: int, batch_size: int = 128) -> None:
        """Take `gradient_steps` critic steps, and a policy step after each that meets `critic_tolerance`."""
        if gradient_steps < 1:
            return
        self._prepare_training()
        policy, stats = self.policy, np.zeros(3)
        follow_assigned_weights(policy)
        policy.set_training_mode(True)
        for batches in self._sample_batches(gradient_steps, batch_size):
            policy.track_rewards(batches.reward_size, len(batches.rewards))
            ent_coef = self._ent_coef(policy.reward_scale, self._current_progress_remaining)
            updater = NPGUpdater(
                policy, ent_coef, self.gamma, self.bootstrap_grad_weight, self.critic_tolerance
            )
            for batch in batches.split(batch_size):
                self._n_actor_updates += updater.update(batch, stats)
                self._n_updates += 1

        critic_loss, entropy, value = (stats / gradient_steps).tolist()
        self._record(
            n_actor_updates=self._n_actor_updates,
            critic_loss=critic_loss * policy.value_unit**2,
            entropy=entropy,
            mean_q=value * policy.value_unit,
            ent_coef=ent_coef,
        )
