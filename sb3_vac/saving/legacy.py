"""Opening the files of formats 1 to 3. No new model comes here, and no value here may change.

Those formats kept no defaults, only the number of their generation. So this module knows what each generation
chose, and gives an old model that column once, as it is loaded.
"""

import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.utils import LinearSchedule

from sb3_vac.inputs.spaces import Categories, has_images
from sb3_vac.policies import TabularPolicy
from sb3_vac.settings.defaults import Situation, follow
from sb3_vac.settings.schedules import Falling, LinearDecay, RunClock

if TYPE_CHECKING:
    from sb3_vac.common.algorithm import ActorCriticAlgorithm

# ---- names in pickles


_NAMES: dict[str, dict[str, type]] = {
    "sb3_vac.policies.tables": {"TabularPolicy": TabularPolicy},
    "sb3_vac.settings.schedules": {"Settling": LinearDecay},
    "sb3_vac.offline.defaults": {"Falling": Falling},
    "sb3_vac.offline.learn.defaults": {"Falling": Falling},
}


@contextmanager
def old_names() -> Iterator[None]:
    """Within this, the classes that old files name can be unpickled."""
    before = {name: sys.modules.get(name) for name in _NAMES}
    for name, classes in _NAMES.items():
        sys.modules[name] = stand_in = ModuleType(name)
        vars(stand_in).update(getattr(before[name], "__dict__", {}) | classes)
    # Optimizers of format 2 may hold a NumPy scalar as their learning rate, which torch refuses.
    scalars: Any = [np.float64(0).__reduce__()[0], np.dtype, type(np.dtype("f8")), type(np.dtype("f4"))]
    try:
        with th.serialization.safe_globals(scalars):
            yield
    finally:
        for name, module in before.items():
            if module is None:
                del sys.modules[name]
            else:
                sys.modules[name] = module


# ---- policies


def split_batch_norm(arguments: Mapping[str, object], weights: Mapping[str, th.Tensor]) -> dict[str, Any]:
    """The arguments of a policy for all that `batch_norm=True` used to switch on as well.

    :param weights: the policy's state dict
    """
    if "critic.layers.1.running_mean" not in weights or "critic.layers.0.bias" in weights:
        return {}
    features = weights["actor.layers.0.weight"].shape[1]
    return {
        "actor_layer_norm": arguments.get("layer_norm", True),
        "unit_weights": True,
        "actor_init_scale": 0.1,
        "log_std_init": -1.5 - 3.5 * math.tanh(0.6),
        "adam_beta1": 0.5 if features <= 128 else 0.9,
        "scale_values": arguments.get("scale_values", True) and "returns",
    }


def reward_scales(state: th.Tensor) -> th.Tensor:
    """The state of `RewardScales` that gives a batch-normalised critic the unit of value that it had."""
    size, square, discount = state[3:].tolist()
    horizon = 1 / max(1 - discount, 1e-3)
    variance = (horizon * size / 3) ** 2 + horizon * square / 2
    return th.cat([state[:3], state.new_tensor([state[1].item(), 0.0, variance])])


# ---- the generations of defaults

_ARCH = {"net_arch": {"pi": [64, 64], "qf": [128, 128]}, "n_critics": 1}
_COMMON: dict[str, object] = {
    **{"learning_starts": 100, "gradient_steps": 4, "exploration_repeat": 1, "policy_delay": 1},
    **{"bootstrap_grad_weight": 0.2, "pessimism": 0.5, "beta_factor": 100.0, "novelty_coef": 0.0},
    **{"ent_coef_factor": 0.05, "ent_coef_unit": "rewards", "entropy_per_dimension": None},
    **{"ent_gain_rate": 3e-3, "recency": False, "tempered": False, "cut_at_random": False},
    **{"goals_end": False, "random_steps": 0, "slow_noise": 0.0, "decay_steps": None, "most_envs": 1},
}
_NETWORK = {"learning_rate": 1e-3, "batch_size": 128, "train_freq": 8, "n_steps": 3, "exploration_eps": 0.0}
_TABLE = {"learning_rate": 0.5, "batch_size": 256, "train_freq": 64, "n_steps": 1, "exploration_eps": 0.2}


def _first(situation: Situation) -> dict[str, Any]:
    """Generation 1, which the baselines kept throughout."""
    if situation.kind == "table":
        column = _COMMON | _TABLE | {"tau": 1.0, "policy_defaults": {}}
        changed = {"learning_rate": LinearSchedule(0.5, 0.02, 1.0), "exploration_eps": 0.3}
        changed["ent_coef_factor"] = 0.002
    else:
        policy = _ARCH | {"normalize_observations": False}
        column = _COMMON | _NETWORK | {"tau": 0.02, "policy_defaults": policy}
        changed = {"exploration_eps": 0.1, "exploration_repeat": 4} if situation.kind == "network" else {}
    return column | changed if situation.algorithm == "VAC" else column


def _second(situation: Situation) -> dict[str, object]:
    column, kind = _first(situation), situation.kind
    if kind != "table":
        column["policy_defaults"] = _ARCH | {"normalize_observations": True}
    if situation.algorithm != "VAC":
        return column
    column |= {"goals_end": True, "recency": kind != "table"}
    if kind != "table":
        column |= {"learning_rate": LinearDecay(1e-3, 5e-5), "batch_size": 64}
    if kind == "network":
        column |= {"exploration_eps": LinearDecay(0.1, 0.0), "ent_coef_factor": 0.02}
    if kind == "box":
        column |= {"gradient_steps": 8, "ent_coef_factor": 1.0, "entropy_per_dimension": -0.5}
        column["policy_defaults"] |= {"n_critics": 2, "net_arch": [128, 128]}
    if has_images(situation.observation_space):
        column["bootstrap_grad_weight"] = 0.0
    if situation.uses_hindsight:
        column |= {"train_freq": 1, "gradient_steps": 1, "batch_size": 128}
    return column


