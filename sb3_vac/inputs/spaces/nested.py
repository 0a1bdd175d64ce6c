"""Tuple and nested Dict observations, in the flat form that SB3 can store."""

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

CONTAINERS = (spaces.Tuple, spaces.Dict)
Path = tuple[str | int, ...]


def walk(space: spaces.Space, path: Path = ()) -> Iterator[tuple[Path, spaces.Space]]:
    """Each part that is no Dict or Tuple, with the keys that lead to it."""
    if not isinstance(space, CONTAINERS):
        yield path, space
        return
    for key, part in space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces):
        yield from walk(part, (*path, key))


def paths_of(space: spaces.Space) -> list[Path]:
    """The order of a space's parts. To Gymnasium, Dicts that differ only in that are equal."""
    return [path for path, _ in walk(space)]


def _name(path: Path) -> str:
    return "/".join(map(str, path))


def _widened(space: spaces.Space) -> spaces.Space:
    """An equal space whose sizes are int64. SB3 sums them in their own dtype, where 300 may become 44."""
    if isinstance(space, spaces.Dict):
        parts = {key: _widened(part) for key, part in space.spaces.items()}
        changes: dict[str, object] = {"spaces": parts}
        if all(part is space[key] for key, part in parts.items()):
            return space
    elif isinstance(space, spaces.MultiDiscrete) and space.nvec.dtype != np.int64:
        changes = {"nvec": space.nvec.astype(np.int64)}
    elif isinstance(space, spaces.Discrete) and np.asarray(space.n).dtype != np.int64:
        changes = {"n": np.int64(space.n)}
    else:
        return space
    wide = copy(space)
    vars(wide).update(changes)
    return wide


def flatten_space(space: spaces.Space) -> spaces.Space:
    """The space that a model works in. One that is neither a Tuple nor a nested Dict stays what it is.

    A Tuple of Discrete spaces becomes a MultiDiscrete. Any other becomes a Dict whose keys are the paths to
    its parts, such as "0" or "arm/angle". `nested_space` of the result gives `space` back.
    """
    parts = dict(walk(space))
    if not isinstance(space, spaces.Tuple) and all(len(path) <= 1 for path in parts):
        return _widened(space)
    flat: Any
    if isinstance(space, spaces.Tuple) and {type(part) for part in space.spaces} == {spaces.Discrete}:
        sizes, starts = ([getattr(part, name) for part in space.spaces] for name in ("n", "start"))
        flat = spaces.MultiDiscrete(sizes, start=starts)
    else:
        flat = spaces.Dict([(_name(path), _widened(part)) for path, part in parts.items()])
        if len(flat.spaces) < len(parts):
            raise ValueError(f"Two parts of {space} have the same path. Rename the key that holds a '/'.")
    # On the space itself, so that every saved model, policy and buffer carries it.
    flat._nested = space, list(parts)
    return flat


def nested_space(space: spaces.Space) -> spaces.Space | None:
    """The space that `flatten_space` made `space` from, if it did."""
    return getattr(space, "_nested", (None,))[0]


def flatten_observations(observations: Any, space: spaces.Space) -> Any:
    """One observation, or a batch with the batch axis inside each part, in `flatten_space`'s form.

    `space` may be nested or flat. Observations that are flat already are returned as they are.
    """
    if not hasattr(space, "_nested"):
        space = flatten_space(space)
    nested, paths = getattr(space, "_nested", (None, ()))
    if nested is None or isinstance(observations, np.ndarray):
        return observations
    if isinstance(space, spaces.Dict) and isinstance(observations, Mapping):  # noqa: SIM102
        if observations.keys() == space.spaces.keys():
            return observations
    try:
        if isinstance(nested, spaces.Tuple) and len(observations) != len(nested):
            raise IndexError
        parts = []
        for path in paths:
            part = observations
            for key in path:
                part = part[key]
            parts.append(part)
        if isinstance(space, spaces.Dict):
            return {key: np.asarray(part) for key, part in zip(space.spaces, parts, strict=True)}
        return np.array(parts, space.dtype).T
    except (KeyError, IndexError, TypeError, ValueError):
        raise ValueError(
            f"The observation does not have the parts of {nested}. If it is the tuple (obs, info) that "
            "env.reset() returns, pass obs alone. In a batch, each part has the batch axis."
        ) from None


class FlatObservations(gym.ObservationWrapper):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.observation_space = flatten_space(env.observation_space)

    def observation(self, observation: object) -> Any:
        return flatten_observations(observation, self.observation_space)


class VecFlatObservations(VecEnvWrapper):
    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv, flatten_space(venv.observation_space))

    def reset(self) -> VecEnvObs:
        return flatten_observations(self.venv.reset(), self.observation_space)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for env in np.flatnonzero(dones):
            if (final := infos[env].get("terminal_observation")) is not None:
                infos[env]["terminal_observation"] = flatten_observations(final, self.observation_space)
        return flatten_observations(observations, self.observation_space), rewards, dones, infos


def flatten_env(env: Any) -> Any:
    """`env`, wrapped if its observations are nested."""
    if flatten_space(env.observation_space) == env.observation_space:
        return env
    return VecFlatObservations(env) if isinstance(env, VecEnv) else FlatObservations(env)
