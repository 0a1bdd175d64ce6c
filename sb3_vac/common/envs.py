"""Wrapping envs, and what a model needs to know about one."""

import inspect
import warnings
from collections.abc import Sequence
from copy import copy, deepcopy
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize, unwrap_vec_normalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from sb3_vac.common.masks import FINAL_MASK, has_attribute
from sb3_vac.inputs.spaces import flatten_space, nested_space, parts_of
from sb3_vac.inputs.spaces.nested import CONTAINERS, flatten_env, paths_of, walk
from sb3_vac.replay.second_samples import Borrower
from sb3_vac.settings.declared import Settings

_IMMUTABLE = (bool, int, float, str, np.generic, type(None))


def step_envs(venv: DummyVecEnv, actions: np.ndarray, final_masks: bool = False) -> VecEnvStepReturn:
    """`DummyVecEnv.step` at a fraction of its cost, and right for an env that reuses its array.

    :param final_masks: read `action_masks()` at an episode's end, before the reset
    """
    unwatched: Any = getattr(venv, "unwatched", None)
    arrays: Any = {key: np.empty_like(array) for key, array in venv.buf_obs.items()}
    rewards, dones, infos = np.empty(venv.num_envs, np.float32), np.zeros(venv.num_envs, bool), []
    for index, env in enumerate(venv.envs):
        if unwatched is None:
            obs, rewards[index], terminated, truncated, info = env.step(actions[index])
        else:
            unwatched.render_mode = None
            try:
                obs, rewards[index], terminated, truncated, info = env.step(actions[index])
            finally:
                unwatched.render_mode = "rgb_array"
        info = (
            {key: item if isinstance(item, _IMMUTABLE) else deepcopy(item) for key, item in info.items()}
            if info
            else {}
        )
        info["TimeLimit.truncated"] = truncated and not terminated
        if terminated or truncated:
            # Before the reset can overwrite it.
            dones[index], info["terminal_observation"] = (
                True,
                deepcopy(obs),
            )
            if final_masks and not terminated:
                info[FINAL_MASK] = deepcopy(env.get_wrapper_attr("action_masks")())
            obs, venv.reset_infos[index] = env.reset()
        for key, array in arrays.items():
            array[index] = obs if key is None else obs[key]
        infos.append(info)
    return arrays.get(None, arrays), rewards, dones, infos


class LeanVecEnv(DummyVecEnv):
    """What a model wraps a single env in."""

    # An env that SB3 put in rgb_array mode. Some prepare pictures at every step, so until a picture is
    # asked for, it steps with rendering off.
    unwatched: gym.Env | None = None

    @cached_property
    def _has_masks(self) -> bool:
        return self.has_attr("action_masks")

    def step_wait(self) -> VecEnvStepReturn:
        return step_envs(self, self.actions, self._has_masks)

    def get_images(self) -> Sequence[np.ndarray | None]:
        self.unwatched = None
        return super().get_images()


class SpacesOnlyEnv(gym.Env):
    """Stands in where SB3 wants an env only for its spaces."""

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, **_: Any) -> Any:  # type: ignore[override]
        raise RuntimeError("This model has no env to run. Call set_env(env), or give the callback its own.")

    def step(self, action: Any) -> Any:
        return self.reset()


def check_env_kind(env: Any) -> None:
    if isinstance(env, gym.vector.VectorEnv):
        raise ValueError(
            "Gymnasium's vector envs reset in another way than SB3's. In place of gym.make_vec, use "
            "stable_baselines3.common.env_util.make_vec_env."
        )


def wrap_env(env: GymEnv, verbose: int, monitor_wrapper: bool) -> VecEnv:
    check_env_kind(env)
    normalizer = unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None
    space = None if normalizer is None else normalizer.observation_space
    if isinstance(space, spaces.Tuple):
        raise ValueError(
            "VecNormalize cannot pass on Tuple observations. Leave it out, as the model scales observations "
            "and rewards itself, or put Gymnasium's FlattenObservation around each env."
        )
    if (
        normalizer
        and space is not None
        and normalizer.norm_obs
        and nested_space(flatten_space(space)) is not None
    ):
        raise ValueError("VecNormalize cannot scale nested observations. Pass it norm_obs=False.")
    wrapped: Any = BaseAlgorithm._wrap_env(flatten_env(env), verbose, monitor_wrapper)
    if isinstance(env, VecEnv):
        return wrapped
    return BaseAlgorithm._wrap_env(LeanVecEnv([lambda: wrapped.unwrapped.envs[0]]))


def spare_rendering(venv: VecEnv) -> None:
    """For an env made from its id: step it as `gym.make(id)` would have, if that means without rendering."""
    lean: Any = venv.unwrapped
    env = lean.envs[0].unwrapped
    default = inspect.signature(type(env).__init__).parameters.get("render_mode")
    spec = gym.registry.get(getattr(env.spec, "id", ""))
    if spec is None or spec.additional_wrappers or spec.kwargs.get("render_mode"):
        return
    if default is not None and default.default is None and vars(env).get("render_mode") == "rgb_array":
        lean.unwatched = env


