"""Variational Actor-Critic as a Stable-Baselines3 algorithm."""

import math
from functools import partial
from inspect import isfunction
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.type_aliases import GymEnv, Schedule

from sb3_vac import objective
from sb3_vac.common.buffers import sample_observations
from sb3_vac.inputs.checks import check_choice, check_flag, check_integer, check_number, scheduled
from sb3_vac.inputs.spaces import CATEGORICAL
from sb3_vac.inputs.spaces.actions import MixedSpace
from sb3_vac.offline.algorithm import OfflineAlgorithm
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.replay.novelty import Novelty
from sb3_vac.settings import defaults
from sb3_vac.settings.declared import (
    BACKENDS,
    check_entropy,
    check_flag_or_number,
    check_schedule,
    check_schedule_or_auto,
    check_share_or_auto,
    setting,
)
from sb3_vac.updates import v_formulation
from sb3_vac.updates.autograd import AutogradUpdater
from sb3_vac.updates.compiled.eligibility import compiled_updater, rehearse, why_not_compiled
from sb3_vac.updates.compiled.feed import CompiledUpdater
from sb3_vac.updates.heads import forward
from sb3_vac.updates.minibatch import Coefficients, Losses, Minibatch
from sb3_vac.updates.weighing import (
    beta_and_ent_coef,
    can_be_natural,
    check_target_entropy,
    stable_share,
    tuned_log_gain,
)

SelfVAC = TypeVar("SelfVAC", bound="VAC")
# The equations of which the kernels are the fused form.
_FUSED = {name: value for name, value in vars(objective).items() if isfunction(value)}


