"""`learn()`: SB3's loop of acting, storing and training."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.noise import ActionNoise, VectorizedActionNoise
from stable_baselines3.common.type_aliases import (
    GymEnv,
    MaybeCallback,
    RolloutReturn,
    TrainFreq,
    TrainFrequencyUnit,
)
from stable_baselines3.common.vec_env import VecEnv

from sb3_vac.common.collection import Collector, StepResult, check_finite, scaled_parts
from sb3_vac.common.envs import (
    check_same_order,
    check_wrapper_order,
    evaluations_on,
    lies_within,
    same_but_for_bounds,
    with_bounds_of,
)
from sb3_vac.common.exploration import Exploration
from sb3_vac.common.fine_tuning import LEAST_DEPARTURE
from sb3_vac.common.persistence import PersistentAlgorithm
from sb3_vac.inputs.checks import scheduled
from sb3_vac.replay.buffer import BFFReplayBuffer

SelfOnline = TypeVar("SelfOnline", bound="OnlineAlgorithm")


class OnlineAlgorithm(PersistentAlgorithm):
    """An algorithm that collects its own transitions. Internal; subclasses supply `train`."""

    _evaluations: Sequence[EvalCallback] = ()  # of this run, that play on the training env

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_evaluations"]

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """SB3's `predict`, with sb3-contrib's `action_masks` (True for a valid action)."""
        self._check_masks_given(action_masks)
        return self.policy.predict(observation, state, episode_start, deterministic, action_masks)

    def _check_masks_given(self, action_masks: object) -> None:
        if action_masks is None and (self._saved_with_masks or self._masked):
            warnings.warn(
                "The model learned with action masks and predict() got none, so it may choose a forbidden "
                "action. Pass action_masks, or evaluate with sb3_vac.evaluate_policy or "
                "sb3_vac.callbacks.EvalCallback.",
                stacklevel=3,
            )

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        """SB3's `set_env`. A model that was built without an env also takes one with other Box bounds.

        It adopts the env's bounds for observations. It keeps its own for actions, which must lie within.
        """
        env = self._wrap_env(env, self.verbose)
        loose = self._spaces_are_loose or (self.env is None and self._last_episode_starts is None)
        before = self.observation_space, self.action_space
        if before[1] == env.action_space:
            check_same_order(before[1], env)
        if (
            loose
            and same_but_for_bounds(before[0], env.observation_space)
            and lies_within(before[1], env.action_space)
        ):
            self.observation_space, self.action_space = env.observation_space, env.action_space
        try:
            super().set_env(env, force_reset)
        finally:
            self.observation_space, self.action_space = before
        self._spaces_are_loose = loose
        self._collector = Collector(env, self.policy, self._rng)
        if before[0] != env.observation_space:
            self.observation_space = with_bounds_of(before[0], env.observation_space)
            if not self.history:
                self.policy.observation_space = self.observation_space
            if self._buffer is not None:
                self.replay_buffer.observation_space = self.observation_space  # type: ignore[union-attr]

    def learn(
        self: SelfOnline,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 4,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> SelfOnline:
        """SB3's `learn`. `tb_log_name` defaults to the algorithm's name."""
        total_timesteps, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name or self._algorithm, progress_bar
        )
        callback.on_training_start(locals(), globals())
        while self.num_timesteps < total_timesteps:
            starts = self.learning_starts
            if not self.settings.is_given("learning_starts"):  # it counts what the buffer has to learn from
                starts += self.num_timesteps - self._rows_ever()
            self._note_run_progress()
            rollout = self.collect_rollouts(
                self.env,  # type: ignore[arg-type]
                callback=callback,
                train_freq=self.train_freq,
                replay_buffer=self._buffer,
                action_noise=self.action_noise,
                learning_starts=starts,
                log_interval=log_interval,
            )
            if not rollout.continue_training:
                break
            if (
                self.num_timesteps > starts
                and self._rows_ever()
                and (count := self._updates_due(rollout.episode_timesteps))
            ):
                self.train(gradient_steps=count, batch_size=self.batch_size)
        callback.on_training_end()
        callback.locals.pop("callback", None)  # a cycle would keep a dropped model's buffer in memory
        self._evaluations = ()
        return self

    def _rows_ever(self) -> int:
        """The transitions in the buffer; or, once it is full, all that the model has seen."""
        buffer = self._buffer
        if hasattr(buffer, "ep_length") and not buffer.ep_length.any():  # hindsight needs a whole episode
            return 0
        return (
            max(self._clock.steps, buffer.buffer_size * buffer.n_envs)
            if buffer.full
            else buffer.pos * buffer.n_envs
        )

    def _rehearse(self) -> None:
        """Get ready for the first update, so that the env need not wait for it."""

    def _updates_due(self, transitions: int) -> int:
        if self.replay_ratio is None:
            return self.gradient_steps if self.gradient_steps >= 0 else transitions
        owed = self._updates_owed + self.replay_ratio * transitions
        count = int(owed + 1e-9)
        self._updates_owed = owed - count
        return count

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        if self.env is None:
            raise ValueError("learn() needs an env. Call set_env(env) first, or pass env= to load().")
        # A compiled updater's plans cost as much as dozens of updates, so it outlives a run if it can.
        if self._updater and self._watched != (self.policy, repr(self.policy), self.backend_reason):
            self._updater = None
        check_wrapper_order(self._vec_normalize_env, self.observation_space)
        if self._lost_track():
            self._last_obs = None
        self._connect()
        buffer = self._buffer
        if buffer.n_envs != self.n_envs:
            buffer = self.replay_buffer = self.buffer_recipe().for_own_envs(buffer)
        if self._masked and not isinstance(buffer, BFFReplayBuffer):
            raise ValueError(
                f"Only BFFReplayBuffer stores action masks, not {type(buffer).__name__}. Load one of those."
            )
        if hasattr(buffer, "set_env"):
            buffer.env = self.env
        if isinstance(self.action_noise, VectorizedActionNoise) and self.action_noise.n_envs != self.n_envs:
            self.action_noise = self.action_noise.base_noise  # SB3 makes a copy for each env again
        if self._step_unstored:  # a callback or an error stopped the last run after the env had moved on
            self._last_obs, self._step_unstored = None, False
        if reset_num_timesteps or self._last_obs is None:
            self._restart_collection()
        self._use_what_is_given()
        self._sampler.start_run()
        self._rehearse()
        self.policy.fastest_actor(one_row=self.n_envs == 1)  # compiled before the env starts, too
        self._start_run(total_timesteps, reset_num_timesteps)
        self._clock.count_in(self._stored_rows(), None)
        started = super()._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        self._update_current_progress_remaining(self.num_timesteps, max(started[0], 1))
        self._take_first_observation()
        self._heed_masks_in_info()
        self._evaluations = evaluations_on(self.env, started[1])
        return started

    def _use_what_is_given(self) -> None:
        """Go on from a trained policy, or from transitions that were put into a new model's buffer."""

    def _heed_masks_in_info(self) -> None:
        collector = self._collector
        assert collector is not None
        if collector.masked or not self.policy.actions.mask_width or not collector.mask_reader.in_info:
            return
        collector.masked = self.buffer_recipe().takes_masks and isinstance(self._buffer, BFFReplayBuffer)
        if not collector.masked:
            warnings.warn(
                "The env gives info['action_mask'], which this replay_buffer_class or second_sample cannot "
                "keep to. Masked actions will be taken, unless you leave that setting out.",
                stacklevel=4,
            )

    def _lost_track(self) -> bool:
        """Whether the env has been reset, by someone who did not set `_last_obs` to match."""
        collector = self._collector
        return collector is not None and collector.was_reset() and self._last_obs is collector.observations

    def _restart_collection(self) -> None:
        assert self._collector is not None
        self._collector.restart()
        if isinstance(self.replay_buffer, BFFReplayBuffer):
            self.replay_buffer.end_episodes()

    def _take_first_observation(self) -> None:
        assert self._collector is not None
        self._step_unstored = True  # so that the next run resets the env if the check fails
        # A copy, as the env may write into its array again.
        self._last_obs = self._collector.observations = deepcopy(self._last_obs)
        self._collector.mark()
        self._collector.masks = None  # read again, in case someone has used the env since
        self._last_original_obs = self._collector.unscaled_observations(self._last_obs)  # type: ignore[arg-type]
        check_finite("observation", self._last_original_obs, self.num_timesteps)
        self.policy.set_origin(self._last_original_obs)
        self._step_unstored = False

    def collect_rollouts(
        self,
        env: VecEnv,
        callback: BaseCallback,
        train_freq: TrainFreq,
        replay_buffer: ReplayBuffer,
        action_noise: ActionNoise | None = None,
        learning_starts: int = 0,
        log_interval: int | None = None,
    ) -> RolloutReturn:
        """SB3's, with its hooks and the same names in a callback's `locals`, but the collector's step."""
        by_steps = train_freq.unit == TrainFrequencyUnit.STEP
        if not by_steps and env.num_envs > 1:
            raise ValueError("A train_freq in episodes needs a single env. Give it in steps.")
        assert self._collector is not None
        step: Any = self._collector.step if env is self._collector.env else env.step
        self._collector.begin_rollout()
        self.policy.set_training_mode(False)
        num_collected_steps = num_collected_episodes = 0
        callback.on_rollout_start()
        while (num_collected_steps if by_steps else num_collected_episodes) < train_freq.frequency:
            actions, buffer_actions = self._sample_action(learning_starts, action_noise, env.num_envs)
            new_obs, rewards, dones, infos = step(actions)
            self.num_timesteps += env.num_envs
            num_collected_steps += 1
            callback.update_locals(locals())
            if not callback.on_step():
                return RolloutReturn(num_collected_steps * env.num_envs, num_collected_episodes, False)
            for evaluation in self._evaluations:
                if evaluation.n_calls % evaluation.eval_freq == 0:
                    self._collector.lose_track()
            self._update_info_buffer(infos, dones)
            self._store_transition(replay_buffer, buffer_actions, new_obs, rewards, dones, infos)
            self._update_current_progress_remaining(self.num_timesteps, self._total_timesteps)
            self._on_step()
            for idx in dones.nonzero()[0].tolist():
                num_collected_episodes += 1
                self._episode_num += 1
                if action_noise is not None:
                    action_noise.reset(**{"indices": [idx]} if env.num_envs > 1 else {})
                if log_interval is not None and self._episode_num % log_interval == 0:
                    self.dump_logs()
        callback.on_rollout_end()
        return RolloutReturn(num_collected_steps * env.num_envs, num_collected_episodes, True)

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        assert self._collector is not None
        if self._lost_track():
            self._restart_collection()
            self._last_obs = self._collector.env.reset()  # type: ignore[assignment]
            self._take_first_observation()
        share, fine_tuning = self.exploration_eps, self._fine_tuning is not None
        warming_up = self.num_timesteps < learning_starts or self._clock.steps < self.settings["random_steps"]
        if (warming_up and not fine_tuning) or self.behavior == "uniform":
            share = 1.0
        elif fine_tuning and not self.settings.is_given("exploration_eps"):
            share = 0.0
        elif callable(share):
            share = scheduled("exploration_eps", share, self._progress_for(share), maximum=1)
        self.logger.record("rollout/exploration_rate", share)
        slow = self.settings["slow_noise"] * (1 - self.termination_share)  # lasting noise topples a robot
        least = LEAST_DEPARTURE * (fine_tuning and not self.settings.is_given("exploration_eps"))
        exploration = Exploration(share, self.exploration_repeat, slow, least)
        actions = self._collector.act(self._last_obs, exploration, action_noise)  # type: ignore[arg-type]
        self._step_unstored = True
        return actions

    def _store_transition(
        self,
        replay_buffer: ReplayBuffer,
        buffer_action: np.ndarray,
        new_obs: np.ndarray | dict[str, np.ndarray],
        reward: np.ndarray,
        dones: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        assert self._collector is not None
        normalizer, outcome = self._vec_normalize_env, StepResult(new_obs, reward, dones, infos)
        previous: Any = self._last_obs if normalizer is None else self._last_original_obs
        following = self._collector.store(replay_buffer, previous, buffer_action, outcome, self.num_timesteps)
        seen = self._collector.features if self.history else previous
        if self._fine_tuning is None or self._rng.random() < self._fine_tuning.pace:  # it moves the actor too
            self.policy.observe(seen, len(dones), scaled_parts(normalizer))
        self._last_obs, self._last_original_obs = new_obs, following
        self._clock.steps += len(dones)
        self._step_unstored = False
