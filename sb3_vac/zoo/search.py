"""Optuna search spaces for our algorithms, and the conversion of a trial back to hyperparameters."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import optuna
from gymnasium import spaces
from optuna.trial import TrialState
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_vac import BFFReplayBuffer
from sb3_vac.common.collection import scaled_parts
from sb3_vac.inputs.spaces import CATEGORICAL, Categories, flatten_space, has_images
from sb3_vac.inputs.spaces.actions import flat_actions
from sb3_vac.policies import TabularPolicy
from sb3_vac.settings.defaults import MOST_LISTED
from sb3_vac.zoo.configs import Hyperparams

_NET_ARCH = {"small": [64, 64], "medium": [128, 128], "large": [256, 256]}
_MOST_REMEMBERED = 256  # entries of an observation; a history of more is too slow to try on the off chance


class Dimension(NamedTuple):
    """One parameter of a search."""

    name: str
    values: list[Any] | tuple[float, float]  # choices, or the ends of a log-uniform range
    sets: str | None = None  # the hyperparameter that `convert` makes of it, if that has another name
    when: Callable[[Mapping[str, object]], object] = lambda drawn: True  # given the parameters before it


def _space(algo: str, is_table: bool, n_envs: int, by_ratio: bool) -> list[Dimension]:
    modes = Dimension("residual_mode", ["clip", "flip"])
    if algo == "vac_paper":  # only what the paper itself varies; its step size follows beta
        return [Dimension("beta", (3.0, 1e3)), Dimension("ent_coef", [0.0, 0.01, 0.1]), modes]
    rates = (0.02, 1.0) if is_table else (1e-4, 5e-3)
    space = [
        Dimension("one_minus_gamma", (1e-3, 1.0), sets="gamma"),  # horizons from 1000 steps down to one
        Dimension("learning_rate", rates),
        Dimension("actor_learning_rate", rates),
        Dimension("batch_size", [64, 128, 256]),
        *_update_counts([16, 64, 256] if is_table else [4, 8, 16], n_envs, by_ratio),
        Dimension("n_steps", [1, 3, 5]),
        Dimension("exploration_eps", [0.0, 0.03, 0.1, 0.3]),
        Dimension("exploration_repeat", [1, 4, 16], when=lambda drawn: drawn.get("exploration_eps", 1)),
    ]
    if not is_table:
        space.append(Dimension("net_arch", list(_NET_ARCH), sets="policy_kwargs"))
    if algo == "discrete_sac":  # its temperature is learned
        return [*space, Dimension("tau", (0.05, 1.0) if is_table else (2e-3, 0.2))]
    if algo == "vac":
        space += [
            Dimension("beta", (1e3, 1e6)),
            modes,
            Dimension("auto_ent_coef", [True, False], sets="ent_coef"),
        ]
        if not is_table:
            space.append(Dimension("n_critics", [1, 2], sets="policy_kwargs"))
            space.append(Dimension("joint_actions", [True, False], sets="policy_kwargs"))
            space.append(Dimension("history", [0, 2, 8]))
    return [
        *space,
        Dimension("ent_coef", (1e-3, 0.5), when=lambda drawn: not drawn.get("auto_ent_coef")),
        # Not the paper's 1, whose trials end worst.
        Dimension("bootstrap_grad_weight", [0.0, 0.1, 0.2, 0.5]),
    ]


def _update_counts(transitions: list[int], n_envs: int, by_ratio: bool) -> list[Dimension]:
    """2, 4 or 8 updates for a middling number of `transitions`. A step of `train_freq` brings `n_envs`."""
    frequencies = [max(1, count // n_envs) for count in transitions]
    scale = frequencies[1] * n_envs / transitions[1]
    updates = Dimension("gradient_steps", [round(steps * scale) for steps in (2, 4, 8)])
    if by_ratio:
        updates = Dimension("replay_ratio", [steps / transitions[1] for steps in (2, 4, 8)])
    return [Dimension("train_freq", sorted(set(frequencies))), updates]


def allowed_by(env: VecEnv) -> list[str]:
    """The dimensions that only some envs have a use for, and this one does."""
    actions, scaled = flat_actions(env.action_space), scaled_parts(unwrap_vec_normalize(env))
    sizes = Categories(actions).sizes.tolist() if isinstance(actions, CATEGORICAL) else []
    observations = flatten_space(env.observation_space)
    small = not has_images(observations) and spaces.flatdim(observations) <= _MOST_REMEMBERED
    joint = len(sizes) > 1 and math.prod(sizes) <= 4 * MOST_LISTED
    return ["history"] * (small and not scaled) + ["joint_actions"] * joint


def describe_run(
    trial: optuna.Trial, hyperparams: Mapping[str, Any], given: Iterable[str], allowed: Iterable[str] = ()
) -> None:
    """Note on the trial what `sample` must know and the Zoo does not pass to it.

    :param given: keys set with --hyperparams, which the search leaves alone
    :param allowed: from `allowed_by`
    """
    fixed = set(given)
    policy = hyperparams["policy"]
    if set(hyperparams.get("policy_kwargs") or {}) - {"net_arch"}:
        fixed.add("policy_kwargs")  # the Zoo would replace the whole dict
    buffer_class: type[ReplayBuffer] = hyperparams.get("replay_buffer_class") or BFFReplayBuffer
    if hyperparams.get("formulation") == "v" or not issubclass(buffer_class, BFFReplayBuffer):
        fixed |= {"n_steps", "history"}
    is_stock = policy in ("MlpPolicy", "MultiInputPolicy") and "policy_kwargs" not in fixed
    if not is_stock or hyperparams.get("second_sample", "auto") not in ("auto", "same"):
        fixed.add("history")
    if hyperparams.get("formulation") == "v":
        fixed |= {"n_critics", "joint_actions", "exploration_repeat"}
    if hyperparams.get("pessimism") not in (None, "auto"):
        fixed.add("n_critics")  # it takes two
    if hyperparams.get("behavior") == "uniform":
        fixed |= {"exploration_eps", "exploration_repeat", "n_steps"}
    if hyperparams.get("target_entropy", "auto") != "auto":
        fixed.add("ent_coef")  # which entropy tuning sets
    is_table = issubclass(policy, TabularPolicy) if isinstance(policy, type) else policy == "TabularPolicy"
    trial.set_user_attr("fixed", sorted(fixed))
    trial.set_user_attr("allowed", list(allowed))
    trial.set_user_attr("tabular", is_table)
    trial.set_user_attr("by_ratio", hyperparams.get("replay_ratio") is not None)


def start_with_defaults(trial: optuna.Trial) -> None:
    """Make this the trial that draws nothing and so runs the config as it stands, if the study lacks one."""
    earlier = [other for other in trial.study.get_trials(deepcopy=False) if other.number < trial.number]
    # A trial that has only just begun, in another process, may not have said so yet.
    is_first = not any(
        other.state != TrialState.FAIL and other.user_attrs.get("defaults", other.state == TrialState.RUNNING)
        for other in earlier
    )
    trial.set_user_attr("defaults", is_first)
    if is_first:
        vars(trial)["should_prune"] = lambda: False  # the others are measured against its final return


def _describe(name: str, trial: optuna.trial.FrozenTrial) -> str:
    length = trial.user_attrs.get("episode_length")
    return f"{name} (trial {trial.number}): {trial.value:.6g}" + (
        f", in episodes of {length:.0f} steps" if length else ""
    )


def verdict(study: optuna.Study) -> str:
    """The best trial's return beside that of the defaults."""
    finished = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
    defaults = next((trial for trial in finished if trial.user_attrs.get("defaults")), None)
    if defaults is None:
        return "The trial of the defaults has not finished, so there is nothing to set the best one beside."
    best, line = study.best_trial, _describe("Defaults", defaults)
    if best.value == defaults.value:
        return f"{line}\nNo trial did better. Keep the defaults."
    return (
        f"{line}\n{_describe('Best', best)}\n"
        "Each is one run, and the best of many is partly chance: confirm it on new seeds."
    )


