"""Discrete SAC's update of ReLU networks with one action dimension, compiled."""

from typing import NamedTuple

import numpy as np

from sb3_vac.kernels.jit import kernel
from sb3_vac.kernels.mlp import Mlp, adam_step, backward, block, evaluate, is_finite

# Where tied actions keep the entropy above its target, the temperature would sink for ever, and a
# target that the actor cannot reach would blow it up. In reward scales, 1e-5 to 1e3.
LOG_ENT_COEF_MIN, LOG_ENT_COEF_MAX = -11.5, 6.9


class Settings(NamedTuple):
    """Values are in the critics' units."""

    reward_factor: float
    ent_coef_factor: float  # the temperature is this times exp(log_ent_coef)
    ent_coef_rate: float
    entropy_share: float  # the target, as a share of the largest entropy that the masks allow
    tau: float
    target_update_interval: int
    updates_done: int


class Networks(NamedTuple):
    actor: Mlp
    critic: Mlp
    twin: Mlp
    critic_target: Mlp
    twin_target: Mlp
    log_ent_coef: np.ndarray


@kernel
def step_temperature(log_ent_coef: float, entropy: float, largest: float, c: Settings) -> float:
    """A plain step on the entropy's shortfall. As a share of `largest` it is below 1, so it needs no Adam."""
    if largest > 0 and c.ent_coef_rate > 0:
        log_ent_coef += c.ent_coef_rate * (c.entropy_share - entropy / largest)
        return min(max(log_ent_coef, LOG_ENT_COEF_MIN), LOG_ENT_COEF_MAX)
    return log_ent_coef


@kernel
def _soft_value(
    logits: np.ndarray, first: np.ndarray, second: np.ndarray, mask: np.ndarray, alpha: float, out: np.ndarray
) -> tuple[float, float, int]:
    """One state's soft value, entropy and number of valid actions. `out` gets π and min Q − α log π."""
    top, total, count = -np.inf, 0.0, 0
    for a in range(len(logits)):
        if len(mask) == 0 or mask[a]:
            top = max(top, logits[a])
    for a in range(len(logits)):
        out[0, a] = 0.0
        if len(mask) == 0 or mask[a]:
            # The floor keeps the gradients clear of subnormal numbers, which are slow.
            out[0, a] = np.exp(max(logits[a] - top, -40.0))
            total += out[0, a]
            count += 1
    shift, value, entropy = top + np.log(total), 0.0, 0.0
    for a in range(len(logits)):
        out[0, a] /= total
        out[1, a] = np.minimum(first[a], second[a]) - alpha * (logits[a] - shift)
        value += out[0, a] * out[1, a]
        entropy -= out[0, a] * (logits[a] - shift)
    return value, entropy, count


@kernel
def _follow(target: np.ndarray, source: np.ndarray, tau: np.float32) -> None:
    for k in range(len(target)):
        target[k] += tau * (source[k] - target[k])


@kernel
def update_sac(
    nets: Networks,
    states: np.ndarray,
    next_states: np.ndarray,
    columns: np.ndarray,
    rewards: np.ndarray,
    discounts: np.ndarray,
    masks: np.ndarray,
    next_masks: np.ndarray,
    size: int,
    c: Settings,
    stats: np.ndarray,
) -> bool:
    """One step for each minibatch. False, with that step not taken, if a gradient is not finite.

    :param masks: with no columns if the env has none
    :param stats: gains each step's critic loss, actor loss, entropy, largest entropy and mean Q
    """
    trained = (nets.actor, nets.critic, nets.twin)
    targets, out = np.empty(size), np.empty((2, nets.actor.layers[-1, 1]))
    for step in range(len(rewards) // size):
        begin, alpha = step * size, c.ent_coef_factor * np.exp(nets.log_ent_coef[0])
        inputs = next_states[begin : begin + size]
        logits = evaluate(nets.actor, inputs)
        first, second = evaluate(nets.critic_target, inputs), evaluate(nets.twin_target, inputs)
        for i in range(size):
            value, _, _ = _soft_value(logits[i], first[i], second[i], next_masks[begin + i], alpha, out)
            targets[i] = rewards[begin + i] * c.reward_factor + discounts[begin + i] * value

        inputs = states[begin : begin + size]
        logits = evaluate(nets.actor, inputs)
        first, second = evaluate(nets.critic, inputs), evaluate(nets.twin, inputs)
        d_logits = block(nets.actor, 2, len(nets.actor.layers), 0, size)
        d_first = block(nets.critic, 2, len(nets.critic.layers), 0, size)
        d_second = block(nets.twin, 2, len(nets.twin.layers), 0, size)
        sums = np.zeros(5)
        for i in range(size):
            value, entropy, count = _soft_value(logits[i], first[i], second[i], masks[begin + i], alpha, out)
            for a in range(logits.shape[1]):
                d_logits[i, a] = out[0, a] * (value - out[1, a]) / size
                d_first[i, a] = d_second[i, a] = 0
            taken = columns[begin + i, 0]
            error, twin_error = first[i, taken] - targets[i], second[i, taken] - targets[i]
            d_first[i, taken], d_second[i, taken] = error / size, twin_error / size
            sums[0] += (error**2 + twin_error**2) / 2
            sums[1] -= value
            sums[2] += entropy
            sums[3] += np.log(count)
            sums[4] += first[i, taken]

        for net in trained:
            backward(net, np.int64(0), size, np.False_)  # type: ignore[arg-type]
            if not is_finite(net.state[1]):
                return False
        for net in trained:
            adam_step(net)
        nets.log_ent_coef[0] = step_temperature(nets.log_ent_coef[0], sums[2], sums[3], c)
        if (c.updates_done + step + 1) % c.target_update_interval == 0:
            _follow(nets.critic_target.state[0], nets.critic.state[0], np.float32(c.tau))
            _follow(nets.twin_target.state[0], nets.twin.state[0], np.float32(c.tau))
        for k in range(len(sums)):
            stats[k] += sums[k] / size
    return True
