"""Natural policy gradient, the baseline of Zhu and Ying's section 4."""

from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import GymEnv, Schedule

from sb3_vac.baselines.npg_updates import NPGUpdater
from sb3_vac.common.backend import follow_assigned_weights
from sb3_vac.common.online import OnlineAlgorithm
from sb3_vac.inputs.checks import check_number, scheduled
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.settings.declared import OR_AUTO, check_schedule_or_auto
from sb3_vac.settings.resolving import setting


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
