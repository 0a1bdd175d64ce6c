"""Choosing actions, stepping the envs and storing what follows."""

import warnings
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv, VecNormalize

from sb3_vac.common.envs import has_attribute
from sb3_vac.common.exploration import Explorer
from sb3_vac.common.stepping import Stepper
from sb3_vac.inputs.checks import all_finite
from sb3_vac.inputs.spaces import arrays, map_observations
from sb3_vac.inputs.spaces.actions import nest_actions
from sb3_vac.inputs.spaces.nested import CONTAINERS
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.storage import StepInfos


def scaled_parts(normalizer: VecNormalize | None) -> Collection[str | None]:
    """The parts of an observation that `VecNormalize` scales, and the policy therefore does not."""
    return () if normalizer is None or not normalizer.norm_obs else normalizer.norm_obs_keys or (None,)


class Collector:
    """Takes one env through `act`, `step` and `store`, with masks, memory and checks for bad numbers."""

    def __init__(self, env: VecEnv, policy: VACPolicy, rng: np.random.Generator) -> None:
        self.env, self._policy, self._memory = env, policy, policy.memory
        self._actions = actions = policy.actions
        self._with_probs = policy.formulation == "v"  # store the probability of each action
        self._nested = isinstance(policy.action_space, CONTAINERS)  # a slow check, so made once
        self.masked = has_attribute(env, "action_masks")
        if self.masked and not actions.mask_width:
            raise ValueError(
                "The env has action_masks(), but masks need discrete actions. Remove the method."
            )
        self.stepper, self._explorer = Stepper(env), Explorer(actions, env.num_envs, rng)
        self._masks: np.ndarray | None = None
        self._probs: np.ndarray | None = None
        self.observations: Any = None  # the last that were stored
        self.features: Any = None  # what the policy last acted on
        self.restart()

    def restart(self) -> None:
        """Forget the episodes under way, as the env is reset."""
        self._masks = None
        self._state: Any = self._memory and self._memory.start(self.env.num_envs)
        for env in range(self.env.num_envs):
            self._explorer.end_episode(env)

    def act(
        self, observations: Any, share: float, repeat: int, slow: float, noise: ActionNoise | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next actions, as the env takes them and as a buffer stores them. See `Explorer.act`."""
        if self.masked and self._masks is None:
            self._masks = self._read_masks()
        self.features = observations
        if (memory := self._memory) is not None:
            self._stack = memory.stack(memory.encoder.encode(observations), self._state)
            self.features = memory.features(self._stack)
        chosen = self._explorer.act(self._outputs, share, repeat, slow, self._masks)
        if self._with_probs:
            self._probs = self._explorer.behavior_probs(chosen, share, self._masks)
        if noise is not None:
            chosen = np.clip(chosen + np.reshape(noise(), (len(chosen), -1)), -1, 1)
        actions = self._actions.to_env(chosen)
        stored = actions if self._actions.discrete else self._actions.to_stored(chosen)
        return nest_actions(actions, self._policy.action_space) if self._nested else actions, stored

    def _outputs(self) -> np.ndarray:
        return self._policy.actor_outputs(self.features)

    def store(
        self,
        buffer: ReplayBuffer,
        previous: Any,
        actions: np.ndarray,
        outcome: tuple[Any, np.ndarray, np.ndarray, list[dict[str, Any]]],
        step: int,
    ) -> tuple[Any, Any]:
        """Add the step from the raw observations `previous`. Returns the new ones, scaled and raw.

        SB3's version fails on discrete observations under `VecNormalize`, and rounds whole numbers down.
        """
        new_obs, rewards, dones, infos = outcome
        new_obs = _copy(new_obs)  # the env may write into its array again
        raw, rewards = self.stepper.raw(new_obs, rewards)
        check_finite("reward", rewards, step)
        check_finite("observation", raw, step)
        finished = dones.nonzero()[0].tolist()
        following = _copy(raw) if finished or isinstance(raw, dict) else raw
        for env in finished:
            self._explorer.end_episode(env)
            if (final := infos[env].get("terminal_observation")) is not None:
                check_finite("observation", final, step)
                final = self.stepper.raw_final(env, final)
                if infos[env].get("TimeLimit.truncated") and isinstance(self.stepper.inner, SubprocVecEnv):
                    _warn_if_overwritten(env, previous, final, raw)
                map_observations(partial(_put_row, env), following, final)
        if self._masks is not None or self._probs is not None or self._explorer.random:
            infos = StepInfos(infos)
            infos.behavior_probs, infos.random = self._probs, self._explorer.random
            if (before := self._masks) is not None:
                self._masks = self._read_masks()
                # An env that has been reset since shows the mask of another state.
                infos.masks = before, self._masks & ~(np.asarray(dones, bool) | self.stepper.moved())[:, None]
        buffer.add(previous, following, actions, rewards, dones, infos)
        if self._memory is not None:
            self._state = self._memory.advance(self._stack, actions)
            if finished:
                self._state[finished] = 0
        self.observations = new_obs
        return new_obs, raw

    def _read_masks(self) -> np.ndarray:
        return self._actions.check_masks(np.stack(self.env.env_method("action_masks")), self.env.num_envs)


def check_finite(what: str, values: Any, step: int) -> None:
    for part in values.values() if isinstance(values, dict) else (values,):
        if not all_finite(np.asarray(part)):
            raise ValueError(
                f"The env returned a NaN or infinite {what} at step {step}. It was not "
                "stored and the weights are intact. Fix the env; SB3's VecCheckNan helps to find where."
            )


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
