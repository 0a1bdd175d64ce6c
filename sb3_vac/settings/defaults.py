"""The defaults of new models. They depend on a `Situation`, never on an env's id.

Saved models resolve their settings again when loaded. So before a release changes a value here, copy this
generation into a frozen module, as `format_2` is, and add it to `resolving.GENERATIONS`.
"""

import math
from typing import Any

import torch as th
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer

from sb3_vac.inputs.checks import scheduled
from sb3_vac.inputs.spaces import Categories, has_images
from sb3_vac.settings import format_1
from sb3_vac.settings.schedules import LinearDecay
from sb3_vac.settings.situation import Situation

# beta="auto" is BETA / ((1 − γ) · reward scale): the −Q term then pays reward scale / BETA a step.
BETA = 100.0
# ent_coef="auto" is this many reward scales. With Box actions it only starts there, and is tuned.
ENT_COEF = {"network": 0.02, "table": 0.002, "box": 1.0}
# More envs than this get no more updates a step, which keeps huge batches of cheap envs fast.
MOST_ENVS = 128
# Combinations of a MultiDiscrete action that are valued one by one. With more, Q is a sum over dimensions.
MOST_LISTED = 512

# What an argument of VAC that was left at None becomes, for each kind of model.
SETTINGS: dict[str, dict[str, Any]] = {
    "network": {
        "learning_rate": LinearDecay(1e-3, 5e-5),
        "batch_size": 64,
        "train_freq": 8,
        "gradient_steps": 4,
        "n_steps": 3,
        # Random actions find rare rewards. The last steps show what the policy does when left alone.
        "exploration_eps": LinearDecay(0.1, 0.0),
        "exploration_repeat": 4,
    },
    "table": {
        # Large steps spread values quickly; small ones at the end settle near-ties under noise.
        "learning_rate": LinearDecay(0.5, 0.02, hold=0),
        "batch_size": 256,
        "train_freq": 64,
        "gradient_steps": 4,
        "n_steps": 1,
        "exploration_eps": 0.3,
        "exploration_repeat": 1,
    },
    "box": {
        "learning_rate": LinearDecay(1e-3, 5e-5),
        "batch_size": 64,
        "train_freq": 8,
        "gradient_steps": 8,
        "n_steps": 3,
        "exploration_eps": 0.0,
        "exploration_repeat": 32,  # independent pushes cancel out
    },
}

# The same for every kind.
SHARED: dict[str, Any] = {
    "learning_starts": 100,
    "bootstrap_grad_weight": 0.2,
    "pessimism": 0.5,  # two critics are read halfway between their mean and their minimum
    "policy_delay": 1,
    "tempered": False,  # actor_update="auto" takes `objective.temper`'s weights
    "ent_gain_rate": 3e-3,  # the most that an update moves log λ
    "cut_at_random": True,  # an n-step return ends before a random action, as in Watkins's Q(λ)
    "goals_end": True,  # a hindsight success ends its episode
}
# With the batch-normalised critic: for discrete actions, and for Box actions.
DISCRETE_BATCH_NORM: dict[str, Any] = {"n_steps": 2, "bootstrap_grad_weight": 0.05}
BATCH_NORM: dict[str, Any] = {
    "batch_size": 128,
    "n_steps": 2,
    "pessimism": 1.0,
    "policy_delay": 2,
    "bootstrap_grad_weight": 0.01,  # s'' = s' is biased by the sampled actions, the more so with many joints
    # Less early exploration, or a critic that warms up on single steps, risks settling on a poor gait.
    "ent_coef_factor": 0.35,
    "ent_gain_rate": 1.8e-3,
    "cut_at_random": False,
    "tempered": True,
}
# What `policy_kwargs` leaves out, for networks.
POLICY: dict[str, Any] = {
    "net_arch": {"pi": [64, 64], "qf": [128, 128]},
    "n_critics": 1,
}


def choose(situation: Situation, discrete_batch_norm: bool = True) -> dict[str, Any]:
    """The defaults of settings by name, and the constants behind "auto": `model.settings.defaults`.

    :param discrete_batch_norm: False gives generation 3, which differs in nothing else
    """
    kind = situation.kind
    if situation.algorithm != "VAC":  # as in generation 1, but the policy decides on the normalisation
        chosen = format_1.choose(situation)
        policy = {
            name: value
            for name, value in chosen["policy_defaults"].items()
            if name != "normalize_observations"
        }
        return _for_many_envs(chosen | {"policy_defaults": policy}, situation)
    chosen = SHARED | SETTINGS[kind] | {"beta_factor": BETA, "ent_coef_factor": ENT_COEF[kind]}
    chosen["policy_defaults"] = {} if kind == "table" else POLICY
    chosen["entropy_target"] = None
    chosen["recency"] = kind != "table"  # minibatches favour recent transitions
    if has_images(situation.observation_space):  # no second sample is unbiased here, and its gradient is dear
        chosen["bootstrap_grad_weight"] = 0.0
    if _uses_hindsight(situation):
        # Each step is worth several, under other goals.
        chosen |= {"train_freq": 1, "gradient_steps": 1, "batch_size": 128}
    if kind == "box":
        chosen |= _for_box_actions(situation)
    elif kind == "network" and situation.given["formulation"] == "q":
        chosen |= _for_combinations(situation)
        if (
            discrete_batch_norm
            and _chooses_from_many_numbers(situation)
            and _takes_batch_norm(situation, True)
        ):
            chosen |= DISCRETE_BATCH_NORM | {"policy_defaults": POLICY | {"batch_norm": True}}
    if situation.given["history"] and not chosen["policy_defaults"].get("batch_norm"):
        # No two histories are alike, so a critic can learn each one's noise. A single reward has less of it,
        # and the gradient through the next state smooths the rest.
        chosen |= {"n_steps": 1, "bootstrap_grad_weight": 0.5}
    if situation.given["formulation"] == "v":
        chosen["policy_defaults"] = chosen["policy_defaults"] | {"n_critics": 1}
    return _for_many_envs(chosen, situation)


