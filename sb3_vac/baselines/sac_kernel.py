"""Discrete SAC's update of networks with one action dimension, compiled."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from sb3_vac.baselines import sac_policies
from sb3_vac.kernels.jit import Call, Doubles, Floats, Ints, Step
from sb3_vac.kernels.mlp import MlpPlanner
from sb3_vac.kernels.plans import Plan
from sb3_vac.policies.actions import CategoricalActions
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.compiled.categorical import plain_gradients, soft_values, softmax
from sb3_vac.updates.compiled.flat import FlatNetwork, adam_steps
from sb3_vac.updates.compiled.networks import encode, make_inputs
from sb3_vac.updates.minibatch import NOT_FINITE

# Where tied actions keep the entropy above its target, the temperature would sink for ever, and a
# target that the actor cannot reach would blow it up. In reward scales, 1e-5 to 1e3.
LOG_ENT_COEF_MIN, LOG_ENT_COEF_MAX = -11.5, 6.9


class SacCoefficients(NamedTuple):
    """Values are in the critics' units."""

    reward_factor: float
    ent_coef_factor: float  # the temperature is this times exp(log_ent_coef)
    ent_coef_rate: float
    entropy_share: float  # the target, as a share of the largest entropy that the masks allow
    tau: float
    target_update_interval: int
    updates_done: int


def step_temperature(log_ent_coef: float, entropy: float, largest: float, c: SacCoefficients) -> float:
    """A plain step on the entropy's shortfall. As a share of `largest` it is below 1, so it needs no Adam."""
    if largest > 0 and c.ent_coef_rate > 0:
        log_ent_coef += c.ent_coef_rate * (c.entropy_share - entropy / largest)
        return min(max(log_ent_coef, LOG_ENT_COEF_MIN), LOG_ENT_COEF_MAX)
    return log_ent_coef


