"""Soft Actor-Critic for discrete actions."""

import math
import warnings
from collections.abc import Collection
from typing import Any, ClassVar

import numpy as np
import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import polyak_update

from sb3_vac.baselines import sac_policies
from sb3_vac.baselines.losses import first_visits, largest_entropy, smaller_q, table_actor_loss, visit_factors
from sb3_vac.baselines.sac_kernel import CompiledSAC, SacCoefficients, step_temperature
from sb3_vac.baselines.sac_policies import TwinPolicy
from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.common.online import OnlineAlgorithm
from sb3_vac.inputs.checks import check_choice, check_integer, check_number, scheduled
from sb3_vac.inputs.spaces import Categories
from sb3_vac.objective import soft_value
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.actions import CategoricalActions
from sb3_vac.replay.batch import Batch
from sb3_vac.settings.declared import BACKENDS, setting
from sb3_vac.updates.autograd import step_if_finite
from sb3_vac.updates.compiled import eligibility
from sb3_vac.updates.minibatch import to_tensor

# Target entropies, as shares of log|A|: "auto", and where the warning begins.
_AUTO_SHARE, _RISKY_SHARE = 0.3, 0.9
_INITIAL_ENT_COEF = 0.1


class AutogradSAC:
    def __init__(self, policy: TwinPolicy) -> None:
        assert isinstance(policy.actions, CategoricalActions)
        self._policy, self._actions = policy, policy.actions

    def update(self, batches: Batch, batch_size: int, c: SacCoefficients, stats: np.ndarray) -> None:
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
                    for online, copy in zip(source.buffers(), target.buffers(), strict=True):
                        copy.copy_(online)  # such as BatchNorm's statistics

    def _tensor(self, array: Any) -> th.Tensor:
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