def _for_many_envs(chosen: dict[str, Any], situation: Situation) -> dict[str, Any]:
    """As many updates for each transition as one env gets, and as soon as the envs' step allows."""
    n_envs, ratio = situation.n_envs, chosen["gradient_steps"] / chosen["train_freq"]
    steps = max(round(chosen["train_freq"] / n_envs), 1)
    updates = max(round(ratio * steps * min(n_envs, MOST_ENVS)), 1)
    return chosen | {"train_freq": steps, "gradient_steps": updates} | situation.implied()


def _for_combinations(situation: Situation) -> dict[str, Any]:
    """Dimensions of an action may interact, which a sum over them cannot show. Few enough are listed."""
    sizes = Categories(situation.action_space).sizes.tolist()
    joint = len(sizes) > 1 and math.prod(sizes) <= MOST_LISTED
    if not (situation.given["policy_kwargs"] or {}).get("joint_actions", joint):
        return {}
    # Later rewards are noise beside the small gaps between neighbouring combinations.
    return {"policy_defaults": POLICY | {"joint_actions": True}, "n_steps": 1}


def _for_box_actions(situation: Situation) -> dict[str, Any]:
    joints = spaces.flatdim(situation.action_space)
    policy = {"n_critics": 2, "net_arch": [128, 128]}
    chosen: dict[str, Any] = {"entropy_target": -0.5 * joints, "policy_defaults": policy}
    is_robot = joints >= 3 and spaces.flatdim(situation.observation_space) >= 10
    if is_robot:  # the moments and the critic need varied data first, and held actions would only topple it
        chosen |= {"learning_starts": 6000, "exploration_repeat": 1}
    elif (
        situation.n_envs <= 4
        and situation.given["learning_starts"] is situation.given["exploration_eps"] is None
    ):
        # So many episodes, within so many steps: a task with long ones takes longer to show its rewards.
        # More envs would share those steps, and none would get far.
        chosen["random_episodes"] = 3, 3000
    if _takes_batch_norm(situation, is_robot):
        chosen |= BATCH_NORM | {"policy_defaults": policy | {"batch_norm": True}}
    return chosen


def _chooses_from_many_numbers(situation: Situation) -> bool:
    """Where batch norm is measured to win with discrete actions. With fewer inputs it is level, or behind."""
    space = situation.observation_space
    is_wide = isinstance(space, spaces.Box) and len(space.shape) == 1 and space.shape[0] >= 6
    return is_wide and isinstance(situation.action_space, spaces.Discrete) and not situation.given["history"]


def _takes_batch_norm(situation: Situation, wins: bool) -> bool:
    """It is unmeasured on images and with hindsight. Whoever asks for LayerNorm gets that critic."""
    given = situation.given["policy_kwargs"] or {}
    measured = not has_images(situation.observation_space) and not _uses_hindsight(situation)
    return bool(given.get("batch_norm", wins and measured and "layer_norm" not in given))


def _uses_hindsight(situation: Situation) -> bool:
    return issubclass(situation.given["replay_buffer_class"] or object, HerReplayBuffer)


# Algorithms 2 and 3 as published, with the settings of the paper's grid experiment.
PAPER: dict[str, Any] = {
    "residual_mode": "flip",
    "beta": 30.0,
    "ent_coef": 0.0,
    "learning_starts": 100,
    "batch_size": 1000,
    "train_freq": 8,
    "second_sample": "bff",
    "bootstrap_grad_weight": 1.0,
    "actor_update": "gradient",
    "train_start_states": False,
    "n_steps": 1,
    "policy_delay": 1,
    "behavior": "uniform",
    "exploration_repeat": 1,
    "exploration_eps": 0.0,
}
PAPER_POLICY: dict[str, dict[str, Any]] = {
    "table": {"per_visit": False},
    "network": {
        "layer_norm": False,
        "joint_actions": False,
        "scale_values": False,
        "batch_norm": False,
        "normalize_observations": False,
        "n_critics": 1,
        "optimizer_class": th.optim.SGD,
    },
}
# Learning rate times β. The paper runs no networks, so their figure is ours.
PAPER_STEP = {"table": 30.0, "network": 0.01}


def paper(kind: str, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `VAC.paper` for a "table" or a "network", under those that were `given`."""
    settings = PAPER | given
    if "learning_rate" not in settings:
        if settings["beta"] == "auto":
            raise ValueError("The paper's step size is tied to a fixed beta. Pass a learning_rate too.")
        settings["learning_rate"] = PAPER_STEP[kind] / scheduled("beta", settings["beta"], 1.0, positive=True)
    if settings.get("formulation") == "v":
        settings.setdefault("v_baseline", False)
    settings["policy_kwargs"] = PAPER_POLICY[kind] | (given.get("policy_kwargs") or {})
    settings["replay_buffer_kwargs"] = {"sequential": True} | (given.get("replay_buffer_kwargs") or {})
    return settings
