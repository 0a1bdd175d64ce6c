"""The part of an update that does not depend on the kind of action or of function approximator.

A minibatch has B samples. The actor's rows are the B states s'', then the k start states, then the B
states s' if they differ from s''.
"""

from typing import NamedTuple

import numpy as np

from sb3_vac.kernels.jit import kernel

VANILLA, CLIP, FLIP = range(3)
# Entries of the statistics array, which sums over minibatches.
OBJECTIVE, RESIDUAL, NEGATIVE_SHARE, ENTROPY, VALUE = range(5)


class Coefficients(NamedTuple):
    """The objective's settings, in the critic's units."""

    beta: float
    ent_coef: float
    bootstrap_grad_weight: float
    reward_factor: float  # turns a reward into the critic's units
    mode: int
    natural: bool


class Transitions(NamedTuple):
    """Consecutive minibatches. An array that is absent has no rows."""

    rewards: np.ndarray
    discounts: np.ndarray
    second_discounts: np.ndarray
    starts: np.ndarray
    groups: np.ndarray


@kernel
def start_rows(data: Transitions, first: int, size: int) -> np.ndarray:
    rows, count = np.empty(size, np.int64), 0
    for i in range(size):
        rows[count] = i
        count += data.starts[first + i]
    return rows[:count]


@kernel
def add_entropy(entropies: np.ndarray, data: Transitions, first: int, size: int, stats: np.ndarray) -> None:
    """Add the mean over the actor's trained rows, leaving out terminal states."""
    total, count = 0.0, 0
    for i in range(len(entropies)):
        if i >= size or data.second_discounts[first + i] > 0:
            total += entropies[i]
            count += 1
    stats[ENTROPY] += total / max(count, 1)


@kernel
def residual_terms(
    values: np.ndarray,
    next_values: np.ndarray,
    starts: np.ndarray,
    data: Transitions,
    first: int,
    c: Coefficients,
    stats: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The critic loss's slopes in Q(s, a) and in U(s''), and the weight of each of the actor's rows."""
    size = len(values)
    residuals, totals = np.empty(size), np.zeros(size)
    d_values, d_second, weights = np.empty(size), np.empty(size), np.empty(size + len(starts))
    for i in range(size):
        row = first + i
        residual = values[i] - data.rewards[row] * c.reward_factor - data.discounts[row] * next_values[i]
        residuals[i] = residual
        totals[data.groups[row] if len(data.groups) else i] += residual
        d_values[i] = (c.beta * residual - 1) / size
        d_second[i] = -c.beta * residual * c.bootstrap_grad_weight * data.second_discounts[row] / size
        stats[OBJECTIVE] += (c.beta / 2 * residual * residual - values[i]) / size
        stats[RESIDUAL] += residual / size
        stats[NEGATIVE_SHARE] += (residual < 0) / size
        stats[VALUE] += values[i] / size
    for i in range(size):
        if c.mode != VANILLA and totals[data.groups[first + i] if len(data.groups) else i] <= 0:
            residuals[i] = -residuals[i] if c.mode == FLIP else 0.0
        weights[i] = residuals[i] * data.second_discounts[first + i]
    for k in range(len(starts)):
        weights[size + k] = residuals[starts[k]]
    factor = c.beta / size
    if c.natural:
        total = 0.0
        for k in range(len(weights)):
            total += abs(weights[k])
        factor = 1 / max(total, 1e-30)
    for k in range(len(weights)):
        weights[k] *= factor
    return d_values, d_second, weights