def sample(algo: str, trial: optuna.Trial, n_actions: int, n_envs: int, additional_args: dict) -> Hyperparams:
    """With `algo` bound, a sampler as the Zoo calls them."""
    notes, params = trial.user_attrs, dict[str, Any]()
    if notes.get("defaults"):
        return {}
    space = _space(algo, notes.get("tabular", False), n_envs, notes.get("by_ratio", False))
    # Optuna refuses to change the choices of a study that is under way.
    begun = {k: v for other in trial.study.get_trials(deepcopy=False) for k, v in other.distributions.items()}
    fixed = {*notes.get("fixed", []), *{"history", "joint_actions"}.difference(notes.get("allowed", []))}
    for name, values, sets, when in space:
        if {name, sets} & fixed or not when(params):
            continue
        if isinstance(values, list):
            params[name] = trial.suggest_categorical(name, getattr(begun.get(name), "choices", values))
        else:
            params[name] = trial.suggest_float(name, *values, log=True)
    return convert(params)


def convert(sampled_params: Mapping[str, Any]) -> Hyperparams:
    """A trial's parameters as hyperparameters."""
    hyperparams = dict(sampled_params)
    if "one_minus_gamma" in hyperparams:
        hyperparams["gamma"] = 1 - hyperparams.pop("one_minus_gamma")
    if "net_arch" in hyperparams:
        hyperparams["policy_kwargs"] = {"net_arch": list(_NET_ARCH[hyperparams.pop("net_arch")])}
    for name in ("n_critics", "joint_actions"):
        if name in hyperparams:
            hyperparams["policy_kwargs"][name] = hyperparams.pop(name)
    if hyperparams.pop("auto_ent_coef", False):
        hyperparams["ent_coef"] = "auto"
    return hyperparams
