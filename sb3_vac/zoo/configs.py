"""Hyperparameter files in the RL Zoo's format, read without importing the Zoo."""

import difflib
import importlib
import importlib.util
import os
import re
import runpy
import sys
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.noise import ActionNoise

from sb3_vac.inputs.assignments import WORDS, run_code
from sb3_vac.inputs.checks import missing_extra
from sb3_vac.zoo.yaml_files import ConfigError, read_yaml

Hyperparams = dict[str, Any]
OWN_ALGOS = ("vac", "vac_paper", "discrete_sac", "npg")
# Keys that describe the run and its env. Whoever builds the env honours or refuses them.
RUN_KEYS = frozenset(
    {
        *("n_timesteps", "n_envs", "normalize", "frame_stack", "callback"),
        *("env_kwargs", "env_wrapper", "vec_env_wrapper", "monitor_kwargs"),
    }
)
# These also take lin_START_END_SHARE. The Zoo reads the others itself, and knows only lin_START.
_OWN_SCHEDULE_KEYS = ("actor_learning_rate", "beta", "ent_coef", "exploration_eps", "novelty_coef")
SCHEDULE_KEYS = frozenset({*_OWN_SCHEDULE_KEYS, "learning_rate", "clip_range", "clip_range_vf", "delta_std"})
_COUNT_KEYS = frozenset(
    {
        *("n_timesteps", "n_envs", "frame_stack", "buffer_size", "batch_size", "learning_starts"),
        *(
            "gradient_steps",
            "n_steps",
            "n_epochs",
            "target_update_interval",
            "policy_delay",
            "exploration_repeat",
        ),
    }
)
_NUMBER_KEYS = frozenset({"gamma", "tau", "gae_lambda", "noise_std"})
_CODE_KEYS = ("policy_kwargs", "replay_buffer_class", "replay_buffer_kwargs")
_NOISE_TYPES = ("normal", "ornstein-uhlenbeck")
UPDATE_COUNTS = {"gradient_steps", "replay_ratio"}
_POLICIES = ("MlpPolicy", "CnnPolicy", "MultiInputPolicy", "TabularPolicy")
_NUMBER = re.compile(r"[-+]?(\d[\d_]*(\.\d*)?|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """One env's part of a config file."""

    source: str
    name: str
    hyperparams: Hyperparams
    lines: dict[str, int]  # empty for a config in Python

    def where(self, key: str) -> str:
        line = f", line {self.lines[key]}" if key in self.lines else ""
        return f"{self.source}{line}, entry {self.name}"

    def blame(self, message: str) -> str:
        """For someone else's error: where the first key that it names stands, or nothing."""
        key = next((word for word in re.findall(r"\w+", message) if word in self.lines), None)
        return f" ({key} is set in {self.where(key)}.)" if key else ""

    def without(self, keys: Iterable[str]) -> "Entry":
        """What remains in force once these keys are overridden."""
        return replace(self, lines={key: self.lines[key] for key in self.lines.keys() - set(keys)})


def config_path(algo: str) -> Path:
    """The file that holds an algorithm's settings: one of ours, or the installed Zoo's."""
    if algo in OWN_ALGOS:
        package = Path(__file__).resolve().parents[1]
        # A wheel carries the folder inside the package; a checkout keeps it beside it.
        folder = package / "zoo_configs"
        return (folder if folder.is_dir() else package.parent / "zoo_configs") / f"{algo}.yml"
    spec = importlib.util.find_spec("rl_zoo3")
    if spec is None or spec.origin is None:
        raise ConfigError(
            f"{algo!r} is not one of {', '.join(OWN_ALGOS)}. "
            + missing_extra("zoo", "Reading the settings of other algorithms")
        )
    package = Path(spec.origin).parent
    folder = package / "hyperparams" if (package / "hyperparams").is_dir() else package.parent / "hyperparams"
    files = {path.stem: path for path in sorted(folder.glob("*.yml"))}
    if algo not in files:
        raise ConfigError(f"Unknown algorithm {algo!r}. Choose from {', '.join([*OWN_ALGOS, *files])}.")
    return files[algo]


def load_hyperparams(algo: str, env_id: str, conf_file: str | os.PathLike | None = None) -> Hyperparams:
    """Return the entry for `env_id`, or else the `default` one, as tidied by `clean_hyperparams`.

    :param algo: one of `OWN_ALGOS`, or one of the Zoo's algorithms
    :param conf_file: in place of the algorithm's own file: YAML, or, as in the Zoo, a Python file or
        module with a `hyperparams` dict
    :raises ConfigError: naming the file, the line and the key
    """
    return read_entry(algo, env_id, conf_file).hyperparams


def read_entry(algo: str, env_id: str, conf_file: str | os.PathLike | None = None) -> Entry:
    """As `load_hyperparams`, with the place of each key."""
    source = os.fspath(conf_file or config_path(algo))
    entries, lines = _read_entries(source)
    name = _choose_entry(entries, env_id.rpartition(":")[2], source)
    if not isinstance(entries[name], Mapping):
        raise ConfigError(f"{source}: {name} must have indented `key: value` lines under it.")
    entry = Entry(
        source, name, {}, {_clean_key(key): n for (owner, key), n in lines.items() if owner == name}
    )
    for key, value in deepcopy(entries[name]).items():
        try:
            _add_cleaned(entry.hyperparams, key, value)
        except ConfigError as error:
            raise ConfigError(f"{entry.where(_clean_key(key))}: {error}") from None
    return entry


def _read_entries(source: str) -> tuple[Mapping[object, Any], dict[tuple[str, str], int]]:
    path = Path(source).expanduser()
    lines: dict[tuple[str, str], int] = {}
    if path.is_file() and path.suffix == ".py":
        entries = runpy.run_path(str(path)).get("hyperparams")
    elif path.is_file():
        entries, lines = read_yaml(path)
    elif re.fullmatch(r"\w+(\.\w+)*", source) and path.suffix.lower() not in (".yml", ".yaml", ".py"):
        try:
            entries = getattr(importlib.import_module(source), "hyperparams", None)
        except ModuleNotFoundError as error:
            raise ConfigError(f"{source} is neither a file nor an importable module: {error}.") from None
    else:
        raise ConfigError(f"There is no config file {source}.")
    if not isinstance(entries, Mapping):
        raise ConfigError(
            f"{source} holds no entries. It must map env ids, or `default`, to hyperparameters "
            "(in Python, in a dict called `hyperparams`)."
        )
    return entries, lines


def _choose_entry(entries: Mapping[Any, object], env_id: str, source: str) -> str:
    if env_id in entries:
        return env_id
    names = {str(name).strip().lower(): name for name in entries}
    is_atari = env_id in gym.registry and "AtariEnv" in str(gym.registry[env_id].entry_point)
    for wanted in (env_id.lower(), *(["atari"] if is_atari else []), "default"):
        if wanted in names:
            return names[wanted]
    raise ConfigError(
        f"{source} has no entry for {env_id} and no `default` entry.{suggest(env_id, map(str, entries))} "
        f"Hyperparameters go indented under a line `{env_id}:`."
    )


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the closest known name; empty if none is close."""
    return "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(name, list(known), n=1))


def clean_hyperparams(hyperparams: Mapping[str, object]) -> Hyperparams:
    """Tidy values as people type them (`"1e-3"`, `Flip`, `5e4` for a count), keeping them plain data."""
    cleaned: Hyperparams = {}
    for key, value in hyperparams.items():
        _add_cleaned(cleaned, key, value)
    return cleaned


def _clean_key(typed: object) -> str:
    return re.sub(r"[-\s]+", "_", str(typed).strip().lower())


def _add_cleaned(cleaned: Hyperparams, typed_key: object, value: object) -> None:
    key = _clean_key(typed_key)
    if key in cleaned:
        raise ConfigError(f"{key} is given twice; keep one.")
    cleaned[key] = _clean_value(key, parse_text(value) if isinstance(value, str) else value)


def parse_text(text: str) -> object:
    """The number, boolean or None that the text spells; otherwise the text."""
    text = text.strip()
    if _NUMBER.fullmatch(text):
        digits = text.replace("_", "")
        return int(digits) if digits.lstrip("+-").isdigit() and len(digits) < 100 else float(digits)
    return WORDS.get(text.lower(), text)


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return is_real and abs(value if isinstance(value, int) else float(value)) <= sys.float_info.max


def _count(key: str, value: Any) -> int:
    if not _is_number(value) or value != int(value):
        raise ConfigError(f"{key} must be a whole number such as 50000 or 5e4, not {value!r}.")
    return int(value)


def _clean_value(key: str, value: object) -> Any:
    if key in _COUNT_KEYS and not (value is None and key in ("batch_size", "frame_stack")):
        count = _count(key, value)
        if count < 1 and key in ("n_timesteps", "n_envs", "frame_stack"):
            raise ConfigError(f"{key} must be at least 1, not {count}.")
        return count
    if key in _NUMBER_KEYS and not _is_number(value):
        raise ConfigError(f"{key} must be a number such as 0.99 or 1e-3, not {value!r}.")
    if key in SCHEDULE_KEYS:
        return _clean_schedule(key, value)
    if key == "train_freq":
        return _clean_train_freq(value)
    if isinstance(value, str) and (choices := _choices(key)):
        return next((choice for choice in choices if choice == _clean_key(value)), value)
    if isinstance(value, str):
        return next((name for name in (*_POLICIES, "auto") if name.lower() == value.lower()), value)
    return value


def _choices(key: str) -> Sequence[str]:
    from sb3_vac import VAC

    return VAC._declared[key].choices if key in VAC._declared else ()


def _clean_schedule(key: str, value: object) -> object:
    if _is_number(value) or callable(value):
        return value
    if value is None and key in ("actor_learning_rate", "exploration_eps", "novelty_coef", "clip_range_vf"):
        return None
    text = str(value).lower()
    prefix, *parts = text.split("_")
    numeric = all(_NUMBER.fullmatch(part) for part in parts)
    takes_auto, takes_our_schedules = key in ("beta", "ent_coef"), key in _OWN_SCHEDULE_KEYS
    if numeric and prefix == "auto" and takes_auto and len(parts) <= 1:
        return text
    if numeric and prefix == "lin" and len(parts) == 1:
        return text
    if numeric and prefix == "lin" and takes_our_schedules and len(parts) == 3:
        if not 0 < float(parts[2]) <= 1:
            raise ConfigError(f"{key}: the last number of {value!r} is a share of the run. Put it in (0, 1].")
        return text
    raise ConfigError(
        f"{key} must be {'auto, ' if takes_auto else ''}a number such as 0.001 or 1e-3, "
        f"or a schedule such as lin_1e-3{' or lin_1_0.1_0.5' if takes_our_schedules else ''}, not {value!r}."
    )


def _clean_train_freq(value: object) -> int | list[object]:
    if isinstance(value, str):  # YAML reads a Python tuple as text
        value = [parse_text(part.strip("()[]'\" ")) for part in value.split(",")]
    if not isinstance(value, list | tuple):
        return _count("train_freq", value)
    unit = str(value[-1]).lower().removesuffix("s") if len(value) == 2 else None
    if unit not in ("step", "episode"):
        raise ConfigError(f"train_freq must be a number of steps or a pair like [1, episode], not {value!r}.")
    return [_count("train_freq", value[0]), unit]


def evaluate(key: str, code: str) -> Any:
    """Run a value written in Python, such as `dict(activation_fn=nn.ReLU)`, with the names the Zoo offers."""
    try:
        return run_code(code)
    except Exception as error:
        raise ConfigError(f"{key}: cannot evaluate {code!r}: {error}") from None


def to_model_kwargs(hyperparams: Mapping[str, object], action_space: gym.Space | None = None) -> Hyperparams:
    """Turn an entry into the constructor's arguments, `policy` among them if the entry has one.

    `RUN_KEYS` are left out. As in the Zoo, strings such as `policy_kwargs` are run as Python, so a
    config deserves the same trust as a script.

    :param action_space: needed only by entries with a `noise_type`
    """
    from stable_baselines3.common.utils import LinearSchedule

    kwargs = {key: value for key, value in clean_hyperparams(hyperparams).items() if key not in RUN_KEYS}
    for key, value in kwargs.items():
        if isinstance(value, dict):
            kwargs[key] = deepcopy(value)  # SB3 writes into policy_kwargs
        elif key == "train_freq" and isinstance(value, list):
            kwargs[key] = tuple(value)
        elif not isinstance(value, str):
            continue
        elif key in SCHEDULE_KEYS and value.startswith("lin_"):
            start, *rest = map(float, value.split("_")[1:])
            kwargs[key] = LinearSchedule(start, *(rest or (0.0, 1.0)))
        elif key in ("policy", "replay_buffer_class") and "." in value:
            kwargs[key] = import_class(key, value)
        elif key in _CODE_KEYS:
            kwargs[key] = evaluate(key, value)
    for key in ("policy_kwargs", "replay_buffer_kwargs"):
        if not isinstance(kwargs.get(key), dict | None):
            raise ConfigError(f"{key} must be a dict, such as dict(key=value), not {kwargs[key]!r}.")
    if noise := pop_noise(kwargs):
        kwargs["action_noise"] = _action_noise(noise["noise_type"], noise["noise_std"], action_space)
    return kwargs


def import_class(key: str, name: str) -> type:
    """The class with a dotted name, given as the value of `key`."""
    module, _, attribute = name.rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise ConfigError(f"{key}: cannot import {name}: {error}") from None


def pop_noise(hyperparams: Hyperparams) -> Hyperparams:
    """Take out `noise_type` and `noise_std`. Return them as the Zoo spells them, or nothing for no noise."""
    if "noise_std" in hyperparams and "noise_type" not in hyperparams:
        raise ConfigError(f"noise_std needs a noise_type: one of {', '.join(_NOISE_TYPES)}.")
    typed, std = hyperparams.pop("noise_type", None), hyperparams.pop("noise_std", None)
    if typed is None:
        return {}
    noise_type = re.sub(r"[_\s]+", "-", str(typed).strip().lower())
    if noise_type not in _NOISE_TYPES:
        raise ConfigError(f"noise_type must be one of {', '.join(_NOISE_TYPES)} or none, not {typed!r}.")
    if std is None:
        raise ConfigError("noise_type needs a noise_std, such as 0.1.")
    return {"noise_type": noise_type, "noise_std": std}


def overridden(hyperparams: Mapping[str, object], overrides: Mapping[str, object]) -> Hyperparams:
    """An entry under its overrides. Of two keys that say the same thing, an override displaces the other."""
    displaced = UPDATE_COUNTS if UPDATE_COUNTS & overrides.keys() else set()
    kept = {key: value for key, value in hyperparams.items() if key not in displaced}
    return kept | dict(overrides)


def _action_noise(noise_type: str, std: float, action_space: gym.Space | None) -> ActionNoise:
    from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise

    classes = dict(zip(_NOISE_TYPES, (NormalActionNoise, OrnsteinUhlenbeckActionNoise), strict=True))
    if not isinstance(action_space, gym.spaces.Box):
        raise ConfigError(f"noise_type needs a Box action_space, not {action_space}.")
    return classes[noise_type](np.zeros(action_space.shape), np.full(action_space.shape, std))
