"""Gather a run's hyperparameters from its config, an Optuna trial and the command line, and check them."""

import argparse
import inspect
from collections import OrderedDict
from pathlib import Path
from pprint import pprint
from typing import Any

import rl_zoo3.utils
from rl_zoo3 import ALGOS
from rl_zoo3.exp_manager import ExperimentManager

from sb3_vac.inputs.assignments import AssignmentError, parse_argument, parse_value
from sb3_vac.zoo.configs import (
    RUN_KEYS,
    ConfigError,
    Hyperparams,
    clean_hyperparams,
    config_path,
    evaluate,
    import_class,
    overridden,
    pop_noise,
    read_entry,
    suggest,
    to_model_kwargs,
)
from sb3_vac.zoo.normalization import statistics_of

# The Zoo converts these itself, and only from plain data.
_LEFT_TO_THE_ZOO = {"learning_rate", "clip_range", "clip_range_vf", "delta_std", "noise_type", "noise_std"}
_SET_BY_FLAGS = {
    "env": "--env",
    "seed": "--seed",
    "verbose": "--verbose",
    "device": "--device",
    "tensorboard_log": "--tensorboard-log",
}


class StoreTyped(argparse.Action):
    """In place of the Zoo's `key:value` flags, which run every value as Python."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        pairs = dict(getattr(namespace, self.dest) or {})
        try:
            for key, text in (pair for argument in values for pair in parse_argument(argument)):
                pairs[key] = parse_value(text, vars(rl_zoo3.utils))
        except AssignmentError as error:
            raise argparse.ArgumentError(self, str(error)) from None
        setattr(namespace, self.dest, pairs)


def model_class(algo: str) -> type:
    """The class of the models that an entry of the Zoo's table builds."""
    return getattr(ALGOS[algo], "model_class", ALGOS[algo])


def read_hyperparameters(manager: ExperimentManager) -> tuple[Hyperparams, Hyperparams]:
    """In place of the manager's own method: the hyperparameters to use, and their plain form to save."""
    if Path(manager.config).parts[-2:] == ("hyperparams", f"{manager.algo}.yml"):
        # Without --conf-file the manager looks in the Zoo's own folder, which lacks our algorithms.
        chosen = getattr(manager.args, "conf_file", None) or Path(manager.config).is_file()
        manager.config = manager.config if chosen else str(config_path(manager.algo))
    print(f"Loading hyperparameters from: {manager.config}")
    file = read_entry(manager.algo, manager.env_name.gym_id, manager.config)
    manager.custom_hyperparams = clean_hyperparams(manager.custom_hyperparams or {})
    overrides = overridden(_from_trial(manager), manager.custom_hyperparams)
    entry = overridden(file.hyperparams, overrides)
    vars(manager)["config_entry"] = file.without(overrides)  # for errors that arise later
    try:
        entry |= pop_noise(entry)
    except ConfigError as error:
        raise ConfigError(f"{error}{file.without(overrides).blame(str(error))}") from None
    if manager.trained_agent and statistics_of(manager.trained_agent, manager.env_name):
        if not overrides.get("normalize", True):
            raise ConfigError(
                f"{manager.trained_agent} learned under VecNormalize, so it goes on with its statistics. "
                "Leave out normalize=False, or start a new run."
            )
        entry["normalize"] = entry.get("normalize") or True
    if manager.n_timesteps > 0:
        entry.setdefault("n_timesteps", manager.n_timesteps)
    for key, example in (("policy", "MlpPolicy"), ("n_timesteps", "1e5")):
        if entry.get(key) is None:
            raise ConfigError(f"{file.where(key)} has no {key}. Add a line such as `{key}: {example}`.")
    converted: Hyperparams = {}
    for key, value in entry.items():
        try:
            entry[key] = _checked(key, value, manager.algo)
            _check_env_key(key, value)
            if key not in _LEFT_TO_THE_ZOO and key != "policy":
                converted |= to_model_kwargs({key: entry[key]})
                _check_setting(key, converted.get(key), manager.algo)
        except ConfigError as error:
            raise error if key in overrides else ConfigError(f"{file.where(key)}: {error}") from None

    if "env_kwargs" in entry:
        entry["env_kwargs"] = manager.env_kwargs or entry["env_kwargs"]
        # The Zoo would evaluate on an env built without the config's arguments.
        manager.eval_env_kwargs = manager.eval_env_kwargs or entry["env_kwargs"]

    saved = OrderedDict(sorted(entry.items()))
    print("Hyperparameters (those being tuned will be overridden):")
    pprint(dict(saved))
    return entry | converted, saved


def _from_trial(manager: ExperimentManager) -> Hyperparams:
    if manager.trial_id is None:
        return {}
    if not (manager.storage and manager.study_name):
        raise ConfigError("--trial-id needs the --storage and --study-name of its study.")
    try:
        return manager.load_trial(manager.storage, manager.study_name, manager.trial_id)
    except (IndexError, KeyError):
        raise ConfigError(
            f"{manager.storage} has no trial {manager.trial_id} in a study {manager.study_name}."
        ) from None


def _checked(key: str, value: object, algo: str) -> object:
    """Refuse what the constructor would; on resuming, SB3's `load` would accept any key in silence."""
    parameters = inspect.signature(model_class(algo).__init__).parameters  # type: ignore[misc]
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    known = {*parameters, *RUN_KEYS, "noise_type", "noise_std"}
    if key in _SET_BY_FLAGS:
        raise ConfigError(f"{key} cannot be set as a hyperparameter. Use the flag {_SET_BY_FLAGS[key]}.")
    if key not in known and not takes_any:
        raise ConfigError(f"{algo} has no hyperparameter {key}.{suggest(key, known)}")
    kind = parameters[key].annotation if key in parameters else None
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    if kind in (bool, int, float) and not isinstance(value, float | int if kind is float else int):
        wanted = {bool: "true or false", int: "a whole number", float: "a number such as 0.5 or 1e-3"}
        raise ConfigError(f"{key} must be {wanted[kind]}, not {value!r}.")
    return value


def _check_setting(key: str, value: object, algo: str) -> None:
    """By the setting's own declaration, if the algorithm is one of ours."""
    if value is not None and key in (declared := getattr(model_class(algo), "_declared", {})):
        try:
            declared[key].checked(value)
        except ValueError as error:
            raise ConfigError(str(error)) from None


def _check_env_key(key: str, value: Any) -> None:
    """The Zoo's own errors for these do not name the key."""
    if key == "env_kwargs" and not isinstance(value, dict):
        raise ConfigError(f"env_kwargs must hold `key: value` pairs, not {value!r}.")
    is_code = key in ("normalize", "monitor_kwargs") and isinstance(value, str)
    if is_code and not isinstance(evaluate(key, value), dict):
        raise ConfigError(f"{key} must be a dict, such as dict(key=value), not {value!r}.")
    if key in ("env_wrapper", "vec_env_wrapper", "callback"):
        for item in value if isinstance(value, list) else [value]:
            name = next(iter(item), None) if isinstance(item, dict) else item
            if isinstance(name, str):
                import_class(key, name)
