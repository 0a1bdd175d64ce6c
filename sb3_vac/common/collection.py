"""Choosing actions and storing what follows, with masks and checks for bad numbers."""

import warnings
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.type_aliases import RolloutReturn
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from sb3_vac.common.envs import has_attribute, step_envs
from sb3_vac.common.exploration import Explorer
from sb3_vac.inputs.checks import all_finite, scheduled
from sb3_vac.inputs.spaces import arrays, map_observations
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.distributions import CategoricalActions
from sb3_vac.replay.borrowing import Borrower
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.settings.declared import SharedSettings
from sb3_vac.settings.schedules import Settling


class CollectingAlgorithm(SharedSettings):
    """The two steps that SB3's `collect_rollouts` leaves to an algorithm. Internal."""

    policy: VACPolicy
    _masked: bool
    _masks: np.ndarray | None
    _periodic: Any
    _step_unstored: bool

    def _read_env(self) -> None:
        """Take note of what the env declares: periodic observations and action masks."""
        self._masked = False
        if self.env is None:
            return
        self._periodic = False
        if has_attribute(self.env, "periodic_observations") and "periodic" not in self.replay_buffer_kwargs:
            declared = self.env.get_attr("periodic_observations", 0)[0]
            try:
                Borrower(self.observation_space, declared)
                self._periodic = declared
            except ValueError as error:  # a wrapper may have changed the observations
                if self.second_sample.startswith("bff") or self.formulation == "v":
                    raise ValueError(
                        f"The env's periodic_observations do not fit what the model sees. {error} "
                        "Pass replay_buffer_kwargs=dict(periodic=...)."
                    ) from error
        self._masked = has_attribute(self.env, "action_masks")
        if not self._masked:
            self._masks = None
            return
        if isinstance(self.action_space, spaces.Box):
            raise ValueError(
                "The env has action_masks(), but masks need discrete actions. Remove the method."
            )
        if not issubclass(self.replay_buffer_class or BFFReplayBuffer, BFFReplayBuffer):
            raise ValueError("Only BFFReplayBuffer stores action masks. Leave replay_buffer_class out.")

    def _apply_settings(self, changed: Collection[str]) -> None:
        super()._apply_settings(changed)
        if "exploration_repeat" in changed:
            self._explorer = Explorer(self.policy.actions, self.n_envs, self.exploration_repeat)

    def collect_rollouts(self, env: VecEnv, *args: Any, **kwargs: Any) -> RolloutReturn:
        inner: Any = env.unwrapped
        if type(inner) is not DummyVecEnv or "step_wait" in vars(inner):
            return super().collect_rollouts(env, *args, **kwargs)
        vars(inner)["step_wait"] = partial(step_envs, inner)  # only for now: the VecEnv is the user's
        try:
            return super().collect_rollouts(env, *args, **kwargs)
        finally:
            del inner.step_wait

    def _restart_collection(self) -> None:
        self._explorer = Explorer(self.policy.actions, self.n_envs, self.exploration_repeat)
        self._masks = None
        self._behavior_probs: np.ndarray | None = None
        if isinstance(self.replay_buffer, BFFReplayBuffer):
            self.replay_buffer.end_episodes()

    def _progress_for(self, schedule: Any) -> float:
        """The progress remaining, as `schedule` counts it."""
        progress = self._current_progress_remaining
        if not isinstance(getattr(schedule, "value_schedule", schedule), Settling):
            return progress
        this_call = self._total_timesteps - self._num_timesteps_at_start
        return progress * max(self._total_timesteps, 1) / max(this_call, 1)

    def _actor_outputs(self) -> np.ndarray:
        """The actor's outputs for the current observations."""
        return self.policy.actor_outputs(self._last_obs)  # type: ignore[arg-type]

    def _scaled_by_env(self) -> Collection[str | None]:
        """The parts of an observation that `VecNormalize` scales, and the policy therefore does not."""
        env = self._vec_normalize_env
        return () if env is None or not env.norm_obs else env.norm_obs_keys or (None,)

    def _read_masks(self) -> np.ndarray:
        assert self.env is not None and isinstance(self.policy.actions, CategoricalActions)
        return self.policy.actions.check_masks(np.stack(self.env.env_method("action_masks")), self.n_envs)

    def _sample_action(
        self, learning_starts: int, action_noise: ActionNoise | None = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._masked and self._masks is None:
            self._masks = self._read_masks()
        share = self.exploration_eps
        if self.num_timesteps < learning_starts or self.behavior == "uniform":
            share = 1.0
        elif callable(share):
            share = scheduled("exploration_eps", share, self._progress_for(share), maximum=1)
        chosen = self._explorer.act(self._actor_outputs, share, self._masks)
        self._step_unstored = True
        actions = self.policy.actions
        if isinstance(actions, CategoricalActions):
            if self.formulation == "v":
                self._behavior_probs = self._explorer.behavior_probs(chosen, share, self._masks)
            values = actions.values(chosen).astype(self.action_space.dtype, copy=False)
            values = values.reshape(n_envs, *self.action_space.shape)  # type: ignore[misc]
            return values, values
        if action_noise is not None:
            chosen = np.clip(chosen + np.reshape(action_noise(), (n_envs, -1)), -1, 1)
        return actions.to_env(chosen), chosen

    def _check_finite(self, what: str, values: Any) -> None:
        for part in values.values() if isinstance(values, dict) else (values,):
            if not all_finite(np.asarray(part)):
                raise ValueError(
                    f"The env returned a NaN or infinite {what} at step {self.num_timesteps}. It was not "
                    "stored and the weights are intact. Fix the env; SB3's VecCheckNan helps to find where."
                )

    def _store_transition(
        self,
        replay_buffer: ReplayBuffer,
        buffer_action: np.ndarray,
        new_obs: np.ndarray | dict[str, np.ndarray],
        reward: np.ndarray,
        dones: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        # SB3's version fails on discrete observations under VecNormalize, and rounds whole numbers down.
        normalizer = self._vec_normalize_env
        raw = new_obs = _copy(new_obs)  # the env may write into its array again
        previous: Any = self._last_obs
        if normalizer is not None:
            raw, reward = normalizer.get_original_obs(), normalizer.get_original_reward()
            previous = self._last_original_obs
        self._check_finite("reward", reward)
        self._check_finite("observation", raw)
        finished = dones.nonzero()[0].tolist()
        following = _copy(raw) if finished or isinstance(raw, dict) else raw
        for env in finished:
            self._explorer.end_episode(env)
            if (final := infos[env].get("terminal_observation")) is not None:
                self._check_finite("observation", final)
                if infos[env].get("TimeLimit.truncated") and isinstance(self.env.unwrapped, SubprocVecEnv):  # type: ignore[union-attr]
                    _warn_if_overwritten(env, self._last_obs, final, new_obs)
                final = final if normalizer is None else normalizer.unnormalize_obs(final)
                map_observations(partial(_put_row, env), following, final)
        masks, row = self._masks, replay_buffer.pos
        if masks is not None:
            self._masks = self._read_masks()
        replay_buffer.add(previous, following, buffer_action, reward, dones, infos)
        self.policy.observe(previous, len(dones), self._scaled_by_env())
        self._last_obs, self._last_original_obs = new_obs, raw
        self._step_unstored = False
        if isinstance(replay_buffer, BFFReplayBuffer):
            if masks is not None:
                # A finished env has already reset, so the mask it shows belongs to another state.
                replay_buffer._put_masks(row, masks, self._masks & ~np.asarray(dones, bool)[:, None])
            if self._behavior_probs is not None:
                replay_buffer._put_behavior_probs(row, self._behavior_probs)


def _copy(observations: Any) -> Any:
    if isinstance(observations, dict):
        return {key: np.array(part) for key, part in observations.items()}
    return np.array(observations)


def _warn_if_overwritten(env: int, before: Any, final: Any, reset: Any) -> None:
    """A worker process resets its env before it sends the last observation, which is out of our reach."""
    for old, last, new in zip(arrays(before), arrays(final), arrays(reset), strict=True):
        if new.dtype.kind == "f" and np.array_equal(last, new[env]) and (old[env] != last).all():
            warnings.warn(
                "An episode's last observation equals the next one's first. If the env reuses one array, "
                "SubprocVecEnv has overwritten it: return a copy from step(), or use DummyVecEnv.",
                stacklevel=1,
            )


def _put_row(row: int, target: np.ndarray, value: Any) -> None:
    rounds = target.dtype.kind != "f" and np.asarray(value).dtype.kind == "f"
    target[row] = np.rint(value) if rounds else value
