"""Variational Actor-Critic as a Stable-Baselines3 algorithm."""

from typing import Any, ClassVar, TypeVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.inputs.checks import check_choice, check_flag, check_number, scheduled
from sb3_vac.inputs.spaces import CATEGORICAL
from sb3_vac.objective import RESIDUAL_MODES
from sb3_vac.offline.mixin import OfflineMixin
from sb3_vac.policies import MlpPolicy, TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.settings import defaults
from sb3_vac.updates.autograd import AutogradUpdater
from sb3_vac.updates.coefficients import Coefficients
from sb3_vac.updates.compiled import NetworkUpdater
from sb3_vac.updates.coverage import why_not_compiled
from sb3_vac.updates.table_kernel import TableUpdater

SelfVAC = TypeVar("SelfVAC", bound="VAC")


class VAC(OfflineMixin, ActorCriticAlgorithm):
    """Variational Actor-Critic (Zhu and Ying, arXiv 2108.01215).

    One objective, a residual-weighted actor and no target network. The arguments not listed are those of
    SB3's off-policy algorithms. One left at None takes the default for the kind of policy and action.

    :param policy: "MlpPolicy", "CnnPolicy", "MultiInputPolicy", "TabularPolicy" or a subclass of one
    :param residual_mode: what the actor does at a state with a negative mean residual: "vanilla" follows
        the gradient, "clip" stops, "flip" reverses it
    :param beta: weight of the squared Bellman residual: a positive number, a schedule or "auto"
    :param ent_coef: entropy weight λ: a number, a schedule or "auto"
    :param second_sample: how the second next state is made: "auto", "same", "bff", "bff_matched", "revisit"
    :param bootstrap_grad_weight: share of the critic's gradient that flows through the next state; the
        paper has 1
    :param actor_update: "gradient" (the paper), "natural" (toward softmax(Q/λ)) or "auto"
    :param actor_learning_rate: None follows `learning_rate`
    :param train_start_states: also train the actor on states that only begin episodes
    :param behavior: collect with the "policy", or with "uniform" random actions as the paper does
    :param exploration_eps: share of the steps that take a random action: a number or a schedule
    :param exploration_repeat: hold each random action for 1 to this many steps
    :param formulation: "q", or "v" for the paper's appendix
    :param v_baseline: with `formulation="v"`, weight V(s) by the importance ratio too; on unless False
    :param backend: "auto" takes the compiled kernels where they apply; "autograd" or "compiled" forces one
    """

    _action_spaces: ClassVar[tuple[type[spaces.Space], ...]] = (*CATEGORICAL, spaces.Box)

    def __init__(
        self,
        policy: str | type[VACPolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule | None = None,
        buffer_size: int = 1_000_000,
        learning_starts: int = 100,
        batch_size: int | None = None,
        gamma: float = 0.99,
        train_freq: int | tuple[int, str] | None = None,
        gradient_steps: int | None = None,
        *,
        action_noise: ActionNoise | None = None,
        replay_buffer_class: type[ReplayBuffer] | None = None,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        optimize_memory_usage: bool = False,
        n_steps: int | None = None,
        residual_mode: str = "flip",
        beta: float | Schedule | str = "auto",
        ent_coef: float | Schedule | str = "auto",
        second_sample: str = "auto",
        bootstrap_grad_weight: float = 0.2,
        actor_update: str = "auto",
        actor_learning_rate: float | Schedule | None = None,
        train_start_states: bool = True,
        behavior: str = "policy",
        exploration_eps: float | Schedule | None = None,
        exploration_repeat: int | None = None,
        formulation: str = "q",
        v_baseline: bool | None = None,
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
            gamma=gamma,
            train_freq=train_freq,
            gradient_steps=gradient_steps,
            action_noise=action_noise,
            replay_buffer_class=replay_buffer_class,
            replay_buffer_kwargs=replay_buffer_kwargs,
            optimize_memory_usage=optimize_memory_usage,
            n_steps=n_steps,
            second_sample=second_sample,
            actor_learning_rate=actor_learning_rate,
            behavior=behavior,
            exploration_eps=exploration_eps,  # type: ignore[arg-type]
            exploration_repeat=exploration_repeat,  # type: ignore[arg-type]
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
        )
        self.residual_mode = residual_mode
        self.beta = beta
        self.ent_coef = ent_coef
        self.bootstrap_grad_weight = bootstrap_grad_weight
        self.actor_update = actor_update
        self.train_start_states = train_start_states
        self.formulation = formulation
        self.v_baseline = v_baseline
        self.backend = backend
        self._default_n_steps: int | None = None  # what n_steps=None became
        self._conservatism = 0.0
        if _init_setup_model:
            self._setup_model()

    @classmethod
    def paper(cls: type[SelfVAC], policy: str | type[VACPolicy], env: GymEnv | str, **kwargs: Any) -> SelfVAC:
        """The algorithm as published, with every extension off; `kwargs` override its settings.

        That is plain SGD on consecutive transitions of a uniformly random trajectory, with the paper's BFF.
        """
        policy_class = cls.policy_aliases.get(policy, object) if isinstance(policy, str) else policy
        kind = "table" if issubclass(policy_class, TabularPolicy) else "network"
        settings = defaults.PAPER | kwargs
        if "learning_rate" not in settings:
            if settings["beta"] == "auto":
                raise ValueError("The paper's step size is tied to a fixed beta. Pass a learning_rate too.")
            beta = scheduled("beta", settings["beta"], 1.0, positive=True)
            settings["learning_rate"] = defaults.PAPER_STEP[kind] / beta
        if settings.get("formulation") == "v":
            settings.setdefault("v_baseline", False)
        settings["policy_kwargs"] = defaults.PAPER_POLICY[kind] | (kwargs.get("policy_kwargs") or {})
        settings["replay_buffer_kwargs"] = {"sequential": True} | (kwargs.get("replay_buffer_kwargs") or {})
        return cls(policy, env, **settings)

    # ---- set-up

    @property
    def _kind(self) -> str:
        if issubclass(self.policy_class, TabularPolicy):
            return "table"
        return "box" if isinstance(self.action_space, spaces.Box) else "network"

    def _check_settings(self) -> None:
        settings = dict(defaults.SETTINGS[self._kind])
        if self.behavior == "uniform":
            settings["exploration_eps"] = 0.0
        if self.behavior == "uniform" or self.formulation == "v":
            settings["exploration_repeat"] = 1
        # Sums of several rewards describe the behaviour policy, so they need it to be near the actor.
        if self.behavior == "uniform" or self.formulation == "v" or not self._uses_bff_buffer():
            settings["n_steps"] = 1
        if self.train_freq is not None or self.gradient_steps is not None:  # the defaults are a pair
            settings |= {"train_freq": 1, "gradient_steps": 1}
        if self.n_steps is None:
            self._default_n_steps = settings["n_steps"]
        for name, value in settings.items():
            if getattr(self, name) is None:
                setattr(self, name, value)
        super()._check_settings()

        check_choice("residual_mode", self.residual_mode, RESIDUAL_MODES)
        check_choice("actor_update", self.actor_update, ("auto", "gradient", "natural"))
        check_choice("formulation", self.formulation, ("q", "v"))
        check_choice("backend", self.backend, ("auto", "compiled", "autograd"))
        check_flag("train_start_states", self.train_start_states)
        check_number("bootstrap_grad_weight", self.bootstrap_grad_weight, maximum=1)
        self._beta_and_ent_coef(1.0, 1.0)
        if self.actor_update == "natural" and not self._can_be_natural():
            raise ValueError(
                "actor_update='natural' needs discrete actions and formulation='q'. Use 'gradient' or 'auto'."
            )
        if self.formulation == "v" and (self._kind == "box" or self.exploration_repeat > 1):
            raise ValueError("formulation='v' needs discrete actions and exploration_repeat=1. Use 'q'.")
        if self.v_baseline is not None:
            check_flag("v_baseline", self.v_baseline)
            if self.formulation != "v":
                raise ValueError("v_baseline applies to formulation='v' only. Leave it out.")

    def _can_be_natural(self) -> bool:
        return self._kind != "box" and self.formulation == "q"

    def _setup_model(self) -> None:
        super()._setup_model()
        self._updater: AutogradUpdater | NetworkUpdater | TableUpdater | None = None
        self._check_backend()

    @property
    def backend_reason(self) -> str | None:
        """Why updates run under autograd, or None if they run compiled."""
        if self.backend == "autograd":
            return "backend='autograd' was asked for"
        return why_not_compiled(self.policy)

    @property
    def active_backend(self) -> str:
        """The path that updates take: "compiled" or "autograd"."""
        return "compiled" if self.backend_reason is None else "autograd"

    def _check_backend(self) -> str | None:
        reason = self.backend_reason
        if reason is not None and self.backend == "compiled":
            raise ValueError(f"backend='compiled' does not cover this model: {reason}. Use backend='auto'.")
        return reason

    def _get_updater(self) -> AutogradUpdater | NetworkUpdater | TableUpdater:
        if self._updater is None:
            reason = self._check_backend()
            self._weights = list(self.policy.parameters())
            self._updater_fit = self._trainable_parts()
            if reason is not None:
                self._updater = AutogradUpdater(self.policy, self.v_baseline is not False)
            elif isinstance(self.policy, TabularPolicy):
                self._updater = TableUpdater(self.policy)
            else:
                assert isinstance(self.policy, MlpPolicy)
                self._updater = NetworkUpdater(self.policy)
            if self.verbose >= 1:
                print("Updates run compiled" if reason is None else f"Updates run under autograd: {reason}")
        return self._updater

    def _trainable_parts(self) -> list[Any]:
        """What callbacks are apt to change in mid-run, and is cheap to check at every `train()`."""
        optimizers = [self.policy.critic.optimizer, self.policy.actor.optimizer]
        return optimizers + [weight.requires_grad for weight in self._weights]

    def _setup_learn(self, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        self._updater = None  # the policy may have changed since the last run
        return super()._setup_learn(*args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_updater", "_updater_fit", "_weights", "_conservatism"]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_updater": None}  # a copy's arrays would no longer share torch's memory

    # ---- training

    def _beta_and_ent_coef(self, reward_scale: float, progress: float) -> tuple[float, float]:
        also = ", a schedule or 'auto'"
        if self.ent_coef == "auto":
            ent_coef = defaults.ENT_COEF[self._kind] * reward_scale
        else:
            ent_coef = scheduled("ent_coef", self.ent_coef, progress, also=also)
        if self.beta == "auto":
            return defaults.BETA * self._horizon / max(reward_scale, ent_coef), ent_coef
        return scheduled("beta", self.beta, progress, positive=True, also=also), ent_coef

    @property
    def _horizon(self) -> float:
        return 1 / max(1 - self.gamma, 1e-3)

    def train(self, gradient_steps: int, batch_size: int = 128) -> None:
        """Take `gradient_steps` steps on minibatches from the replay buffer."""
        if gradient_steps < 1:
            return
        self._update_learning_rates()
        if self._updater is not None and self._updater_fit != self._trainable_parts():
            self._updater = None
        updater, policy = self._get_updater(), self.policy
        natural = self.actor_update != "gradient" and self._can_be_natural()
        mode, phi = RESIDUAL_MODES.index(self.residual_mode), float(self.bootstrap_grad_weight)
        stats, fallbacks = np.zeros(5), 0.0
        for batches in self._sample_batches(gradient_steps, batch_size):
            if self.formulation == "v" and (
                batches.behavior_probs is None or np.isnan(batches.behavior_probs).any()
            ):
                raise ValueError(
                    "formulation='v' needs behaviour probabilities. Collect the buffer with it too."
                )
            # With γ = 0 no weight ever reaches a next state, so every state counts as a start.
            if not self.train_start_states or self.gamma == 0:
                batches.starts[:] = self.train_start_states
            beta, ent_coef = self._beta_and_ent_coef(policy.reward_scale, self._current_progress_remaining)
            policy.set_least_value_unit(max(ent_coef, self._horizon / beta))
            unit = policy.value_unit
            coefficients = Coefficients(
                beta * unit,
                ent_coef / unit,
                phi,
                1 / unit,
                mode,
                natural,
                0.5,
                self._conservatism,
                policy.reward_scale / unit,
            )
            updater.update(batches, batch_size, coefficients, stats)
            self._n_updates += len(batches.rewards) // batch_size
            fallbacks += batches.fallback_share * len(batches.rewards)

        objective, residual, negative_share, entropy, value = (stats / gradient_steps).tolist()
        record = self.logger.record
        record("train/n_updates", self._n_updates, exclude="tensorboard")
        record("train/objective", objective * unit)
        record("train/mean_residual", residual * unit)
        record("train/negative_residual_share", negative_share)
        record("train/entropy", entropy)
        record(f"train/mean_{self.formulation}", value * unit)
        record("train/beta", beta)
        record("train/ent_coef", ent_coef)
        record("train/fallback_share", fallbacks / (gradient_steps * batch_size))

    def learn(
        self: SelfVAC,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int = 4,
        tb_log_name: str = "VAC",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> SelfVAC:
        return super().learn(
            total_timesteps, callback, log_interval, tb_log_name, reset_num_timesteps, progress_bar
        )
