"""An env's action masks, from wherever it gives them, and evaluation that keeps to them."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common import evaluation
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import PolicyPredictor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from sb3_vac.inputs.spaces.actions import flat_mask

IN_INFO = "action_mask"  # Gymnasium's key
FINAL_MASK = "terminal_action_mask"  # in the info of an episode's last step, as `step_envs` leaves it


def has_attribute(env: VecEnv, name: str) -> bool:
    """False on a batched simulator that has no envs to ask, or answers None to everything."""
    try:
        found = env.has_attr(name)
    except (NotImplementedError, AttributeError):
        return False
    inner = env.unwrapped
    if not found or type(inner).has_attr is not VecEnv.has_attr or isinstance(inner, DummyVecEnv):
        return found
    values = env.get_attr(name)
    return values is not None and len(values) > 0 and values[0] is not None


class MaskReader:
    """Reads `action_masks()` of a `VecEnv` wrapper or of each env, or else `info["action_mask"]`."""

    def __init__(self, env: VecEnv) -> None:
        self._env, wrapper = env, env
        while not hasattr(type(wrapper), "action_masks") and isinstance(wrapper, VecEnvWrapper):
            wrapper = wrapper.venv
        self._of_all = getattr(wrapper, "action_masks") if hasattr(type(wrapper), "action_masks") else None  # noqa: B009
        self.has_method = self._of_all is not None or has_attribute(env, "action_masks")
        self._infos: Sequence[Mapping[str, object]] | None = None  # None right after a reset

    @property
    def in_info(self) -> bool:
        """Known once the env has been reset."""
        infos = reset_infos(self._env)
        return not self.has_method and len(infos) > 0 and all(IN_INFO in info for info in infos)

    def note_reset(self) -> None:
        self._infos = None

    def note_step(self, dones: np.ndarray, infos: Sequence[Mapping[str, Any]]) -> None:
        if not self.has_method:
            after_reset = reset_infos(self._env)
            self._infos = [after_reset[env] if done else infos[env] for env, done in enumerate(dones)]

    def read(self) -> np.ndarray:
        """A row for each env's present state."""
        if self._of_all is not None:
            return np.asarray(self._of_all(), bool).reshape(self._env.num_envs, -1)
        if self.has_method:
            masks = self._env.env_method("action_masks")
        else:
            masks = [_from_info(info) for info in self._infos or reset_infos(self._env)]
        return np.stack([flat_mask(mask, self._env.action_space) for mask in masks])

    def final(self, info: Mapping[str, object]) -> np.ndarray | None:
        """The mask of an episode's last state. None if the env was reset before it could be read."""
        mask = None if self._of_all is not None else info.get(FINAL_MASK if self.has_method else IN_INFO)
        return None if mask is None else flat_mask(mask, self._env.action_space)


def reset_infos(env: VecEnv) -> Sequence[Mapping[str, object]]:
    return getattr(env.unwrapped, "reset_infos", ())


def _from_info(info: Mapping[str, object]) -> object:
    if IN_INFO not in info:
        raise ValueError(
            f"The env's reset() gives info[{IN_INFO!r}], and a step did not. Give it at every step."
        )
    return info[IN_INFO]


def takes_masks(algorithm: type[BaseAlgorithm] | PolicyPredictor) -> bool:
    """Whether a model, or a class of them, has sb3-contrib's `predict(..., action_masks=...)`."""
    return "action_masks" in inspect.signature(algorithm.predict).parameters


class MaskTracker(VecEnvWrapper):
    """Follows an env's masks, for loops that know nothing of them."""

    def __init__(self, venv: VecEnv) -> None:
        super().__init__(venv)
        self.masks = MaskReader(venv)

    def reset(self) -> VecEnvObs:
        self.masks.note_reset()
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        outcome = self.venv.step_wait()
        if self.masks.in_info:
            self.masks.note_step(outcome[2], outcome[3])
        return outcome


class MaskedModel:
    """A stand-in for `model` whose `predict` keeps to the masks that `env` shows at that moment."""

    def __init__(self, model: PolicyPredictor, env: MaskTracker) -> None:
        self._model, self._masks, self._takes_masks = model, env.masks, takes_masks(model)
        self._discrete = not isinstance(env.action_space, spaces.Box)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def get_env(self) -> VecEnv:
        """SB3 copies `VecNormalize`'s statistics only between envs whose wrappers match one for one."""
        return MaskTracker(self.__getattr__("get_env")())

    def predict(self, *args: Any, **kwargs: Any) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        if self._takes_masks and (self._masks.has_method or (self._discrete and self._masks.in_info)):
            kwargs["action_masks"] = self._masks.read()
        return self._model.predict(*args, **kwargs)


def evaluate_policy(
    model: PolicyPredictor, env: gym.Env | VecEnv, *args: Any, **kwargs: Any
) -> tuple[float, float] | tuple[list[float], list[int]]:
    """SB3's `evaluate_policy`, with its arguments and results. It keeps masks and a model's memory."""
    masked = MaskTracker(env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env]))
    return evaluation.evaluate_policy(MaskedModel(model, masked), masked, *args, **kwargs)
