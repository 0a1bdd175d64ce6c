"""Choosing actions, stepping the envs and storing what follows."""

import warnings
from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_vac.common.envs import LeanVecEnv, step_envs
from sb3_vac.common.exploration import Exploration, Explorer
from sb3_vac.common.masks import MaskReader, reset_infos
from sb3_vac.inputs.checks import all_finite
from sb3_vac.inputs.spaces import Observations, arrays, map_observations
from sb3_vac.inputs.spaces.actions import nest_actions
from sb3_vac.inputs.spaces.nested import CONTAINERS
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.storage import StepInfos


class StepResult(NamedTuple):
    """What `VecEnv.step` returns."""

    observations: Observations
    rewards: np.ndarray
    dones: np.ndarray
    infos: list[dict[str, Any]]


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
        self.mask_reader, self._normalizer = MaskReader(env), unwrap_vec_normalize(env)
        self.masked = self.mask_reader.has_method
        if self.masked and not actions.mask_width:
            raise ValueError(
                "The env has action_masks(), but masks need discrete actions. Remove the method."
            )
        self._explorer, self._inner = Explorer(actions, env.num_envs, rng), env.unwrapped
        self._probs: np.ndarray | None = None
        self.observations: Observations | None = None  # the last that were stored
        self.features: Any = None  # what the policy last acted on
        self.restart()
        self.mark()

    def restart(self) -> None:
        """Forget the episodes under way, as the env is reset."""
        self.masks: np.ndarray | None = None
        self.mask_reader.note_reset()
        self._state: Any = self._memory and self._memory.start(self.env.num_envs)
        for env in range(self.env.num_envs):
            self._explorer.end_episode(env)

    def begin_rollout(self) -> None:
        """Notice changes to the policy's modules. Those to its weights need no notice."""
        self._actor = self._policy.fastest_actor(one_row=self.env.num_envs == 1)

    def act(
        self, observations: Observations, exploration: Exploration, noise: ActionNoise | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next actions, as the env takes them and as a buffer stores them."""
        if self.masked and self.masks is None:
            self.masks = self._read_masks()
        if (
            self.masks is not None
            and isinstance(self._policy, TabularPolicy)
            and not self.mask_reader.has_method
        ):
            self._policy.rule_out(observations, self.masks)  # such an env runs without its masks too
        self.features = observations
        if (memory := self._memory) is not None:
            self._stack = memory.stack(memory.encode(observations), self._state)
            self.features = memory.features(self._stack)
        outputs = None if exploration.share >= 1 else self._actor(self.features)
        chosen = self._explorer.act(outputs, exploration, self.masks)
        if self._with_probs:
            self._probs = self._explorer.behavior_probs(outputs, chosen, exploration.share, self.masks)
        if noise is not None:
            chosen = np.clip(chosen + np.reshape(noise(), (len(chosen), -1)), -1, 1)
        actions = self._actions.to_env(chosen)
        stored = actions if self._actions.discrete else self._actions.to_stored(chosen)
        return nest_actions(actions, self._policy.action_space) if self._nested else actions, stored

    def step(self, actions: np.ndarray) -> StepResult:
        env = self.env
        if isinstance(env, LeanVecEnv) or type(env) is DummyVecEnv:
            outcome = StepResult(*step_envs(env, actions, self.masked and self.mask_reader.has_method))  # type: ignore[arg-type]
        else:
            observations, rewards, dones, infos = self._step_unclipped(actions)
            # The env may reuse its arrays.
            outcome = StepResult(_copy(observations), np.asarray(rewards), np.asarray(dones), infos)

        self.mark()
        if self._normalizer is not None:  # now, before a callback can use the env
            self._raw = self._unscaled(outcome)
        return outcome

    def _step_unclipped(self, actions: np.ndarray) -> tuple[Any, ...]:
        """`env.step`, but with last observations from which `VecNormalize`'s scaling can be undone."""
        env = self.env
        if env is not self._normalizer or not isinstance(env, VecNormalize) or not env.norm_obs:
            return env.step(actions)
        limit, env.clip_obs = env.clip_obs, np.inf
        try:
            _, *rest = env.step(actions)
        finally:
            env.clip_obs = limit
        return env.normalize_obs(env.get_original_obs()), *rest

    def mark(self) -> None:
        """The env is where the model believes it to be."""
        self._first_reset_info = next(iter(reset_infos(self._inner)), None)

    def lose_track(self) -> None:
        """Someone else has reset the env."""
        self._first_reset_info = {}

    def was_reset(self) -> bool:
        """Whether someone else, such as an evaluation, has reset the env since."""
        return next(iter(reset_infos(self._inner)), None) is not self._first_reset_info

    def store(
        self,
        buffer: ReplayBuffer,
        previous: Observations,
        actions: np.ndarray,
        outcome: StepResult,
        step: int,
    ) -> Observations:
        """Add the step from the observations `previous`, and return the new ones. Both are unscaled.

        SB3's version fails on discrete observations under `VecNormalize`, and rounds whole numbers down.
        """
        raw, rewards, dones, infos = outcome
        if self._normalizer is not None:
            raw, rewards = self.__dict__.pop("_raw", None) or self._unscaled(outcome)
        check_finite("reward", rewards, step)
        check_finite("observation", raw, step)
        finished = dones.nonzero()[0].tolist()
        following = _copy(raw) if finished or isinstance(raw, dict) else raw
        for env in finished:
            self._explorer.end_episode(env)
            if (final := infos[env].get("terminal_observation")) is not None:
                check_finite("observation", final, step)
                final = final if self._normalizer is None else self._normalizer.unnormalize_obs(final)
                if infos[env].get("TimeLimit.truncated"):
                    _warn_if_overwritten(env, previous, final, raw)
                map_observations(partial(_put_row, env), following, final)
        if self.masks is not None or self._probs is not None or self._explorer.random:
            infos = StepInfos(infos)
            infos.behavior_probs, infos.random = self._probs, self._explorer.random
            if self.masks is not None:
                infos.masks = self._advance_masks(self.masks, outcome, finished)
        buffer.add(previous, following, actions, rewards, dones, infos)  # type: ignore[arg-type]
        if self._memory is not None:
            self._state = self._memory.advance(self._stack, actions)
            if finished:
                self._state[finished] = 0
        self.observations = outcome.observations
        return raw

    def _advance_masks(
        self, before: np.ndarray, outcome: StepResult, finished: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The masks of a step's two states. Where the second is unknown, the first stands in for it."""
        if self.was_reset():
            return before, before
        self.mask_reader.note_step(outcome.dones, outcome.infos)
        self.masks = self._read_masks()
        after = self.masks.copy() if finished else self.masks
        for env in finished:
            final = self.mask_reader.final(outcome.infos[env])
            after[env] = final if final is not None and self._actions.leaves_a_choice(final) else before[env]
        return before, after

    def _read_masks(self) -> np.ndarray:
        return self._actions.check_masks(self.mask_reader.read(), self.env.num_envs)

    def unscaled_observations(self, observations: Observations) -> Observations:
        """The latest `observations` as the buffer holds them: what `VecNormalize` makes these from."""
        if (normalizer := self._normalizer) is None or not normalizer.norm_obs:
            return observations
        original: Any = normalizer.get_original_obs()
        if keys := normalizer.norm_obs_keys:
            original = observations | {key: original[key] for key in keys}  # type: ignore[operator]
        if self.env is normalizer:
            return original
        undone = normalizer.unnormalize_obs(observations)
        return map_observations(
            _before_scaling, observations, normalizer.normalize_obs(original), original, undone
        )

    def _unscaled(self, outcome: StepResult) -> tuple[Observations, np.ndarray]:
        normalizer = self._normalizer
        assert normalizer is not None
        rewards = normalizer.get_original_reward()
        if self.env is not normalizer:
            undone = normalizer.unnormalize_reward(outcome.rewards)
            rewards = _before_scaling(outcome.rewards, normalizer.normalize_reward(rewards), rewards, undone)
        return self.unscaled_observations(outcome.observations), rewards


def _before_scaling(
    seen: np.ndarray, scaled: np.ndarray, original: np.ndarray, undone: np.ndarray
) -> np.ndarray:
    """`original`, except where a wrapper around `VecNormalize` has changed what that made of it."""
    return original if np.array_equal(seen, scaled) else np.where(seen == scaled, original, undone)


def check_finite(what: str, values: object, step: int) -> None:
    for part in values.values() if isinstance(values, dict) else (values,):
        if not all_finite(np.asarray(part)):
            raise ValueError(
                f"The env returned a NaN or infinite {what} at step {step}. It was not stored, and the "
                "weights are intact. Fix the env: a check of what its step() returns will show where."
            )


def _copy(observations: Observations) -> Observations:
    return map_observations(np.array, observations)


def _warn_if_overwritten(env: int, before: Observations, final: Observations, reset: Observations) -> None:
    """A `VecEnv` resets an env before it hands over the last observation, which is out of our reach."""
    for old, last, new in zip(arrays(before), arrays(final), arrays(reset), strict=True):
        if new.dtype.kind == "f" and np.allclose(last, new[env], 1e-6, 0) and (old[env] != last).all():
            warnings.warn(
                "An episode's last observation equals the next one's first. If the env reuses one array, "
                "its VecEnv has overwritten it: return a copy from step().",
                stacklevel=1,
            )


def _put_row(row: int, target: np.ndarray, value: np.ndarray) -> None:
    rounds = target.dtype.kind != "f" and np.asarray(value).dtype.kind == "f"
    target[row] = np.rint(value) if rounds else value
