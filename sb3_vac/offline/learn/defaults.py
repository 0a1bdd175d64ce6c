"""What learning from a log uses for the settings that the user left open, in place of the online defaults."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.inputs.spaces import is_countable
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.models.counts import States

SHARED: dict[str, Any] = {
    "beta_factor": 100.0,
    "actor_learning_rate": None,
    "pessimism": 0.5,
    "policy_delay": 1,
    "decay_steps": None,
}
# `ent_coef` is in units of the rewards' spread.
SETTINGS: dict[str, dict[str, Any]] = {
    "table": {"learning_rate": 0.5, "batch_size": 256, "n_steps": 1, "ent_coef": 0.002},
    "network": {"learning_rate": 1e-3, "batch_size": 128, "n_steps": 8, "ent_coef": 0.05},
    "box": {"learning_rate": 2e-3, "batch_size": 128, "n_steps": 3, "ent_coef": 0.05},
}
# The networks of `from_spaces`, and what `from_log` adds to that.
CRITIC: dict[str, Any] = {"batch_norm": False, "joint_actions": False}
POLICY: dict[str, Any] = {"net_arch": {"pi": [64, 64], "qf": [128, 128]}, "n_critics": 1}
_SHORT_EPISODE, _MANY_EPISODES = 32, 50
# Rows beyond which batches grow with the log. A table's updates are cheap.
_LARGE_LOG = {"table": 32_000, "network": 64_000, "box": math.inf}


@dataclass(frozen=True)
class Falling:
    """A schedule that falls from `start`, when `progress` remains, to 0. Checkpoints name this class."""

    start: float
    progress: float
    power: int

    def __call__(self, progress: float) -> float:
        return self.start * min(progress / self.progress, 1) ** self.power


def n_step_options(model: ActorCriticAlgorithm, log: Log) -> tuple[int, ...]:
    """The `n_steps` worth trying, the likeliest first.

    n-step returns spread values over a long horizon sooner, and lean less on values that a network has to
    guess. They are biased toward what the behaviour policy went on to do, and single steps are not.
    """
    if model.settings.is_given("n_steps"):
        return (model.n_steps,)
    several = SETTINGS[model.settings.kind]["n_steps"]
    countable = is_countable(model.observation_space)
    if model.formulation == "v" or countable or not log.continues.any() or States.of(log).repeat:
        return (1,)
    lengths = np.diff(np.flatnonzero(~log.continues), prepend=-1)
    return (
        (1, several) if lengths.max() <= _SHORT_EPISODE and len(lengths) >= _MANY_EPISODES else (several, 1)
    )


def batch_size(model: ActorCriticAlgorithm, log: Log) -> int:
    """Larger on a large log, whose rare cases need many passes."""
    if model.settings.is_given("batch_size"):
        return model.batch_size
    least = SETTINGS[model.settings.kind]["batch_size"]
    return round(least * min(max(len(log) / _LARGE_LOG[model.settings.kind], 1), 4))


def choose(
    model: ActorCriticAlgorithm, log: Log, reward_scale: float, progress: float, pace: float
) -> dict[str, Any]:
    """The defaults by name, for a run that begins with `progress` remaining.

    :param pace: multiplies the step size
    """
    kind = model.settings.kind
    settings = SHARED | SETTINGS[kind] | {"batch_size": batch_size(model, log)}
    # A log never changes, so a step size that falls to nothing averages the minibatches' noise away.
    # A table's steps start large enough to spread values, so they fall faster.
    power = 3 if kind == "table" else 1
    settings["learning_rate"] = Falling(pace * settings["learning_rate"], progress or 1, power)
    if kind == "table" and not model.settings.is_given("learning_rate"):
        settings["actor_learning_rate"] = 0.5  # the actor has to keep up with the critic's last word
    # Through the next state, the many rows of common choices would drag the value of a rare one that the
    # policy prefers. Box actions are held near the logged ones.
    settings["bootstrap_grad_weight"] = 0.2 if kind == "box" else 0.05
    settings["ent_coef"] *= reward_scale
    return settings