def _is_robot(situation: Situation) -> bool:
    inputs, joints = map(spaces.flatdim, (situation.observation_space, situation.action_space))
    return situation.kind == "box" and joints >= 3 and inputs >= 10


def _robots_of_second(situation: Situation) -> dict[str, Any]:
    changes: dict[str, object] = {"learning_starts": 3000} if _is_robot(situation) else {}
    if situation.kind == "box" and spaces.flatdim(situation.action_space) >= 8:
        changes |= {"entropy_per_dimension": -1.0, "n_steps": 2, "pessimism": 1.0, "batch_size": 128}
    return changes


def _third(situation: Situation, batch_norm: bool) -> dict[str, Any]:
    """Generations 3 and 4, which differ only in who got `batch_norm`."""
    column: dict[str, Any] = _second(situation) | {"most_envs": 128}
    kind, given = situation.kind, situation.given
    policy = column["policy_defaults"]
    policy.pop("normalize_observations", None)
    if situation.algorithm != "VAC":
        return column
    column["cut_at_random"] = True
    if kind == "table":
        return column | {"learning_rate": LinearDecay(0.5, 0.02, hold=0)}
    if kind == "network":
        sizes = Categories(situation.action_space).sizes.tolist()
        joint = len(sizes) > 1 and math.prod(sizes) <= 512 and given["formulation"] == "q"
        if (given["policy_kwargs"] or {}).get("joint_actions", joint):
            policy["joint_actions"], column["n_steps"] = True, 1
    elif _is_robot(situation):
        column["learning_starts"] = 6000
    else:
        column["exploration_repeat"] = 32
    if batch_norm:
        policy["batch_norm"] = True
        column |= {"n_steps": 2, "bootstrap_grad_weight": 0.05}
    elif given["history"]:
        column |= {"n_steps": 1, "bootstrap_grad_weight": 0.5}
    if batch_norm and kind == "box":
        column |= {"batch_size": 128, "pessimism": 1.0, "policy_delay": 2, "bootstrap_grad_weight": 0.01}
        column |= {"ent_coef_factor": 0.35, "ent_gain_rate": 1.8e-3, "cut_at_random": False, "tempered": True}
    return column


def _column(generation: int, situation: Situation, weights: Mapping[str, th.Tensor]) -> dict[str, Any]:
    split = split_batch_norm(situation.given["policy_kwargs"] or {}, weights)
    if generation == 1:
        column = _first(situation)
    elif generation == 2:
        column = _second(situation) | _robots_of_second(situation)
    else:
        column = _third(situation, bool(split) and (generation > 3 or situation.kind == "box"))
    if situation.kind == "box":  # λ used to fall more slowly with more joints
        column["ent_gain_rate"] /= min(spaces.flatdim(situation.action_space), 6)
    return column | {"policy_defaults": column["policy_defaults"] | split}


def migrate(model: "ActorCriticAlgorithm", weights: Mapping[str, th.Tensor]) -> None:
    """Turn the attributes that SB3 has read into `model` into those of format 4.

    :param weights: the state dict of its policy
    """
    saved = vars(model)
    if saved["format_version"] == 1:
        saved["_generation"] = 1
        saved["_defaulted"] = _defaulted_in_format_1(model)
    given = {name: saved.get(name) for name in model._declared} | saved["_defaulted"]
    saved["_column"] = _column(saved.pop("_generation"), model._situation(given), weights)
    split = split_batch_norm(saved["policy_kwargs"] or {}, weights)
    # A policy with a constructor of its own gets no defaults, and a given `scale_values` wins over them.
    if split and (not model._takes_policy_defaults() or "scale_values" in saved["policy_kwargs"]):
        saved["policy_kwargs"] = saved["policy_kwargs"] | split
        saved["_defaulted"].pop("policy_kwargs", None)
    if saved.get("episodes_seen"):  # its later parts are hashes of ids, from which the ids can be found
        saved["episodes_seen"] = saved["episodes_seen"].split(":")[0]
    steps = max(model.num_timesteps, saved.pop("_most_rows", 0))
    saved["_clock"] = RunClock(steps, saved.pop("_run_start", 0), saved.pop("_run_progress", 1.0))


def _defaulted_in_format_1(model: "ActorCriticAlgorithm") -> dict[str, None]:
    """Format 1 wrote defaults over the arguments. A value that equals its default counts as one."""
    saved, pair = {name: vars(model).get(name) for name in model._declared}, {"train_freq", "gradient_steps"}
    situation = model._situation(saved)
    chosen = follow(_first(situation), replace(situation, given=saved | dict.fromkeys(pair)))
    same = {
        name
        for name in chosen.keys() & saved.keys()
        # Schedules have no equality, and a TrainFreq is what a number became.
        if repr(model._declared[name].checked(chosen[name])) == repr(saved[name])
    }
    if not same.issuperset(pair):
        same -= pair
    if vars(model).pop("_default_n_steps", 0) is None:  # this one was recorded
        same.discard("n_steps")
    return dict.fromkeys(sorted(same))
