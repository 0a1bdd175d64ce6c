"""Soft Actor-Critic for discrete actions."""

import math
import warnings
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.utils import update_learning_rate

from sb3_vac.baselines import sac_policies
from sb3_vac.baselines.base import Baseline
from sb3_vac.baselines.sac_kernel import CompiledSAC, Settings
from sb3_vac.baselines.sac_policies import TwinPolicy
from sb3_vac.baselines.sac_updates import AutogradSAC, why_not_compiled
from sb3_vac.inputs.checks import check_choice, check_integer, check_number, scheduled
from sb3_vac.inputs.spaces import Categories

SelfDiscreteSAC = TypeVar("SelfDiscreteSAC", bound="DiscreteSAC")

# Target entropies, as shares of log|A|: "auto", and where the warning begins.
_AUTO_SHARE, _RISKY_SHARE = 0.3, 0.9
_INITIAL_ENT_COEF = 0.1


class DiscreteSAC(Baseline):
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
        name: getattr(sac_policies, name) for name in Baseline.policy_aliases
    }
    policy: TwinPolicy
    _defaults: ClassVar[dict[str, dict[str, Any]]] = {
        "network": {
            "learning_rate": 1e-3,
            "batch_size": 128,
            "tau": 0.02,
            "train_freq": 8,
            "gradient_steps": 4,
            "n_steps": 3,
            "exploration_eps": 0.0,
        },
        "table": {
            "learning_rate": 0.5,
            "batch_size": 256,
            "tau": 1.0,
            "train_freq": 64,
            "gradient_steps": 4,
            "n_steps": 1,
            "exploration_eps": 0.2,
        },
    }

    def __init__(
        self,
        policy: str | type[TwinPolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule | None = None,
        buffer_size: int = 1_000_000,
        learning_starts: int = 100,
        batch_size: int | None = None,
        tau: float | None = None,
        gamma: float = 0.99,
        train_freq: int | tuple[int, str] | None = None,
        gradient_steps: int | None = None,
        *,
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
            replay_buffer_class=replay_buffer_class,
            replay_buffer_kwargs=replay_buffer_kwargs,
            optimize_memory_usage=optimize_memory_usage,
            n_steps=n_steps,
            actor_learning_rate=actor_learning_rate,
            behavior=behavior,
            exploration_eps=exploration_eps,  # type: ignore[arg-type]
            exploration_repeat=exploration_repeat,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
        )
        self.ent_coef = ent_coef
        self.target_update_interval = target_update_interval
        self.target_entropy = target_entropy
        self.ent_coef_learning_rate = ent_coef_learning_rate
        self.backend = backend
        if _init_setup_model:
            self._setup_model()

    # ---- set-up

    def _check_settings(self) -> None:
        if not issubclass(self.policy_class, TwinPolicy):
            raise ValueError(
                f"DiscreteSAC needs a policy with twin critics. Name one of {list(self.policy_aliases)}, "
                "or subclass one from DiscreteSAC.policy_aliases."
            )
        super()._check_settings()
        check_choice("backend", self.backend, ("auto", "compiled", "autograd"))
        check_number("tau", self.tau, maximum=1)
        check_number("tau", self.tau, positive=True)
        self.target_update_interval = check_integer("target_update_interval", self.target_update_interval, 1)
        if self.ent_coef_learning_rate is not None:
            check_number("ent_coef_learning_rate", self.ent_coef_learning_rate, positive=True)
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
        largest = float(np.log(Categories(self.action_space).sizes).sum())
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
                stacklevel=6,
            )
        return target / largest

    def _setup_model(self) -> None:
        super()._setup_model()
        self.policy.log_ent_coef.fill_(math.log(self._initial_ent_coef() or _INITIAL_ENT_COEF))
        self._updater: AutogradSAC | CompiledSAC | None = None
        self._compiles()

    def _compiles(self) -> bool:
        if self.backend == "autograd":
            return False
        reason = why_not_compiled(self.policy)
        if reason is not None and self.backend == "compiled":
            raise ValueError(f"backend='compiled' does not cover this model: {reason}. Use backend='auto'.")
        return reason is None

    def _get_updater(self) -> AutogradSAC | CompiledSAC:
        if self._updater is None:
            self._updater = (CompiledSAC if self._compiles() else AutogradSAC)(self.policy)  # type: ignore[arg-type]
        return self._updater

    def _setup_learn(self, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        self._updater = None  # the policy may have changed since the last run
        return super()._setup_learn(*args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_updater", "_entropy_share"]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_updater": None}  # a copy's arrays would no longer share torch's memory

    # ---- training

    def _settings(self) -> Settings:
        policy = self.policy
        factor, rate = policy.reward_scale, self.ent_coef_learning_rate or 0.01
        if not isinstance(self.ent_coef, str):  # cancel the learned part, which then stands still
            fixed = self._fixed_ent_coef(self._current_progress_remaining)
            factor, rate = fixed / math.exp(policy.log_ent_coef.item()), 0.0
        return Settings(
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
        self._update_learning_rates()
        update_learning_rate(policy.twin.optimizer, policy.critic.optimizer.param_groups[0]["lr"])
        for batches in self._sample_batches(gradient_steps, batch_size):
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

    def learn(
        self: SelfDiscreteSAC,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 4,
        tb_log_name: str = "DiscreteSAC",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> SelfDiscreteSAC:
        return super().learn(
            total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
        )
