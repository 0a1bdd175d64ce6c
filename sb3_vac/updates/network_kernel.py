"""Compiled updates of two MLPs for discrete actions."""

import numpy as np

from sb3_vac.kernels.jit import kernel
from sb3_vac.kernels.mlp import Mlp, adam_step, backward, block, copy_rows, forward, is_finite
from sb3_vac.updates.categorical_kernel import Choices, head_gradients
from sb3_vac.updates.residual_kernel import OBJECTIVE, Coefficients, Transitions, start_rows


@kernel
def feed_actor(
    actor: Mlp,
    states: np.ndarray,
    second_states: np.ndarray,
    next_states: np.ndarray,
    starts: np.ndarray,
    first: int,
    size: int,
) -> np.ndarray:
    """Fill and return the actor's input rows. `next_states` has no rows where s' is s''."""
    extra = size if len(next_states) else 0
    inputs = block(actor, 0, 0, 0, size + len(starts) + extra)
    copy_rows(inputs, 0, second_states, first, size)
    for k in range(len(starts)):
        copy_rows(inputs, size + k, states, first + starts[k], 1)
    copy_rows(inputs, size + len(starts), next_states, first, extra)
    return inputs


@kernel
def step_if_finite(critic: Mlp, actor: Mlp, size: int, trained: int, stats: np.ndarray) -> bool:
    backward(critic, 0, 2 * size, False)
    backward(actor, 0, trained, False)
    if not (np.isfinite(stats[OBJECTIVE]) and is_finite(critic.state[1]) and is_finite(actor.state[1])):
        return False
    adam_step(critic)
    adam_step(actor)
    return True


@kernel
def update_categorical(
    critic: Mlp,
    actor: Mlp,
    states: np.ndarray,
    second_states: np.ndarray,
    next_states: np.ndarray,
    data: Transitions,
    choices: Choices,
    size: int,
    c: Coefficients,
    stats: np.ndarray,
) -> bool:
    """Take one step for each minibatch; False if a loss was not finite, and that step not taken."""
    extra = size if len(next_states) else 0
    for first in range(0, len(states), size):
        starts = start_rows(data, first, size)
        trained = size + len(starts)
        inputs = block(critic, 0, 0, 0, 2 * size + extra)
        copy_rows(inputs, 0, states, first, size)
        copy_rows(inputs, size, second_states, first, size)
        copy_rows(inputs, 2 * size, next_states, first, extra)
        q = forward(critic, len(inputs))
        logits = forward(
            actor, len(feed_actor(actor, states, second_states, next_states, starts, first, size))
        )
        d_q = block(critic, 2, len(critic.layers), 0, 2 * size)
        d_logits = block(actor, 2, len(actor.layers), 0, trained)
        head_gradients(q, logits, starts, data, choices, first, c, d_q, d_logits, stats)
        if not step_if_finite(critic, actor, size, trained, stats):
            return False
    return True
