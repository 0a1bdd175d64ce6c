"""Turn `[LABEL=]ALGO[@SETTINGS][:KEY=VALUE,...]` into an algorithm's name and plain hyperparameters."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym

from sb3_vac.experiments.compare.assignments import parse_assignments, parse_value, refuse_repeats
from sb3_vac.experiments.compare.building import ALGORITHMS
from sb3_vac.experiments.compare.errors import CompareError
from sb3_vac.experiments.compare.task import Task
from sb3_vac.zoo import configs

_SYNTAX = re.compile(
    r"(?:(?P<label>[^=:@]+)=)?(?P<algo>[\w.-]+)(?:@(?P<source>(?:[A-Za-z]:[\\/])?[^:]+))?(?::(?P<overrides>.+))?"
)
# What all algorithms share: the flag that sets it.
_SHARED = {"n_timesteps": "--steps", "seed": "--first-seed", "env": "--env", "env_kwargs": "--env-kwargs"}


@dataclass(frozen=True)
class Variant:
    label: str
    algo: str
    # Where the settings beneath the overrides came from, in words.
    source: str
    hyperparams: dict[str, Any]


def resolve_variant(text: str, task: Task, gamma: float | None = None) -> Variant:
    """Layer the settings: the config entry, then `gamma`, then the variant's own overrides."""
    match = _SYNTAX.fullmatch(text.strip())
    if match is None:
        raise CompareError(
            "expected ALGO or ALGO:KEY=VALUE,KEY=VALUE. Separate algorithms with spaces, as in "
            "--algos vac vac:residual_mode=clip dqn"
        )
    algo = _algorithm_name(match["algo"])
    source, hyperparams = _entry(algo, match["source"], task)
    if gamma is not None:
        hyperparams["gamma"] = gamma
    overrides = parse_assignments(match["overrides"]) if match["overrides"] else []
    refuse_repeats([key for key, _ in overrides])
    for key, value in overrides:
        _override(hyperparams, key, value)
    for key in hyperparams.keys() & _SHARED.keys():
        raise CompareError(f"{key} is the same for every algorithm; set it with {_SHARED[key]}.")
    plain = {key: _plain(key, value) for key, value in hyperparams.items()}
    return Variant((match["label"] or text).strip(), algo, source, plain)


def _algorithm_name(typed: str) -> str:
    if "." in typed:
        return typed
    spellings = {name.replace("_", ""): name for name in ALGORITHMS}
    try:
        return spellings[re.sub("[-_]", "", typed.lower())]
    except KeyError:
        raise CompareError(
            f"unknown algorithm {typed!r}.{configs.suggest(typed.lower(), ALGORITHMS)} "
            f"Choose from {', '.join(ALGORITHMS)}, or give module.Class."
        ) from None


def _entry(algo: str, source: str | None, task: Task) -> tuple[str, dict[str, Any]]:
    entry: dict[str, Any] = {}
    if source == "defaults" or (source is None and algo not in ALGORITHMS):
        description = "library defaults"
    elif source is None and algo not in configs.OWN_ALGOS and find_spec("rl_zoo3") is None:
        description = "library defaults (the RL Zoo is not installed)"
    else:
        entry = configs.load_hyperparams(algo, task.env, source)
        owner = "sb3-vac" if algo in configs.OWN_ALGOS else "the RL Zoo"
        description = Path(source).name if source else f"{owner}'s {algo}.yml"
        # A reader should not take an untuned baseline for a tuned one.
        with suppress(configs.ConfigError):
            if entry == configs.load_hyperparams(algo, "default", source):
                description += ", default entry"

    entry.pop("n_timesteps", None)
    wanted = entry.pop("env_kwargs", None) or {}
    if isinstance(wanted, str):
        wanted = configs.evaluate("env_kwargs", wanted)
    if missing := [f"{key}={value!r}" for key, value in wanted.items() if key not in task.env_kwargs]:
        raise CompareError(
            f"{description} sets env_kwargs, but all algorithms must share one env. "
            f"Pass --env-kwargs {' '.join(missing)}"
        )
    entry.setdefault("policy", "MlpLstmPolicy" if algo == "ppo_lstm" else "MlpPolicy")
    # The `default` entries are written for flat observations.
    if isinstance(task.observation_space, gym.spaces.Dict) and "env_wrapper" not in entry:
        for flat in ("MlpPolicy", "MlpLstmPolicy"):
            if entry["policy"] == flat:
                entry["policy"] = flat.replace("Mlp", "MultiInput")
    return description, entry


def _override(hyperparams: dict[str, Any], dotted_key: str, text: str) -> None:
    key, *path = dotted_key.split(".")
    value = parse_value(text)
    if not path:
        hyperparams.update(configs.clean_hyperparams({key: value}))
        return
    if not key.endswith("_kwargs"):
        raise CompareError(f"{dotted_key}: only arguments such as policy_kwargs have parts to set.")
    # Merged as code, since both sides may hold objects such as nn.Tanh.
    is_code = value == text and re.search(r"[.(]", text)
    base = hyperparams.get(key) or {}
    hyperparams[key] = _merged(
        base if isinstance(base, str) else repr(base), path, text if is_code else repr(value)
    )


def _merged(base: str, path: list[str], value: str) -> str:
    name, *rest = path
    return f"dict({base}, {name}={_merged(f'{base}.get({name!r}, {{}})', rest, value) if rest else value})"


def _plain(key: str, value: Any) -> Any:
    """One spelling for equal settings: JSON data wherever that loses nothing, and otherwise the code."""
    if isinstance(value, str) and (key.endswith("_kwargs") or key == "normalize"):
        evaluated = configs.evaluate(key, value)
        try:
            return evaluated if json.loads(json.dumps(evaluated)) == evaluated else value
        except TypeError:
            return value
    try:
        return json.loads(json.dumps(value))
    except TypeError:
        raise CompareError(
            f"{key} holds a Python object, which a result file cannot record. Write it as a string, such as "
            '"dict(activation_fn=nn.ReLU)", "lin_1e-3" or "module.Class".'
        ) from None
