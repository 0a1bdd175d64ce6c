"""The origin and the unit of the critic's values on a log, so that those of the rewards do not matter."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch as th
from torch import nn

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.models.features import in_blocks
from sb3_vac.offline.ope.support import deadline, steps
from sb3_vac.policies import TabularPolicy

_LEAST_EQUAL_EPISODES = 20  # to rule out that their length depends on the actions
_MOST_FITTED_ROWS = 10_000
_FLATNESS = 0.01  # what is left of an output layer's random weights


@dataclass(frozen=True)
class Units:
    """The sizes of a log's rewards and values."""

    origin: float  # the one value that fits the log's Bellman equations best
    spread: float  # the size of the residuals that it leaves
    horizon: float  # the discounted number of steps from a row on, at most the episodes' mean length
    fixed_length: int | None  # of all episodes that terminate, if it is more than one step

    @classmethod
    def of(cls, model: ActorCriticAlgorithm, log: Log) -> "Units":
        normalizer = model.get_vec_normalize_env()
        scaled = normalizer is not None and normalizer.norm_reward
        rewards = (normalizer.normalize_reward(log.rewards) if normalizer else log.rewards).astype(float)
        leaks, length = _leaks(log, model.gamma), None if scaled or model.history else _fixed_length(log)
        leak = max(float(leaks.mean()), 1e-3)
        origin, size = float(rewards.mean()) / leak, float(np.abs(rewards).mean()) or 1.0
        residuals = rewards - origin * (leak if length else leaks)
        # A few large ones, as at rare terminations, hardly move the mean. The critic's errors follow them.
        spread = max(float(np.abs(residuals).mean()), float(np.sqrt(np.mean(residuals**2))) / 4)
        mean_length = np.inf if log.starts is None else len(log) / float(log.starts.sum())
        return cls(origin, spread if spread > 1e-6 * size else size, min(1 / leak, mean_length), length)


def _leaks(log: Log, gamma: float) -> np.ndarray:
    """The share of a constant value that each row's reward has to make up for."""
    return 1 - gamma * ~log.terminations


def _fixed_length(log: Log) -> int | None:
    if (length := deadline(log)) is None or log.terminations.sum() < _LEAST_EQUAL_EPISODES:
        return None
    return length if (steps(log)[log.terminations] == length - 1).all() else None


def output_layer(head: nn.Module) -> nn.Linear | None:
    """None for a table, and for a network of the user's that ends otherwise."""
    layers = getattr(head, "layers", None)
    last = layers[-1] if isinstance(layers, nn.Sequential) else None
    return last if isinstance(last, nn.Linear) and last.bias is not None else None


@contextmanager
def working_in(units: Units, model: ActorCriticAlgorithm, log: Log) -> Iterator[Log]:
    """Give the log to train on, with `units.spread` as the reward scale for the while.

    An untrained critic starts flat, at `units.origin`. Afterwards Q values are in the log's reward units.
    """
    policy = model.policy
    layers = [layer for critic in policy.critics if (layer := output_layer(critic)) is not None]
    if policy.formulation == "v":
        yield log
        return
    shaped, potentials = log, None
    if units.fixed_length and (layers or isinstance(policy, TabularPolicy)):
        # No action changes how often the mean reward is still to be paid, and that would dwarf all that
        # one does change. Potential-based shaping takes it out, and leaves the best policy as it is.
        mean, left = log.rewards.mean(dtype=float), np.cumsum(model.gamma ** np.arange(units.fixed_length))
        potentials = mean * left[::-1][steps(log)] - units.origin
        rewards = log.rewards - mean + units.origin * _leaks(log, model.gamma)
        shaped = replace(log, rewards=rewards.astype(np.float32))
    if model.is_untrained("critic"):
        policy.settle_values(units.spread * math.sqrt(units.horizon), units.origin)
        with th.no_grad():  # random differences between actions would outlast a short run
            for critic in policy.critics:
                linear = [each for each in critic.modules() if isinstance(each, nn.Linear)]
                for parameter in linear[-1].parameters() if linear else ():
                    parameter.mul_(_FLATNESS)
    else:
        if policy.reward_scale > 1e-12:  # weights that were put in by hand come without a unit
            policy.settle_values(policy.value_unit, policy.value_offset)
        if potentials is not None:
            _add_to_values(model, layers, log, -potentials)
    policy.fix_reward_scale(units.spread)
    try:
        yield shaped
    finally:
        if potentials is not None:
            _add_to_values(model, layers, log, potentials)
        policy.fix_reward_scale(None)


@th.no_grad()
def _add_to_values(
    model: ActorCriticAlgorithm, layers: list[nn.Linear], log: Log, shifts: np.ndarray
) -> None:
    """Raise all the Q values of each row's observation by its shift, as nearly as the last layer can."""
    policy = model.policy
    shifts = shifts / (policy.actions.joint.value_parts * policy.value_unit)
    if isinstance(policy, TabularPolicy):
        states, size = policy.states(log.observations), len(policy.critic.table)
        means = np.bincount(states, shifts, size) / np.maximum(np.bincount(states, minlength=size), 1)
        policy.critic.table.add_(th.as_tensor(means[:, None]).to(policy.critic.table))
        return
    rows = np.sort(np.random.default_rng(0).permutation(len(log))[:_MOST_FITTED_ROWS])
    sample = log.take(rows)
    choices = policy.actions.from_env(sample.actions)
    for layer in layers:
        blocks: list[th.Tensor] = []
        with layer.register_forward_pre_hook(lambda _, inputs, keep=blocks.append: keep(inputs[0].cpu())):
            in_blocks(model, sample.observations, lambda obs, block: policy.q_values(obs, choices[block]))
        hidden = th.cat(blocks).double().numpy()
        centred = hidden - hidden.mean(axis=0)
        weights = np.linalg.lstsq(centred, shifts[rows] - shifts[rows].mean(), rcond=1e-3)[0]
        layer.weight.add_(th.as_tensor(weights).to(layer.weight))
        layer.bias.add_(float(shifts[rows].mean() - hidden.mean(axis=0) @ weights))
