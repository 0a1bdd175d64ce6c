"""Compiled updates of two MLPs for Box actions."""

import numpy as np

from sb3_vac.kernels.jit import kernel
from sb3_vac.kernels.mlp import Mlp, backward, block, copy_rows, forward
from sb3_vac.updates.network_kernel import feed_actor, step_if_finite
from sb3_vac.updates.residual_kernel import Coefficients, Transitions, add_entropy, residual_terms, start_rows

LOG_STD_MIN, LOG_STD_MAX = -10.0, 2.0


@kernel
def update_gaussian(
    critic: Mlp,
    actor: Mlp,
    states: np.ndarray,
    second_states: np.ndarray,
    next_states: np.ndarray,
    data: Transitions,
    actions: np.ndarray,
    noise: np.ndarray,
    size: int,
    c: Coefficients,
    stats: np.ndarray,
) -> bool:
    """Take one step for each minibatch; False if a loss was not finite, and that step not taken.

    The critic's rows are the B stored pairs (s, a), then the actor's rows with its sampled actions.
    `noise` has one row for each of the actor's rows, minibatch after minibatch.
    """
    features, dimensions, noise_row = states.shape[1], actions.shape[1], 0
    for first in range(0, len(states), size):
        starts = start_rows(data, first, size)
        trained = size + len(starts)
        actor_inputs = feed_actor(actor, states, second_states, next_states, starts, first, size)
        rows = len(actor_inputs)
        outputs = forward(actor, rows)

        inputs = block(critic, 0, 0, 0, size + rows)
        copy_rows(inputs, 0, states, first, size)
        copy_rows(inputs, size, actor_inputs, 0, rows)
        entropies, spreads = np.zeros(rows), np.empty((rows, dimensions))
        for d in range(dimensions):
            for i in range(size):
                inputs[i, features + d] = actions[first + i, d]
            for i in range(rows):
                log_std = min(max(outputs[i, dimensions + d], LOG_STD_MIN), LOG_STD_MAX)
                z = noise[noise_row + i, d]
                spreads[i, d] = np.exp(log_std) * z
                raw = outputs[i, d] + spreads[i, d]
                inputs[size + i, features + d] = np.tanh(raw)
                log_slope = 2 * (np.log(2.0) - abs(raw) - np.log1p(np.exp(-2 * abs(raw))))
                entropies[i] += z * z / 2 + log_std + np.log(2 * np.pi) / 2 + log_slope
        noise_row += rows
        q = forward(critic, size + rows)

        values, next_values = np.empty(size), np.empty(size)
        next_first = trained if rows > trained else 0
        for i in range(size):
            values[i] = q[i, 0]
            next_values[i] = q[size + next_first + i, 0] + c.ent_coef * entropies[next_first + i]
        add_entropy(entropies[:trained], data, first, size, stats)
        d_values, d_second, weights = residual_terms(values, next_values, starts, data, first, c, stats)

        d_q = block(critic, 2, len(critic.layers), 0, size + trained)
        for i in range(trained):
            d_q[size + i, 0] = -weights[i]
        backward(critic, size, size + trained, True)
        d_inputs = block(critic, 2, 0, size, size + trained)
        d_outputs = block(actor, 2, len(actor.layers), 0, trained)
        for i in range(trained):
            for d in range(dimensions):
                action, bonus = inputs[size + i, features + d], weights[i] * c.ent_coef
                d_raw = d_inputs[i, features + d] * (1 - action * action) + 2 * bonus * action
                free = LOG_STD_MIN <= outputs[i, dimensions + d] <= LOG_STD_MAX
                d_outputs[i, d] = d_raw
                d_outputs[i, dimensions + d] = d_raw * spreads[i, d] - bonus if free else 0.0
        for i in range(size):
            d_q[i, 0], d_q[size + i, 0] = d_values[i], d_second[i]
        if not step_if_finite(critic, actor, size, trained, stats):
            return False
    return True
