"""The Zoo's `ExperimentManager`, with our algorithms' configs and searches, and files that stay whole."""

import argparse
import warnings
from collections import OrderedDict
from copy import copy
from pathlib import Path
from typing import Any

import optuna
from rl_zoo3.exp_manager import ExperimentManager
from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_vac.saving.atomic import replacing
from sb3_vac.zoo import hyperparams, search
from sb3_vac.zoo.configs import OWN_ALGOS, UPDATE_COUNTS, ConfigError, Hyperparams
from sb3_vac.zoo.normalization import load_statistics, normalize_and_stack, statistics_of
from sb3_vac.zoo.saving import loadable, staged, swapped

# Keys of which the Zoo takes text and numbers, but not the objects that a config in Python may hold.
_TEXT_ONLY = ("policy", "learning_rate", "clip_range", "clip_range_vf", "delta_std")


class Manager(ExperimentManager):
    """What the Zoo's `train` script builds after `register()`."""

    _env_allows: tuple[str, ...] = ()  # the dimensions of a search that this env has a use for
    _frames: int | None = None  # to stack, which `_maybe_normalize` does in the Zoo's place
    _study: optuna.Study | None = None
    _trial: optuna.Trial | None = None

    def read_hyperparameters(self) -> tuple[Hyperparams, Hyperparams]:
        return (
            hyperparams.read_hyperparameters(self)
            if self.algo in OWN_ALGOS
            else super().read_hyperparameters()
        )

    def _preprocess_hyperparams(self, hyperparams: Hyperparams) -> Any:
        objects = {key: hyperparams.pop(key) for key in _TEXT_ONLY if callable(hyperparams.get(key))}
        settings, *rest = super()._preprocess_hyperparams(hyperparams)
        self._frames, self.frame_stack = self.frame_stack, None  # type: ignore[has-type]
        return settings | objects, *rest

    def create_envs(self, n_envs: int, eval_env: bool = False, no_log: bool = False) -> VecEnv:
        env = super().create_envs(n_envs, eval_env, no_log)
        if self.algo == "vac" and self.optimize_hyperparameters:
            self._env_allows = tuple(search.allowed_by(env))
        return env

    def _maybe_normalize(self, env: VecEnv, eval_env: bool) -> VecEnv:
        saved = statistics_of(self.trained_agent, self.env_name) if self.trained_agent else None

        def normalize(env: VecEnv) -> VecEnv:
            if saved:
                print(f"Loading VecNormalize statistics from {saved}")
                env = load_statistics(saved, env, training=not eval_env)
            else:
                env = super(Manager, self)._maybe_normalize(env, eval_env)
            if isinstance(env, VecNormalize) and self._trial and self._trial.params:
                env.gamma = HYPERPARAMS_CONVERTER[self.algo](dict(self._trial.params)).get("gamma", env.gamma)
            return env

        wanted = normalize if saved or self.normalize else None
        return normalize_and_stack(env, hyperparams.model_class(self.algo), wanted, self._frames)

    def _load_pretrained_agent(self, settings: Hyperparams, env: VecEnv) -> BaseAlgorithm:
        if UPDATE_COUNTS & settings.keys() and hasattr(hyperparams.model_class(self.algo), "replay_ratio"):
            # The one that is given displaces the saved one.
            settings = dict.fromkeys(UPDATE_COUNTS) | settings
        model = super()._load_pretrained_agent(settings, env)
        normalizer = model.get_vec_normalize_env()
        if normalizer is None and getattr(model, "learned_with_vec_normalize", False):
            raise ConfigError(
                f"{self.trained_agent} learned under VecNormalize, and its statistics are not in "
                f"{Path(self.trained_agent).parent / self.env_name}. Resume it from its run's folder, or "
                "pass --hyperparams normalize=True to gather new ones."
            )
        if normalizer is not None:
            normalizer.gamma = getattr(model, "gamma", normalizer.gamma)
            if not statistics_of(self.trained_agent, self.env_name):
                message = f"{self.trained_agent} has no saved VecNormalize statistics, so they start afresh."
                warnings.warn(message, stacklevel=1)
        return model

    def _save_config(self, saved_hyperparams: Hyperparams) -> None:
        args = argparse.Namespace(**loadable(vars(self.args)))
        with staged(self.params_path) as stage, swapped(self, params_path=stage, args=args):
            super()._save_config(OrderedDict(loadable(saved_hyperparams)))

    def save_trained_model(self, model: BaseAlgorithm) -> None:
        """The buffer comes last, since it is the likeliest to fill the disk."""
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

    def _create_sampler(self, sampler_method: str) -> optuna.samplers.BaseSampler:
        if sampler_method != "tpe" or self.algo not in OWN_ALGOS:
            return super()._create_sampler(sampler_method)
        # Without groups, TPE models only the parameters that every trial has, and the defaults have none.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            return optuna.samplers.TPESampler(
                n_startup_trials=self.n_startup_trials, seed=self.seed, multivariate=True, group=True
            )

    def objective(self, trial: optuna.Trial) -> float:
        if self.algo in OWN_ALGOS:
            search.describe_run(trial, self._hyperparams, self.custom_hyperparams or {}, self._env_allows)
            search.start_with_defaults(trial)
            self._study = trial.study
        manager = copy(self)  # trials may run on threads
        manager._trial = trial
        return ExperimentManager.objective(manager, trial)

    def hyperparameters_optimization(self) -> None:
        super().hyperparameters_optimization()
        if self._study:
            print(search.verdict(self._study))
