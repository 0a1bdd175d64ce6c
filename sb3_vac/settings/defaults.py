"""VAC's defaults. They depend on the kind of policy and of action, never on the env."""

from typing import Any

import torch as th
from stable_baselines3.common.utils import LinearSchedule

# beta="auto" is BETA / ((1 − γ) · reward scale): the −Q term then pays reward scale / BETA a step.
BETA = 100.0
# ent_coef="auto" is this many reward scales.
ENT_COEF = {"network": 0.05, "table": 0.002, "box": 0.05}

# What an argument left at None becomes.
SETTINGS: dict[str, dict[str, Any]] = {
    "network": {
        "learning_rate": 1e-3,
        "batch_size": 128,
        "train_freq": 8,
        "gradient_steps": 4,
        "n_steps": 3,
        "exploration_eps": 0.1,
        "exploration_repeat": 4,
    },
    "table": {
        # Large steps spread values quickly; small ones at the end settle near-ties under noise.
        "learning_rate": LinearSchedule(0.5, 0.02, 1.0),
        "batch_size": 256,
        "train_freq": 64,
        "gradient_steps": 4,
        "n_steps": 1,
        "exploration_eps": 0.3,
        "exploration_repeat": 1,
    },
    "box": {
        "learning_rate": 1e-3,
        "batch_size": 128,
        "train_freq": 8,
        "gradient_steps": 4,
        "n_steps": 3,
        "exploration_eps": 0.0,
        "exploration_repeat": 1,
    },
}

# n_steps=None on logged data with continuous observations, where longer sums lean less on values that the
# network has to guess. With discrete observations it is 1, which is unbiased for any logging policy.
OFFLINE_N_STEPS = {"network": 8, "box": 3}

# Algorithms 2 and 3 as published, with the settings of the paper's grid experiment.
PAPER: dict[str, Any] = {
    "residual_mode": "flip",
    "beta": 30.0,
    "ent_coef": 0.0,
    "batch_size": 1000,
    "train_freq": 8,
    "second_sample": "bff",
    "bootstrap_grad_weight": 1.0,
    "actor_update": "gradient",
    "train_start_states": False,
    "n_steps": 1,
    "behavior": "uniform",
    "exploration_repeat": 1,
    "exploration_eps": 0.0,
}
PAPER_POLICY: dict[str, dict[str, Any]] = {
    "table": {"per_visit": False},
    "network": {
        "layer_norm": False,
        "scale_values": False,
        "normalize_observations": False,
        "n_critics": 1,
        "optimizer_class": th.optim.SGD,
    },
}
# Learning rate times β. The paper runs no networks, so their figure is ours.
PAPER_STEP = {"table": 30.0, "network": 0.01}