def _check_choice_or_function(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not callable(value):
        check_choice(name, value, choices)


class VAC(OfflineAlgorithm):
    """Variational Actor-Critic (Zhu and Ying, arXiv 2108.01215).

    One objective, a residual-weighted actor and no target network. The arguments not listed are those of
    SB3's off-policy algorithms. One left at None takes the default for the kind of policy and action.
    Assigning to a setting of a built model takes effect, or raises a ValueError that says why not.

    :param policy: "MlpPolicy", "CnnPolicy", "MultiInputPolicy", "TabularPolicy" or a subclass of one
    :param replay_ratio: updates for each new transition, whatever the number of envs; in place of
        `gradient_steps`. Fractions of an update carry over.
    :param history: how many earlier steps the policy sees, beside fading traces of all of them. `predict`
        then takes and returns a state.
    :param residual_mode: what the actor does at a state with a negative mean residual: "vanilla" follows
        the gradient, "clip" stops, "flip" reverses it. "unweighted" counts all states alike. A function maps
        a tensor of residuals to the states' weights.
    :param beta: weight of the squared Bellman residual: a positive number, a schedule or "auto"
    :param ent_coef: entropy weight λ: a number, a schedule or "auto"
    :param target_entropy: the entropy in nats toward which `ent_coef="auto"` steers. "auto" is −0.5 for each
        dimension of a Box action, and 0.4 for each discrete one of a network.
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
    :param pessimism: where between their mean (0) and their minimum (1) two critics are read. "auto" is
        (1 + `termination_share`) / 2.
    :param novelty_coef: a number or a schedule: the bonus for reaching a rarely seen state, in spreads of the
        returns. It joins the rewards of minibatches alone, times 1 − `termination_share`.
    :param policy_delay: critic updates for each update of the actor
    :param recency: a transition's chance of being drawn is its rank from the oldest, to this power. 0 or
        False is uniform, and True is 1.
    :param backend: "auto" takes the compiled kernels where they apply; "autograd" or "compiled" forces one
    """

    _algorithm = "VAC"
    _paper_step: Any = None  # saved: the learning rate that `paper` chose, and lowers where it would diverge
    _action_spaces: ClassVar[tuple[type[spaces.Space], ...]] = (*CATEGORICAL, spaces.Box)
    _progress = (*OfflineAlgorithm._progress, "_log_ent_gain")

    residual_mode: objective.ResidualMode = setting(
        _check_choice_or_function, choices=objective.RESIDUAL_MODES
    )
    beta: float | Schedule | str = setting(check_schedule_or_auto, positive=True)
    ent_coef: float | Schedule | str = setting(check_schedule_or_auto)
    target_entropy: float | str = setting(check_entropy)
    bootstrap_grad_weight: float = setting(check_number, maximum=1)
    actor_update: str = setting(check_choice, choices=("auto", "gradient", "natural"))
    train_start_states: bool = setting(check_flag)
    v_baseline: bool | None = setting(check_flag, optional=True)
    pessimism: float | str = setting(check_share_or_auto)
    novelty_coef: float | Schedule = setting(check_schedule)
    policy_delay: int = setting(check_integer, minimum=1)
    recency: float = setting(check_flag_or_number)
    backend: str = setting(check_choice, choices=BACKENDS)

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
        history: int = 0,
        action_noise: ActionNoise | None = None,
        replay_buffer_class: type[ReplayBuffer] | None = None,
        replay_buffer_kwargs: dict[str, Any] | None = None,
        optimize_memory_usage: bool = False,
        n_steps: int | None = None,
        residual_mode: objective.ResidualMode = "flip",
        beta: float | Schedule | str = "auto",
        ent_coef: float | Schedule | str = "auto",
        target_entropy: float | str = "auto",
        second_sample: str = "auto",
        bootstrap_grad_weight: float | None = None,
        actor_update: str = "auto",
        actor_learning_rate: float | Schedule | None = None,
        train_start_states: bool = True,
        behavior: str = "policy",
        exploration_eps: float | Schedule | None = None,
        exploration_repeat: int | None = None,
        formulation: str = "q",
        v_baseline: bool | None = None,
        pessimism: float | str | None = None,
        novelty_coef: float | Schedule | None = None,
        policy_delay: int | None = None,
        recency: float | None = None,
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
            replay_ratio=replay_ratio,
            history=history,
            action_noise=action_noise,
            replay_buffer_class=replay_buffer_class,
            replay_buffer_kwargs=replay_buffer_kwargs,
            optimize_memory_usage=optimize_memory_usage,
            n_steps=n_steps,
            residual_mode=residual_mode,
            beta=beta,
            ent_coef=ent_coef,
            target_entropy=target_entropy,
            second_sample=second_sample,
            bootstrap_grad_weight=bootstrap_grad_weight,
            actor_update=actor_update,
            actor_learning_rate=actor_learning_rate,
            train_start_states=train_start_states,
            behavior=behavior,
            exploration_eps=exploration_eps,
            exploration_repeat=exploration_repeat,
            formulation=formulation,
            v_baseline=v_baseline,
            pessimism=pessimism,
            novelty_coef=novelty_coef,
            policy_delay=policy_delay,
            recency=recency,
            backend=backend,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=_init_setup_model,
        )

    @classmethod
    def paper(
        cls: type[SelfVAC], policy: str | type[VACPolicy], env: GymEnv | str, **kwargs: object
    ) -> SelfVAC:
        """The algorithm as published, with every extension off; `kwargs` override its settings.

        That is plain SGD on consecutive transitions of a uniformly random trajectory, with the paper's BFF.
        """
        policy_class = cls.policy_aliases.get(policy, object) if isinstance(policy, str) else policy
        kind = "table" if issubclass(policy_class, TabularPolicy) else "network"
        model = cls(policy, env, **defaults.paper(kind, kwargs))
        if kind == "table" and "learning_rate" not in kwargs:
            model._paper_step = model.learning_rate
        return model

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.actor_update != "auto" and isinstance(self.flat_action_space, MixedSpace):
            raise ValueError("Each part of a mixed action has its own actor update. Use actor_update='auto'.")
        if self.actor_update == "natural" and not can_be_natural(self.settings):
            raise ValueError(
                "actor_update='natural' needs discrete actions and formulation='q'. Use 'gradient' or 'auto'."
            )
        if self.formulation == "v" and (self._kind == "box" or self.exploration_repeat > 1):
            raise ValueError("formulation='v' needs discrete actions and exploration_repeat=1. Use 'q'.")
        check_target_entropy(self.settings, self.flat_action_space)
        if self.v_baseline is not None and self.formulation != "v":
            raise ValueError("v_baseline applies to formulation='v' only. Leave it out.")

    def _check_policy(self) -> None:
        if self.settings.is_given("pessimism") and len(self.policy.critics) < 2:
            raise ValueError(
                "pessimism needs two critics. Pass policy_kwargs=dict(n_critics=2), or leave it out."
            )

    def _setup_model(self) -> None:
        super()._setup_model()
        self._novelty = Novelty(self.policy.observation_space, self._rng)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_novelty"]

    def _why_not_compiled(self) -> str | None:
        for name in ("losses", "next_values"):
            if getattr(getattr(self, name), "__func__", None) is not _OWN[name]:
                return f"{type(self).__name__} overrides {name}"
        for name, function in _FUSED.items():
            if getattr(objective, name) is not function:
                return f"objective.{name} was replaced"
        return (
            "residual_mode is a function" if callable(self.residual_mode) else why_not_compiled(self.policy)
        )

    def _make_updater(self, compiled: bool) -> AutogradUpdater | CompiledUpdater:
        return compiled_updater(self.policy) if compiled else AutogradUpdater(self.policy)

    def _limit_paper_step(self, batches: Batch, beta: float, rate: float, actor_rate: float) -> None:
        if self.learning_rate == self._paper_step and isinstance(self.policy, TabularPolicy):
            share = stable_share(self.policy, batches, self.gamma, beta * self._paper_step)
            self._set_learning_rates(rate * share, actor_rate * (1 if self.actor_learning_rate else share))

    def _add_novelty(self, batch: Batch) -> None:
        coef = scheduled("novelty_coef", self.novelty_coef, self._progress_for(self.novelty_coef))
        coef *= (1 - self.termination_share) * (not self._offline and self._fine_tuning is None)
        self.logger.record("train/novelty_coef", coef)
        if not coef:
            return
        sample = partial(sample_observations, self._buffer, self._vec_normalize_env, self._rng)
        self._novelty.follow(self._stored_rows(), self._clock.steps, sample, self.policy.encode)
        # The last state of an n-step return stands for all its steps, and a terminal one has no bonus.
        size = coef * self.policy.return_scale * self.n_steps * batch.discounts
        bonus = size * self._novelty.bonus(batch.next_observations)
        batch.rewards = batch.rewards + bonus
        if batch.second_rewards is not None:
            batch.second_rewards = batch.second_rewards + bonus

    def _coefficients(self, beta: float, ent_coef: float) -> Coefficients:
        """The objective's settings in the critic's unit, from β and λ in the rewards'."""
        unit, mode, pessimism = self.policy.value_unit, self.residual_mode, self.pessimism
        return Coefficients(
            beta=beta * unit,
            ent_coef=ent_coef / unit,
            bootstrap_grad_weight=self.bootstrap_grad_weight,
            reward_factor=1 / unit,
            mode=-1 if callable(mode) else objective.RESIDUAL_MODES.index(mode),
            natural=self.actor_update != "gradient" and can_be_natural(self.settings),
            pessimism=(1 + self.termination_share) / 2 if isinstance(pessimism, str) else pessimism,
            conservatism=self._conservatism,
            reward_scale=self.policy.reward_scale / unit,
            tempered=self.actor_update == "auto" and self.settings["tempered"],
            policy_delay=self.policy_delay,
            updates_done=self._n_updates,
        )

    def _rehearse(self) -> None:
        if self.backend_reason is None:
            rehearse(self.policy, self.buffer_recipe(), self.batch_size, self._coefficients(1.0, 1.0))

    def losses(self, batch: Minibatch) -> Losses:
        """The paper's update, as two losses whose gradients are the critic's and the actor's.

        Override it, or `next_values`, to change the algorithm. Updates then run under autograd.
        """
        if self.formulation == "v":
            baseline = self.v_baseline is not False
            return v_formulation.losses(
                self.policy, batch, self.next_values(batch), self.residual_mode, baseline
            )
        c, outputs = batch.coefficients, forward(self.policy, batch)
        q, discounts = outputs.values, batch.second_discounts

        # L = Q(s, a) − r − γ U(s'), without a gradient. The gradient flows through U(s'').
        residuals = objective.bellman_residual(q, batch.rewards, batch.discounts, self.next_values(batch))
        critic = objective.critic_loss(
            q, outputs.second_values, discounts, residuals, c.beta, c.bootstrap_grad_weight
        )
        critic = critic + outputs.critic_penalty()

        # The actor raises U(s''), weighted by γ ĥ(L), and U at the start states, weighted by ĥ(L).
        actor = None
        if batch.trains_actor:
            mean = residuals if residuals.ndim == 1 else residuals.mean(dim=0)  # over two critics
            shaped = objective.shape_residuals(mean, batch.groups, self.residual_mode)
            shaped = objective.temper(shaped) if c.tempered else shaped
            weights = th.cat([shaped * discounts, shaped.index_select(0, batch.starts)])
            actor = objective.actor_loss(outputs.actor_gains(), weights, c.beta, len(batch), c.natural)
            actor = actor + outputs.actor_penalty(weights)
        return Losses(critic, actor, q, residuals, outputs.entropy, outputs.visits(batch))

    def next_values(self, batch: Minibatch, policy: VACPolicy | None = None) -> th.Tensor:
        """(B,) soft values U(s') that the residuals bootstrap from, in the critic's unit.

        :param policy: whose networks to ask, such as a target network's; by default the model's
        """
        return forward(self.policy if policy is None else policy, batch).next_values

    def train(self, gradient_steps: int, batch_size: int = 128) -> None:
        """Take `gradient_steps` steps on minibatches from the replay buffer."""
        if gradient_steps < 1:
            return
        rates, updater = self._prepare_training(), self._get_updater()
        policy, stats, fallbacks = self.policy, np.zeros(5), 0.0
        for batches in self._sample_batches(gradient_steps, batch_size):
            policy.track_rewards(batches.reward_size, len(batches.rewards))
            progress = self._current_progress_remaining
            beta, ent_coef = beta_and_ent_coef(self.settings, policy, progress, self._log_ent_gain)
            self._limit_paper_step(batches, beta, *rates)
            self._add_novelty(batches)
            if offset := policy.value_offset:
                batches.rewards = batches.rewards - offset * (1 - batches.discounts)
            coefficients = self._coefficients(beta, ent_coef)
            own_losses = (self.losses,) if isinstance(updater, AutogradUpdater) else ()
            stats += updater.update(
                batches.in_terms_of(policy.actions), batch_size, coefficients, *own_losses
            )
            self._n_updates += len(batches.rewards) // batch_size
            fallbacks += batches.fallback_share * len(batches.rewards)

        total, residual, negative_share, entropy, value = (stats / gradient_steps).tolist()
        tuned = getattr(policy.actions, "continuous", policy.actions).space
        # An actor that is held back cannot answer λ, which would then grow without end.
        steps = gradient_steps * (1.0 if self._fine_tuning is None else self._fine_tuning.pace)
        self._log_ent_gain = tuned_log_gain(
            self.settings, self._log_ent_gain, entropy, steps, math.prod(tuned.shape)
        )
        unit = policy.value_unit
        self._record(
            objective=total * unit,
            mean_residual=residual * unit,
            negative_residual_share=negative_share,
            entropy=entropy,
            beta=beta,
            ent_coef=ent_coef,
            fallback_share=fallbacks / (gradient_steps * batch_size),
            **{f"mean_{self.formulation}": value * unit + policy.value_offset},
        )


_OWN = {"losses": VAC.losses, "next_values": VAC.next_values}
