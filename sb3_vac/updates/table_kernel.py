"""Compiled updates of two tables. A step costs the same for any number of states."""

import numpy as np

from sb3_vac.kernels.jit import kernel
from sb3_vac.kernels.mlp import is_finite
from sb3_vac.updates.categorical_kernel import Choices, head_gradients
from sb3_vac.updates.residual_kernel import OBJECTIVE, Coefficients, Transitions, start_rows


@kernel
def _gather(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    gathered = np.empty((len(rows), table.shape[1]), np.float32)
    for i in range(len(rows)):
        for a in range(table.shape[1]):
            gathered[i, a] = table[rows[i], a]
    return gathered


@kernel
def _descend(
    table: np.ndarray,
    rows: np.ndarray,
    grads: np.ndarray,
    visits: np.ndarray,
    rate: float,
    scratch: np.ndarray,
) -> None:
    """An SGD step, divided by each entry's summed `visits` where those pass 1. Leaves `scratch` at zero."""
    for i in range(len(grads)):
        for a in range(table.shape[1]):
            scratch[rows[i], a, 0] += grads[i, a]
            scratch[rows[i], a, 1] += visits[i, a]
    for i in range(len(grads)):
        for a in range(table.shape[1]):
            table[rows[i], a] -= rate * scratch[rows[i], a, 0] / max(scratch[rows[i], a, 1], 1.0)
            scratch[rows[i], a, 0] = scratch[rows[i], a, 1] = 0


@kernel
def update_tables(
    critic: np.ndarray,
    actor: np.ndarray,
    scratch: np.ndarray,
    critic_rate: float,
    actor_rate: float,
    per_visit: bool,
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
    extra, width = size if len(next_states) else 0, critic.shape[1]
    if per_visit:
        critic_rate *= size / c.beta
        actor_rate *= size if c.natural else size / c.beta
    for first in range(0, len(states), size):
        starts = start_rows(data, first, size)
        trained = size + len(starts)
        critic_rows, actor_rows = np.empty(2 * size + extra, np.int64), np.empty(trained + extra, np.int64)
        for i in range(size):
            critic_rows[i] = states[first + i]
            critic_rows[size + i] = actor_rows[i] = second_states[first + i]
        for i in range(extra):
            critic_rows[2 * size + i] = actor_rows[trained + i] = next_states[first + i]
        for k in range(len(starts)):
            actor_rows[size + k] = states[first + starts[k]]
        q, logits = _gather(critic, critic_rows), _gather(actor, actor_rows)
        d_q, d_logits = np.empty((2 * size, width), np.float32), np.empty((trained, width), np.float32)
        probs = head_gradients(q, logits, starts, data, choices, first, c, d_q, d_logits, stats)
        if not (np.isfinite(stats[OBJECTIVE]) and is_finite(d_q.ravel()) and is_finite(d_logits.ravel())):
            return False

        critic_visits, actor_visits = np.zeros(d_q.shape), np.zeros(d_logits.shape)
        if per_visit:
            actor_visits[:] = 1
            dimensions = choices.columns.shape[1]
            for i in range(size):
                reach = dimensions * c.bootstrap_grad_weight * data.second_discounts[first + i]
                for d in range(dimensions):
                    critic_visits[i, choices.columns[first + i, d]] = dimensions
                for a in range(width):
                    critic_visits[size + i, a] = reach * probs[i, a]
        _descend(critic, critic_rows, d_q, critic_visits, critic_rate, scratch)
        _descend(actor, actor_rows, d_logits, actor_visits, actor_rate, scratch)
    return True