def check_same_order(space: spaces.Space, env: VecEnv) -> None:
    """A mask lists the choices in the order of the env's own Dict, which must then be the model's."""
    if paths_of(space) != paths_of(env.action_space) and has_attribute(env, "action_masks"):
        raise ValueError(
            f"The env's action masks are in the order of {env.action_space}, and the model's actions in that "
            f"of {space}. Give the env's Dict its keys in the model's order."
        )


def check_wrapper_order(env: VecNormalize | None, space: spaces.Space) -> None:
    """A buffer stores raw observations and has `env` scale them, so nothing may reshape them after it."""
    if env is not None and env.norm_obs:
        scaled, seen = parts_of(env.observation_space), parts_of(space)
        if any(
            key not in seen or scaled[key].shape != seen[key].shape for key in env.norm_obs_keys or scaled
        ):
            raise ValueError(
                "A wrapper around VecNormalize changes the observations' shape, as frame stacking does. "
                "Stack first, with VecNormalize(VecFrameStack(env, n)), or pass norm_obs=False."
            )


def evaluations_on(env: VecEnv, callback: BaseCallback | None) -> list[EvalCallback]:
    """Those among the callbacks that play on `env` itself, each with a warning."""

    def core(venv: VecEnv) -> Any:
        inner = getattr(venv, "unwrapped", venv)
        return inner.envs[0].unwrapped if isinstance(inner, DummyVecEnv) else inner

    if isinstance(callback, EvalCallback) and core(callback.eval_env) is core(env):
        warnings.warn(
            "EvalCallback evaluates on the training env, which cuts its episodes short. Give it its own env.",
            stacklevel=4,
        )
        return [callback] * (callback.eval_freq > 0)
    return [found for child in getattr(callback, "callbacks", ()) for found in evaluations_on(env, child)]


def declared_periodic(env: VecEnv, space: spaces.Space, settings: Settings) -> Any:
    """The env's `periodic_observations`, if they fit the `space` that the model sees."""
    if "periodic" in settings["replay_buffer_kwargs"] or not has_attribute(env, "periodic_observations"):
        return False
    declared = env.get_attr("periodic_observations", 0)[0]
    try:
        Borrower(space, declared)
    except ValueError as error:  # a wrapper may have changed the observations
        if settings["second_sample"].startswith("bff") or settings["formulation"] == "v":
            raise ValueError(
                f"The env's periodic_observations do not fit what the model sees. {error} "
                "Pass replay_buffer_kwargs=dict(periodic=...)."
            ) from error
        return False
    return declared


def raw_space(space: spaces.Space, env: VecNormalize | None) -> spaces.Space:
    """The space of what a buffer stores. `VecNormalize` declares images by their normalised bounds."""
    if env is None or not env.norm_obs:
        return space
    if not isinstance(space, spaces.Dict):
        inner = env.venv.observation_space
        return inner if is_image_space(inner) and inner.shape == space.shape else space
    # In a Dict it overwrites the env's own space, so only the arrays can tell.
    seen = getattr(env.unwrapped, "buf_obs", None) or getattr(env, "old_obs", None)
    parts = dict(space.spaces)
    for key in env.norm_obs_keys or ():
        shape = parts[key].shape or ()
        if len(shape) == 3 and parts[key] == spaces.Box(-env.clip_obs, env.clip_obs, shape):
            if not isinstance(seen, dict):
                parts[key] = spaces.Box(-np.inf, np.inf, shape)
            elif seen[key].dtype == np.uint8:
                parts[key] = spaces.Box(0, 255, shape, np.uint8)
    return space if parts == space.spaces else spaces.Dict(list(parts.items()))


def same_but_for_bounds(first: spaces.Space, second: spaces.Space) -> bool:
    def outline(part: spaces.Space) -> object:
        return part.shape if isinstance(part, spaces.Box) and not is_image_space(part) else part

    return {key: outline(part) for key, part in parts_of(first).items()} == {
        key: outline(part) for key, part in parts_of(second).items()
    }


def with_bounds_of(space: spaces.Space, other: spaces.Space) -> spaces.Space:
    """`other`, with a Dict's parts in the order that the first layer has them."""
    if not isinstance(space, spaces.Dict):
        return other
    ordered = copy(other)
    ordered.spaces = {key: other[key] for key in space.spaces}  # type: ignore[attr-defined,index]
    return ordered


def lies_within(inner: spaces.Space, outer: spaces.Space) -> bool:
    if isinstance(inner, CONTAINERS) and type(inner) is type(outer):
        parts, other = dict(walk(inner)), dict(walk(outer))
        return parts.keys() == other.keys() and all(lies_within(parts[path], other[path]) for path in parts)
    if not (isinstance(inner, spaces.Box) and isinstance(outer, spaces.Box) and inner.shape == outer.shape):
        return inner == outer
    return bool((inner.low >= outer.low).all() and (inner.high <= outer.high).all())