class CompiledSAC:
    """The steps of `AutogradSAC`, taken by kernels on the same weights. Rows are the B states s, then s'."""

    def __init__(self, policy: sac_policies.MlpPolicy) -> None:
        assert isinstance(policy.actions, CategoricalActions)
        self._policy, self._actions = policy, policy.actions
        heads: Any = policy.actor, policy.critic, policy.twin, policy.critic_target, policy.twin_target
        self._networks = [
            FlatNetwork(head.layers, head.optimizer if k < 3 else None) for k, head in enumerate(heads)
        ]
        self._size = 0

    def update(self, batches: Batch, batch_size: int, c: SacCoefficients, stats: np.ndarray) -> None:
        """`stats` gains each step's critic loss, actor loss, entropy, largest entropy and mean Q."""
        policy, size, networks = self._policy, batch_size, self._networks
        for network in networks:
            network.refresh()
        states, following = encode(policy, batches.observations), encode(policy, batches.next_observations)
        if size != self._size:
            self._size, self._plan = size, Plan(self._make_plan(states, size))
        columns, log_ent_coef = self._actions.columns(batches.actions)[:, 0], policy.log_ent_coef.numpy()
        rewards, largest = batches.rewards * c.reward_factor, math.log(self._actions.width)
        self._masks[:] = 1
        for count, first in enumerate(range(0, len(states), size), c.updates_done + 1):
            rows = slice(first, first + size)
            self._states[:size], self._states[size:], self._columns[:] = (
                states[rows],
                following[rows],
                columns[rows],
            )
            self._rewards[:], self._discounts[:] = rewards[rows], batches.discounts[rows]
            if batches.masks is not None and batches.next_masks is not None:
                self._masks[:size], self._masks[size:] = batches.masks[rows], batches.next_masks[rows]
                largest = np.log(batches.masks[rows].sum(axis=1)).mean()
            self._alpha[0], self._means[:] = (
                c.ent_coef_factor * math.exp(log_ent_coef[0]),
                (0, 0, 0, largest, 0),
            )
            if self._plan():
                raise ValueError(NOT_FINITE)
            log_ent_coef[0] = step_temperature(float(log_ent_coef[0]), self._means[2], largest, c)
            stats += self._means
            if count % c.target_update_interval == 0:
                self._tau[0] = c.tau
                self._following()
        for network in networks:
            network.publish()

    def _make_plan(self, states: np.ndarray, size: int) -> list[Call]:
        inputs, self._states = make_inputs(states, 2 * size)
        actor, *critics = (MlpPlanner(network.layers, network.state, inputs) for network in self._networks)
        current, following, in_order = slice(0, size), slice(size, 2 * size), np.arange(2 * size)
        shape, offsets = actor.outputs.shape, self._actions.offsets
        self._columns, self._masks = np.zeros(size, np.int64), np.ones(shape, np.uint8)
        self._rewards, self._discounts = np.zeros((2, size))
        self._alpha, self._tau, self._means = np.zeros(1), np.zeros(1, np.float32), np.zeros(5)
        q, policy, results = np.zeros(shape, np.float32), np.zeros((2, *shape)), np.zeros((2, 2 * size))

        plan = actor.forward(slice(0, 2 * size))
        for rows, (first, second) in ((current, critics[:2]), (following, critics[2:])):
            plan += first.forward(rows) + second.forward(rows)
            plan.append(_minimum(first.outputs[rows], second.outputs[rows], q[rows], q[rows].size))
        plan.append(
            softmax(actor.outputs, in_order, self._masks, in_order, offsets, 1, 2 * size, np.ones(1), *policy)
        )
        plan.append(soft_values(q, in_order, *policy, *shape, self._alpha, *results))
        weights = np.full(size, 1 / size)
        plan.append(
            plain_gradients(actor.d_outputs, q, in_order, *policy, self._alpha, weights, offsets, 1, size)
        )
        heads = [array for critic in critics[:2] for array in (critic.outputs, critic.d_outputs)]
        data = self._columns, self._rewards, self._discounts
        plan.append(_critic_gradients(*heads, *data, *results, size, shape[1], self._means))
        for network in (actor, *critics[:2]):
            plan += network.backward(current) + network.gradients(size)
        pairs = zip(self._networks[3:], self._networks[1:3], strict=True)
        self._following = Plan(
            [_follow(target.state, source.state, source.size, self._tau) for target, source in pairs]
        )
        return plan + adam_steps(self._networks[:3])


@Step
def _minimum(
    first: Annotated[Floats, "count"],
    second: Annotated[Floats, "count"],
    out: Annotated[Floats, "count"],
    count: int,
) -> None:
    for k in range(count):
        out[k] = min(first[k], second[k])


@Step
def _critic_gradients(
    first: Annotated[Floats, "size * width"],
    d_first: Annotated[Floats, "size * width"],
    second: Annotated[Floats, "size * width"],
    d_second: Annotated[Floats, "size * width"],
    columns: Annotated[Ints, "size"],
    rewards: Annotated[Doubles, "size"],
    discounts: Annotated[Doubles, "size"],
    values: Annotated[Doubles, "2 * size"],
    entropies: Annotated[Doubles, "size"],
    size: int,
    width: int,
    means: Annotated[Doubles, "5"],
) -> None:
    for k in range(size * width):
        d_first[k] = d_second[k] = 0
    for i in range(size):
        taken, target = i * width + columns[i], rewards[i] + discounts[i] * values[size + i]
        error, twin_error = first[taken] - target, second[taken] - target
        d_first[taken], d_second[taken] = error / size, twin_error / size
        means[0] += (error * error + twin_error * twin_error) / (2 * size)
        means[1] -= values[i] / size
        means[2] += entropies[i] / size
        means[4] += first[taken] / size


@Step
def _follow(
    target: Annotated[Floats, "count"],
    source: Annotated[Floats, "count"],
    count: int,
    tau: Annotated[Floats, "1"],
) -> None:
    share = tau[0]
    for k in range(count):
        target[k] += share * (source[k] - target[k])
