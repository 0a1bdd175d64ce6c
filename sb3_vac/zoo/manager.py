"""What we change in the Zoo's `ExperimentManager`. Each hook gets the Zoo's own method first."""

import argparse
import warnings
from collections import OrderedDict
from collections.abc import Callable
from copy import copy
from functools import partial, partialmethod
from pathlib import Path
from typing import Any
from unittest.mock import patch

import optuna
from rl_zoo3.exp_manager import ExperimentManager
from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_vac.saving.atomic import replacing
from sb3_vac.zoo import hyperparams, search
from sb3_vac.zoo.configs import OWN_ALGOS, UPDATE_COUNTS, ConfigError
from sb3_vac.zoo.normalization import load_statistics, normalize_and_stack, statistics_of
from sb3_vac.zoo.saving import loadable, staged

Method = Callable[..., Any]
# Keys of which the Zoo takes text and numbers, but not the objects that a config in Python may hold.
_TEXT_ONLY = ("policy", "learning_rate", "clip_range", "clip_range_vf", "delta_std")


def install_hooks() -> None:
    """Patch the class in place, since a user's script may have imported or subclassed it already."""
    for hook in (
        *(read_hyperparameters, _preprocess_hyperparams, create_envs, _load_pretrained_agent),
        *(_save_config, save_trained_model, _create_sampler, objective, hyperparameters_optimization),
    ):
        name = hook.__name__
        setattr(ExperimentManager, name, partialmethod(hook, getattr(ExperimentManager, name)))


def read_hyperparameters(self: ExperimentManager, zoo: Method) -> Any:
    return hyperparams.read_hyperparameters(self) if self.algo in OWN_ALGOS else zoo(self)


def _preprocess_hyperparams(self: ExperimentManager, zoo: Method, settings: dict[str, Any]) -> Any:
    objects = {key: settings.pop(key) for key in _TEXT_ONLY if callable(settings.get(key))}
    settings, *rest = zoo(self, settings)
    return settings | objects, *rest


def create_envs(self: ExperimentManager, zoo: Method, *args: Any, **kwargs: Any) -> VecEnv:
    manager = copy(self)  # trials may run on threads
    vars(manager).update(frame_stack=None, _maybe_normalize=partial(_normalize_and_stack, self))
    env = zoo(manager, *args, **kwargs)
    vars(self)["env_allows"] = (
        search.allowed_by(env) if self.algo == "vac" and self.optimize_hyperparameters else []
    )
    return env


def _normalize_and_stack(self: ExperimentManager, env: VecEnv, eval_env: bool) -> VecEnv:
    saved = statistics_of(self.trained_agent, self.env_name) if self.trained_agent else None

    def normalize(env: VecEnv) -> VecEnv:
        if saved:
            print(f"Loading VecNormalize statistics from {saved}")
            env = load_statistics(saved, env, training=not eval_env)
        else:
            env = self._maybe_normalize(env, eval_env)
        if isinstance(env, VecNormalize) and (trial := getattr(self, "trial", None)) and trial.params:
            env.gamma = HYPERPARAMS_CONVERTER[self.algo](dict(trial.params)).get("gamma", env.gamma)
        return env

    wanted = normalize if saved or self.normalize else None
    return normalize_and_stack(env, hyperparams.model_class(self.algo), wanted, self.frame_stack)


def _load_pretrained_agent(
    self: ExperimentManager, zoo: Method, settings: dict[str, Any], env: VecEnv
) -> Any:
    if UPDATE_COUNTS & settings.keys() and hasattr(hyperparams.model_class(self.algo), "replay_ratio"):
        settings = dict.fromkeys(UPDATE_COUNTS) | settings  # the one that is given displaces the saved one
    model = zoo(self, settings, env)
    normalizer = model.get_vec_normalize_env()
    if normalizer is None and getattr(model, "learned_with_vec_normalize", False):
        raise ConfigError(
            f"{self.trained_agent} learned under VecNormalize, and its statistics are not in "
            f"{Path(self.trained_agent).parent / self.env_name}. Resume it from its run's folder, or pass "
            "--hyperparams normalize=True to gather new ones."
        )
    if normalizer is not None:
        normalizer.gamma = getattr(model, "gamma", normalizer.gamma)
        if not statistics_of(self.trained_agent, self.env_name):
            message = f"{self.trained_agent} has no saved VecNormalize statistics, so they start afresh."
            warnings.warn(message, stacklevel=1)
    return model


def _save_config(self: ExperimentManager, zoo: Method, settings: dict[str, Any]) -> None:
    args = argparse.Namespace(**loadable(vars(self.args)))
    with staged(self.params_path) as stage, patch.multiple(self, params_path=stage, args=args):
        zoo(self, OrderedDict(loadable(settings)))


def save_trained_model(self: ExperimentManager, zoo: Method, model: Any) -> None:
    """In place of the Zoo's. The buffer comes last, since it is the likeliest to fill the disk."""
    print(f"Saving to {self.save_path}")
    if (normalizer := model.get_vec_normalize_env()) is not None:
        with replacing(Path(self.params_path, "vecnormalize.pkl")) as file:
            normalizer.save(str(file))
    with replacing(Path(self.save_path, f"{self.env_name}.zip")) as file:
        model.save(file)
    if self.save_replay_buffer and hasattr(model, "save_replay_buffer"):
        print("Saving replay buffer")
        with replacing(Path(self.save_path, "replay_buffer.pkl")) as file:
            model.save_replay_buffer(file)


def _create_sampler(self: ExperimentManager, zoo: Method, name: str) -> optuna.samplers.BaseSampler:
    if name != "tpe" or self.algo not in OWN_ALGOS:
        return zoo(self, name)
    # Without groups, TPE models only the parameters that every trial has, and the defaults have none.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        options: dict[str, Any] = {"n_startup_trials": self.n_startup_trials, "seed": self.seed}
        return optuna.samplers.TPESampler(multivariate=True, group=True, **options)


def objective(self: ExperimentManager, zoo: Method, trial: optuna.Trial) -> float:
    if self.algo in OWN_ALGOS:
        search.describe_run(
            trial, self._hyperparams, self.custom_hyperparams or {}, vars(self).get("env_allows", ())
        )
        search.start_with_defaults(trial)
        vars(self)["study"] = trial.study
    manager = copy(self)
    vars(manager)["trial"] = trial
    return zoo(manager, trial)


def hyperparameters_optimization(self: ExperimentManager, zoo: Method) -> None:
    zoo(self)
    if study := getattr(self, "study", None):
        print(search.verdict(study))
