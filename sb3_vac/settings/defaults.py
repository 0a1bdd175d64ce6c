"""The defaults of new models, as one table. They follow the spaces, never an env's id or its sizes.

A model saves its column of the table, so a value here can change without changing any saved model.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch as th
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer

from sb3_vac.inputs.checks import scheduled
from sb3_vac.inputs.spaces import Categories, has_images
from sb3_vac.settings.schedules import LinearDecay

# More envs than this get no more updates a step, which keeps huge batches of cheap envs fast.
MOST_ENVS = 128
# Combinations of a MultiDiscrete action that are valued one by one. With more, Q is a sum over dimensions.
MOST_LISTED = 512

NETWORKS: dict[str, object] = {
    "net_arch": [128, 128],
    "actor_layer_norm": True,
    "constant_input": True,
    "unit_weights": True,
    "actor_init_scale": 0.1,
    "scale_values": "returns",
    "adam_beta1": 0.5,  # with no target network the targets move at every step, and a long momentum trails
}
_DISCRETE_NETWORKS = NETWORKS | {"net_arch": {"pi": [64, 64], "qf": [128, 128]}, "n_critics": 1}
_BOX_NETWORKS = NETWORKS | {"n_critics": 2, "log_std_init": -0.8}
_STEP = LinearDecay(1e-3, 5e-5, hold=0.25)
_NOVELTY = LinearDecay(0.06, 0.0, hold=0, until=0.5)

KINDS = ("network", "box", "table")
# Each row: with discrete actions, with Box actions, with tables.
TABLE: dict[str, tuple[object, object, object]] = {
    # What an argument of VAC that was left at None becomes.
    "learning_rate": (_STEP, _STEP, LinearDecay(0.5, 0.02, hold=0)),
    "learning_starts": (100, 500, 100),
    "batch_size": (64, 64, 256),
    "train_freq": (8, 8, 64),
    "gradient_steps": (4, 16, 4),
    "policy_delay": (1, 2, 1),
    "n_steps": (3, 3, 1),
    "bootstrap_grad_weight": (0.1, 0.1, 0.2),
    "pessimism": ("auto", "auto", "auto"),
    "recency": (1.0, 3.0, 0.0),
    "novelty_coef": (_NOVELTY, _NOVELTY, 0.0),
    "exploration_eps": (0.0, 0.0, 0.3),
    "exploration_repeat": (1, 1, 1),
    "policy_defaults": (_DISCRETE_NETWORKS, _BOX_NETWORKS, {}),  # under `policy_kwargs`
    # beta="auto" is this over (1 − γ) · reward scale, so the −Q term pays 1% of a reward scale a step.
    "beta_factor": (100.0, 100.0, 100.0),
    # ent_coef="auto" is this many of `ent_coef_unit`. With an entropy target it starts there, and is tuned.
    "ent_coef_factor": (0.01, 0.01, 0.002),
    "ent_coef_unit": ("returns", "returns", "rewards"),
    "entropy_per_dimension": (0.4, -0.5, None),
    "ent_gain_rate": (5e-3, 1e-3, 1e-3),  # the most that an update moves log λ
    "tempered": (False, True, False),  # actor_update="auto" takes `objective.temper`'s weights
    "random_steps": (0, 2000, 0),  # uniformly random ones at first, which go on after updates begin
    "slow_noise": (2 / 3, 2 / 3, 0.0),  # the share of the actor's noise that outlasts a step
    "cut_at_random": (True, False, True),  # an n-step return ends before a random action, as in Q(λ)
    "goals_end": (True, True, True),  # a hindsight success ends its episode
    "decay_steps": (20_000, 20_000, 20_000),  # see `RunClock`
    "most_envs": (MOST_ENVS,) * 3,
}

# What `learn_offline` takes in place of those. Its step sizes fall to 0, which averages the noise away.
ON_LOGS: dict[str, tuple[Any, Any, Any]] = {
    "learning_rate": (1e-3, 2e-3, 0.5),
    "batch_size": (128, 128, 256),
    "n_steps": (8, 3, 1),
    # Through the next state, the many rows of common choices would drag the value of a rare one that the
    # policy prefers. Box actions are held near the logged ones.
    "bootstrap_grad_weight": (0.05, 0.2, 0.05),
    "pessimism": (0.5, 0.5, 0.5),
    "policy_delay": (1, 1, 1),
    "ent_coef_factor": (0.05, 0.05, 0.002),
    "ent_coef_unit": ("rewards",) * 3,
    "entropy_per_dimension": (None,) * 3,
    "tempered": (False,) * 3,
    "decay_steps": (None,) * 3,
}

_BASELINE: dict[str, object] = {"learning_starts": 100, "gradient_steps": 4, "exploration_repeat": 1}
_BASELINE |= {"bootstrap_grad_weight": 0.2, "ent_coef_factor": 0.05, "recency": False, "most_envs": MOST_ENVS}
_BASELINE |= {
    "cut_at_random": False,
    "goals_end": False,
    "random_steps": 0,
    "slow_noise": 0.0,
    "decay_steps": None,
}
# The defaults of DiscreteSAC and NPG.
BASELINES: dict[str, dict[str, object]] = {
    "network": _BASELINE
    | {"learning_rate": 1e-3, "batch_size": 128, "train_freq": 8, "n_steps": 3, "exploration_eps": 0.0}
    | {"tau": 0.02, "policy_defaults": {"net_arch": {"pi": [64, 64], "qf": [128, 128]}, "n_critics": 1}},
    "table": _BASELINE
    | {"learning_rate": 0.5, "batch_size": 256, "train_freq": 64, "n_steps": 1, "exploration_eps": 0.2}
    | {"tau": 1.0, "policy_defaults": {}},
}


@dataclass(frozen=True)
class Situation:
    """All that a default may depend on."""

    algorithm: str  # "VAC", "DiscreteSAC" or "NPG"
    kind: str  # "table", "network", or "box" for a network with Box actions
    observation_space: spaces.Space
    action_space: spaces.Space  # flat; of mixed actions, the continuous part
    n_envs: int
    own_buffer: bool  # a BFFReplayBuffer; `given["replay_buffer_class"]` tells which other
    given: Mapping[str, Any]  # every setting as it was passed, None included

    @property
    def uses_hindsight(self) -> bool:
        return issubclass(self.given["replay_buffer_class"] or object, HerReplayBuffer)


def column_of(table: Mapping[str, tuple[object, object, object]], kind: str) -> dict[str, Any]:
    return {name: row[KINDS.index(kind)] for name, row in table.items()}


def choose(situation: Situation) -> dict[str, Any]:
    """A new model's column of the table, with the exceptions that apply to it."""
    kind, given = situation.kind, situation.given
    if situation.algorithm != "VAC":
        return dict(BASELINES[kind])
    column = column_of(TABLE, kind)
    if has_images(situation.observation_space) or given.get("history"):  # no second sample is unbiased here
        column["bootstrap_grad_weight"] = 0.0
    # A row of images costs hundreds of times as much, so they get as many rows a step as DQN, and no bonus.
    if has_images(situation.observation_space):
        column |= {"batch_size": 32, "gradient_steps": column["gradient_steps"] // 2, "novelty_coef": 0.0}
    # No two histories are alike, so a critic would learn the noise of longer returns.
    if given.get("history"):
        column["n_steps"] = 1
    if situation.uses_hindsight:  # each step is worth several, under other goals
        column |= {"train_freq": 1, "gradient_steps": 1, "batch_size": 128}
    if kind != "table" and given.get("pessimism") not in (None, "auto"):
        column["policy_defaults"] = column["policy_defaults"] | {"n_critics": 2}
    # Batch norm takes any constant out again.
    if kind != "table" and dict(given["policy_kwargs"] or {}).get("batch_norm"):
        column["policy_defaults"] = column["policy_defaults"] | {"constant_input": False}
    if given["formulation"] == "v":
        column["policy_defaults"] = column["policy_defaults"] | {"n_critics": 1}
    elif kind == "network":
        sizes = Categories(situation.action_space).sizes.tolist()
        if len(sizes) > 1 and math.prod(sizes) <= MOST_LISTED:
            column["policy_defaults"] = column["policy_defaults"] | {"joint_actions": True}
    return column


def follow(column: Mapping[str, Any], situation: Situation) -> dict[str, Any]:
    """`column`, where the number of envs or a setting that was given does not rule its values out."""
    chosen, given = dict(column), situation.given
    if column["most_envs"] > 1:  # as many updates for each transition as one env gets, and as soon
        ratio = column["gradient_steps"] / column["train_freq"]
        chosen["train_freq"] = steps = max(round(column["train_freq"] / situation.n_envs), 1)
        chosen["gradient_steps"] = max(round(ratio * steps * min(situation.n_envs, column["most_envs"])), 1)
    if given["train_freq"] is not None or given["gradient_steps"] is not None:  # the defaults are a pair
        chosen |= {"train_freq": 1, "gradient_steps": 1}
    if given["replay_ratio"] is not None:
        chosen["gradient_steps"] = -1  # one for each transition, which the ratio multiplies
    if given["learning_starts"] is not None:
        chosen["random_steps"] = 0
    if given["behavior"] == "uniform":  # nothing that the actor learns can explore
        chosen |= {"exploration_eps": 0.0, "novelty_coef": 0.0}
    if given["behavior"] == "uniform" or given["formulation"] == "v":
        # n-step returns describe the behaviour policy, so they need it to be near the actor.
        chosen |= {"exploration_repeat": 1, "n_steps": 1}
    if not situation.own_buffer:
        chosen["n_steps"] = 1
    return chosen


# Algorithms 2 and 3 as published, with the settings of the paper's grid experiment.
PAPER: dict[str, object] = {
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
    "novelty_coef": 0.0,
}
PAPER_POLICY: dict[str, dict[str, object]] = {
    "table": {"per_visit": False},
    "network": {
        "layer_norm": False,
        "joint_actions": False,
        "scale_values": False,
        "actor_layer_norm": False,
        "constant_input": False,
        "unit_weights": False,
        "actor_init_scale": 1.0,
        "log_std_init": None,
        "adam_beta1": 0.9,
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
