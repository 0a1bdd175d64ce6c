"""Turn `[LABEL=]ALGO[@SETTINGS][:KEY=VALUE,...]` into an algorithm's name and plain hyperparameters."""

import json
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym

from sb3_vac.experiments.compare.building import ALGORITHMS
from sb3_vac.experiments.compare.records import CompareError, as_json
from sb3_vac.experiments.compare.task import Task
from sb3_vac.inputs.assignments import parse_assignments, parse_data, refuse_repeats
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
    text: str = ""  # as typed
    entry: configs.Entry | None = None
    shipped: bool = False  # whether the entry comes with a package, and so can change with it
    meant_for: float | None = None  # the steps for which the entry was tuned


def resolve_variant(text: str, task: Task, gamma: float | None = None) -> Variant:
    """Layer the settings: the config entry, then `gamma`, then the variant's own overrides."""
    match = _SYNTAX.fullmatch(text.strip())
    if match is None:
        raise CompareError(
            "expected ALGO or ALGO:KEY=VALUE,KEY=VALUE. Separate algorithms with spaces, as in "
            "--algos vac vac:residual_mode=clip dqn"
        )
    algo = _algorithm_name(match["algo"])
    source, entry = _entry(algo, match["source"], task)
    hyperparams = _fitted(dict(entry.hyperparams) if entry else {}, algo, source, task)
    if gamma is not None:
        hyperparams["gamma"] = gamma
    overrides = parse_assignments(match["overrides"]) if match["overrides"] else []
    refuse_repeats([key for key, _ in overrides])
    for key, value in overrides:
        _override(hyperparams, key, value)
    typed = {key: hyperparams[key] for key, _ in overrides if key in hyperparams}
    hyperparams = configs.overridden(hyperparams, typed)
    for key in hyperparams.keys() & _SHARED.keys():
        raise CompareError(f"{key} is the same for every algorithm; set it with {_SHARED[key]}.")
    plain = {key: _plain(key, value) for key, value in hyperparams.items()}
    steps = (
        entry.hyperparams.get("n_timesteps") if entry and entry.name.strip().lower() != "default" else None
    )
    entry = entry and entry.without(key.partition(".")[0] for key, _ in overrides)
    label = (match["label"] or text).strip()
    return Variant(label, algo, source, plain, text, entry, match["source"] is None, steps and float(steps))


def _algorithm_name(typed: str) -> str:
    if "." in typed:
        return typed
    spellings = {name.replace("_", ""): name for name in ALGORITHMS}
    spellings |= {"maskableppo": "ppo_mask", "recurrentppo": "ppo_lstm"}
    try:
        return spellings[re.sub("[-_]", "", typed.lower())]
    except KeyError:
        raise CompareError(
            f"unknown algorithm {typed!r}.{configs.suggest(typed.lower(), ALGORITHMS)} "
            f"Choose from {', '.join(ALGORITHMS)}, or give module.Class."
        ) from None


def _entry(algo: str, source: str | None, task: Task) -> tuple[str, configs.Entry | None]:
    if source == "defaults" or (source is None and algo not in ALGORITHMS):
        return "library defaults", None
    if source is None and algo not in configs.OWN_ALGOS and find_spec("rl_zoo3") is None:
        return "library defaults (the RL Zoo is not installed)", None
    algo = "ppo" if algo == "ppo_mask" else algo  # the Zoo has no file for it
    entry = configs.read_entry(algo, task.env, source)
    owner = "sb3-vac" if algo in configs.OWN_ALGOS else "the RL Zoo"
    description = Path(source).name if source else f"{owner}'s {algo}.yml"
    # A reader should not take an untuned baseline for a tuned one.
    return description + (", default entry" if entry.name.strip().lower() == "default" else ""), entry


def _fitted(entry: dict[str, Any], algo: str, description: str, task: Task) -> dict[str, Any]:
    """The entry without what the comparison decides, and with a policy that suits the env."""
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
    return entry


def _override(hyperparams: dict[str, object], dotted_key: str, text: str) -> None:
    key, *path = dotted_key.split(".")
    value = parse_data(text)  # code stays text, which a result file can record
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


def _plain(key: str, value: object) -> object:
    """One spelling for equal settings: JSON data wherever that loses nothing, and otherwise the code."""
    if isinstance(value, str) and (key.endswith("_kwargs") or key == "normalize"):
        evaluated = configs.evaluate(key, value)
        try:
            return evaluated if json.loads(json.dumps(evaluated)) == evaluated else value
        except TypeError:
            return value
    try:
        plain = json.loads(json.dumps(value))
        return plain if plain == as_json(value) else value  # keys that are numbers stay so
    except TypeError:
        raise CompareError(
            f"{key} holds a Python object, which a result file cannot record. Write it as a string, such as "
            '"dict(activation_fn=nn.ReLU)", "lin_1e-3" or "module.Class".'
        ) from None