class DiscreteSAC(OnlineAlgorithm):
    """Soft Actor-Critic with exact sums over discrete actions: twin critics, targets, a learned temperature.

    The arguments not listed are those of SB3's `SAC`, or of `VAC`. One left at None takes the default for
    the kind of policy.

    :param ent_coef: the temperature. "auto" learns it, and "auto_0.5" does so from 0.5 reward scales;
        a positive number or a schedule fixes it.
    :param target_entropy: what a learned temperature aims for, in nats, between 0 and log|A|; "auto" is
        0.3 log|A|. A state with masked actions aims for the same share of its own largest entropy.
    :param ent_coef_learning_rate: the step size of the log of a learned temperature
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        name: getattr(sac_policies, name) for name in ActorCriticAlgorithm.policy_aliases
    }
    policy: TwinPolicy
    _algorithm = "DiscreteSAC"

    tau: float = setting(check_number, positive=True, maximum=1)
    ent_coef: float | Schedule | str = setting()
    target_update_interval: int = setting(check_integer, minimum=1)
    target_entropy: float | str = setting()
    ent_coef_learning_rate: float | None = setting(check_number, positive=True, optional=True)
    backend: str = setting(check_choice, choices=BACKENDS)

    def __init__(
        self,
        policy: str | type[TwinPolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule | None = None,
        buffer_size: int = 1_000_000,
        learning_starts: int | None = None,
        batch_size: int | None = None,
        tau: float | None = None,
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
        target_update_interval: int = 1,
        target_entropy: float | str = "auto",
        ent_coef_learning_rate: float | None = None,
        actor_learning_rate: float | Schedule | None = None,
        behavior: str = "policy",
        exploration_eps: float | Schedule | None = None,
        exploration_repeat: int = 1,
        backend: str = "auto",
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
            tau=tau,
            gamma=gamma,
            train_freq=train_freq,
            gradient_steps=gradient_steps,
            replay_ratio=replay_ratio,
            replay_buffer_class=replay_buffer_class,
            replay_buffer_kwargs=replay_buffer_kwargs,
            optimize_memory_usage=optimize_memory_usage,
            n_steps=n_steps,
            ent_coef=ent_coef,
            target_update_interval=target_update_interval,
            target_entropy=target_entropy,
            ent_coef_learning_rate=ent_coef_learning_rate,
            actor_learning_rate=actor_learning_rate,
            behavior=behavior,
            exploration_eps=exploration_eps,
            exploration_repeat=exploration_repeat,
            backend=backend,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=_init_setup_model,
        )

    # ---- set-up

    def _check_settings(self) -> None:
        if not issubclass(self.policy_class, TwinPolicy):
            raise ValueError(
                f"DiscreteSAC needs a policy with twin critics. Name one of {list(self.policy_aliases)}, "
                "or subclass one from DiscreteSAC.policy_aliases."
            )
        super()._check_settings()
        if self._initial_ent_coef() is None:
            self._fixed_ent_coef(1.0)
            if self.target_entropy != "auto" or self.ent_coef_learning_rate is not None:
                raise ValueError(
                    "target_entropy and ent_coef_learning_rate steer a learned temperature. Leave them out, "
                    "or pass ent_coef='auto'."
                )
        self._entropy_share = self._check_target_entropy()

    def _initial_ent_coef(self) -> float | None:
        """Where a learned temperature starts; None if it is fixed."""
        if not isinstance(self.ent_coef, str):
            return None
        if self.ent_coef == "auto":
            return _INITIAL_ENT_COEF
        try:
            initial = float(self.ent_coef[5:]) if self.ent_coef.startswith("auto_") else math.nan
        except ValueError:
            return None
        return initial if 0 < initial < math.inf else None

    def _fixed_ent_coef(self, progress: float) -> float:
        also = ", a schedule, 'auto', or 'auto_' and a positive number"
        return scheduled("ent_coef", self.ent_coef, progress, positive=True, also=also)

    def _check_target_entropy(self) -> float:
        """The target as a share of the largest entropy."""
        if self.target_entropy == "auto":
            return _AUTO_SHARE
        largest = float(np.log(Categories(self.flat_action_space).sizes).sum())
        also = f" below log|A| = {largest:.4g}, or 'auto'"
        target = check_number("target_entropy", self.target_entropy, positive=True, also=also)
        if target >= largest * (1 - 1e-6):
            raise ValueError(
                f"target_entropy={target:.4g} cannot be reached: only a uniformly random policy has an "
                f"entropy of log|A| = {largest:.4g}, and none has more. Pass a smaller one, or 'auto'."
            )
        if target > _RISKY_SHARE * largest:
            warnings.warn(
                f"target_entropy={target:.4g} is close to log|A| = {largest:.4g}. The temperature will grow "
                f"until the policy is nearly random. 'auto' is {_AUTO_SHARE * largest:.4g}.",
                stacklevel=8,
            )
        return target / largest

    def _setup_model(self) -> None:
        super()._setup_model()
        self.policy.log_ent_coef.fill_(math.log(self._initial_ent_coef() or _INITIAL_ENT_COEF))

    def _apply_settings(self, changed: Collection[str]) -> None:
        super()._apply_settings(changed)
        if "ent_coef" in changed and (initial := self._initial_ent_coef()) is not None:
            self.policy.log_ent_coef.fill_(math.log(initial))

    def _why_not_compiled(self) -> str | None:
        return why_not_compiled(self.policy)

    def _make_updater(self, compiled: bool) -> AutogradSAC | CompiledSAC:
        return (CompiledSAC if compiled else AutogradSAC)(self.policy)  # type: ignore[arg-type]

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_entropy_share"]

    # ---- training

    def _settings(self) -> SacCoefficients:
        policy = self.policy
        factor, rate = policy.reward_scale, self.ent_coef_learning_rate or 0.01
        if not isinstance(self.ent_coef, str):  # cancel the learned part, which then stands still
            fixed = self._fixed_ent_coef(self._current_progress_remaining)
            factor, rate = fixed / math.exp(policy.log_ent_coef.item()), 0.0
        return SacCoefficients(
            reward_factor=1 / policy.value_unit,
            ent_coef_factor=factor / policy.value_unit,
            ent_coef_rate=float(rate),
            entropy_share=self._entropy_share,
            tau=float(self.tau),
            target_update_interval=self.target_update_interval,
            updates_done=self._n_updates,
        )

    def train(self, gradient_steps: int, batch_size: int = 128) -> None:
        """Take `gradient_steps` steps on minibatches from the replay buffer."""
        if gradient_steps < 1:
            return
        policy, updater, stats = self.policy, self._get_updater(), np.zeros(5)
        self._prepare_training()
        for batches in self._sample_batches(gradient_steps, batch_size):
            policy.track_rewards(batches.reward_size, len(batches.rewards))
            settings = self._settings()
            updater.update(batches, batch_size, settings, stats)
            self._n_updates += len(batches.rewards) // batch_size

        critic_loss, actor_loss, entropy, largest, value = (stats / gradient_steps).tolist()
        unit = policy.value_unit
        self._record(
            critic_loss=critic_loss * unit**2,
            actor_loss=actor_loss * unit,
            entropy=entropy,
            mean_q=value * unit,
            ent_coef=settings.ent_coef_factor * math.exp(policy.log_ent_coef.item()) * unit,
        )
        if settings.ent_coef_rate:
            self.logger.record("train/target_entropy", settings.entropy_share * largest)
