"""Optuna search spaces for our algorithms, and the conversion of a trial back to hyperparameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import optuna
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_vac import BFFReplayBuffer
from sb3_vac.policies import TabularPolicy

# A list holds choices, and a tuple the ends of a log-uniform range.
Space = dict[str, list[Any] | tuple[float, float]]

_NET_ARCH = {"small": [64, 64], "medium": [128, 128], "large": [256, 256]}
# Parameters that are searched under another name, as in the Zoo's own spaces.
_SETS = {"one_minus_gamma": "gamma", "net_arch": "policy_kwargs"}
_SETS |= {"n_critics": "policy_kwargs", "auto_ent_coef": "ent_coef"}


def _space(algo: str, is_table: bool) -> Space:
    rates = (0.02, 1.0) if is_table else (1e-4, 5e-3)
    if algo == "vac_paper":  # only what the paper itself varies; its step size follows beta
        return {"beta": (3.0, 1e3), "ent_coef": [0.0, 0.01, 0.1], "residual_mode": ["clip", "flip"]}
    space: Space = {
        "one_minus_gamma": (1e-3, 0.05),
        "learning_rate": rates,
        "actor_learning_rate": rates,
        "batch_size": [64, 128, 256],
        "train_freq": [16, 64, 256] if is_table else [4, 8, 16],
        "gradient_steps": [2, 4, 8],
        "n_steps": [1, 3, 5],
    }
    if not is_table:
        space["net_arch"] = list(_NET_ARCH)
    if algo == "discrete_sac":  # its temperature is learned
        space["tau"] = (0.05, 1.0) if is_table else (2e-3, 0.2)
    else:
        space |= {"ent_coef": (1e-3, 0.5), "bootstrap_grad_weight": [0.0, 0.1, 0.2, 0.5, 1.0]}
    if algo == "vac":
        space |= {"beta": (1e3, 1e6), "residual_mode": ["clip", "flip"], "auto_ent_coef": [True, False]}
        if not is_table:
            space["n_critics"] = [1, 2]
    return space


def describe_run(trial: optuna.Trial, hyperparams: Mapping[str, Any], given: Iterable[str]) -> None:
    """Note on the trial what `sample` must know and the Zoo does not pass to it.

    :param given: keys set with --hyperparams, which the search leaves alone
    """
    fixed = set(given)
    policy = hyperparams["policy"]
    if set(hyperparams.get("policy_kwargs") or {}) - {"net_arch"}:
        fixed.add("policy_kwargs")  # the Zoo would replace the whole dict
    buffer_class: type[ReplayBuffer] = hyperparams.get("replay_buffer_class") or BFFReplayBuffer
    if hyperparams.get("formulation") == "v" or not issubclass(buffer_class, BFFReplayBuffer):
        fixed.add("n_steps")
    if hyperparams.get("formulation") == "v":
        fixed.add("n_critics")
    if hyperparams.get("target_entropy", "auto") != "auto":
        fixed.add("ent_coef")  # which it steers
    is_table = issubclass(policy, TabularPolicy) if isinstance(policy, type) else policy == "TabularPolicy"
    trial.set_user_attr("fixed", sorted(fixed))
    trial.set_user_attr("tabular", is_table)


def sample(
    algo: str, trial: optuna.Trial, n_actions: int, n_envs: int, additional_args: dict
) -> dict[str, Any]:
    """With `algo` bound, a sampler as the Zoo calls them."""
    fixed = trial.user_attrs.get("fixed", [])
    params: dict[str, Any] = {}
    for name, values in _space(algo, trial.user_attrs.get("tabular", False)).items():
        if name in fixed or _SETS.get(name) in fixed:
            continue
        if isinstance(values, list):
            params[name] = trial.suggest_categorical(name, values)
        else:
            params[name] = trial.suggest_float(name, *values, log=True)
    return convert(params)


def convert(sampled_params: Mapping[str, Any]) -> dict[str, Any]:
    """A trial's parameters as hyperparameters."""
    hyperparams = dict(sampled_params)
    if "one_minus_gamma" in hyperparams:
        hyperparams["gamma"] = 1 - hyperparams.pop("one_minus_gamma")
    if "net_arch" in hyperparams:
        hyperparams["policy_kwargs"] = {"net_arch": list(_NET_ARCH[hyperparams.pop("net_arch")])}
    if "n_critics" in hyperparams:
        hyperparams["policy_kwargs"]["n_critics"] = hyperparams.pop("n_critics")
    if hyperparams.pop("auto_ent_coef", False):
        hyperparams["ent_coef"] = "auto"
    return hyperparams
