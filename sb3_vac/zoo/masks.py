"""Hand an env's action masks to `predict` in loops that know nothing of masks."""

import inspect
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv


def has_masks(env: VecEnv) -> bool:
    return env.has_attr("action_masks")


def takes_masks(algorithm: Any) -> bool:
    """Whether a model, or a class of them, has sb3-contrib's `predict(..., action_masks=...)`."""
    return "action_masks" in inspect.signature(algorithm.predict).parameters


def acting_in(model: Any, env: VecEnv) -> Any:
    """The model, or a stand-in whose `predict` keeps to the masks that `env` shows at that moment."""
    return _Masked(model, env) if takes_masks(model) and has_masks(env) else model


class _Masked:
    def __init__(self, model: Any, env: VecEnv) -> None:
        self._model, self._env = model, env

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        return self._model.predict(
            *args, action_masks=np.stack(self._env.env_method("action_masks")), **kwargs
        )
