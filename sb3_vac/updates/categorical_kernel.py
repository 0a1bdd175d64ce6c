"""Closed-form gradients at the heads for discrete actions, shared by networks and tables.

The critic's rows are the B states s, then s'', then s' if it differs. See `residuals` for the actor's.
"""

from typing import NamedTuple

import numpy as np

from sb3_vac.kernels.jit import kernel
from sb3_vac.updates.residual_kernel import Coefficients, Transitions, add_entropy, residual_terms

# Smaller probabilities count as 0, which keeps denormal numbers out of the matrix products.
_LOG_NEGLIGIBLE = -40.0
BAD_ACTOR = "The actor's output is NaN or infinite. Check its weights and the observations."


class Choices(NamedTuple):
    """The actions of consecutive minibatches. Masks that are absent have no rows."""

    offsets: np.ndarray  # where each action dimension's columns begin, and the end
    columns: np.ndarray
    masks: np.ndarray
    second_masks: np.ndarray
    next_masks: np.ndarray


@kernel
def _softmax(
    scores: np.ndarray, temperature: float, masks: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Probabilities and their logarithms. Both are 0 for a masked action."""
    probs, logs = np.zeros(scores.shape), np.zeros(scores.shape)
    unmasked, sharpness = len(masks) == 0, 1 / max(temperature, 1e-30)
    for i in range(len(scores)):
        for d in range(len(offsets) - 1):
            best, total = -np.inf, 0.0
            for a in range(offsets[d], offsets[d + 1]):
                if (unmasked or masks[i, a]) and scores[i, a] > best:
                    best = scores[i, a]
            for a in range(offsets[d], offsets[d + 1]):
                if unmasked or masks[i, a]:
                    gap = (scores[i, a] - best) * sharpness
                    logs[i, a] = gap
                    probs[i, a] = 1.0 if gap == 0 else 0.0 if gap < _LOG_NEGLIGIBLE else np.exp(gap)
                    total += probs[i, a]
            log_total = np.log(total)
            for a in range(offsets[d], offsets[d + 1]):
                probs[i, a] /= total
                logs[i, a] -= log_total
    return probs, logs


@kernel
def head_gradients(
    q: np.ndarray,
    logits: np.ndarray,
    starts: np.ndarray,
    data: Transitions,
    choices: Choices,
    first: int,
    c: Coefficients,
    d_q: np.ndarray,
    d_logits: np.ndarray,
    stats: np.ndarray,
) -> np.ndarray:
    """Fill `d_q` (rows s and s'') and `d_logits` (rows s'' and starts). Returns π at the actor's rows."""
    size, trained, width, offsets = len(d_q) // 2, len(d_logits), q.shape[1], choices.offsets
    # Q and the masks, lined up with the actor's rows.
    actor_q = np.empty(logits.shape, np.float32)
    masks = np.empty((len(logits) if len(choices.masks) else 0, width), np.bool_)
    for i in range(len(logits)):
        sample = i if i < size else starts[i - size] if i < trained else i - trained
        row = size + sample if i < size else sample if i < trained else 2 * size + sample
        for a in range(width):
            actor_q[i, a] = q[row, a]
        if len(masks):
            source = (
                choices.second_masks if i < size else choices.masks if i < trained else choices.next_masks
            )
            for a in range(width):
                masks[i, a] = source[first + sample, a]
    probs, logs = _softmax(logits, 1.0, masks, offsets)

    values, next_values = np.zeros(size), np.zeros(size)
    next_first = trained if len(logits) > trained else 0
    for i in range(size):
        row = next_first + i
        for d in range(len(offsets) - 1):
            values[i] += q[i, choices.columns[first + i, d]]
        for a in range(width):
            next_values[i] += probs[row, a] * (actor_q[row, a] - c.ent_coef * logs[row, a])
    entropies = np.zeros(trained)
    for i in range(trained):
        for a in range(width):
            entropies[i] -= probs[i, a] * logs[i, a]
    add_entropy(entropies, data, first, size, stats)
    d_values, d_second, weights = residual_terms(values, next_values, starts, data, first, c, stats)

    for i in range(size):
        for a in range(width):
            d_q[i, a] = 0
            d_q[size + i, a] = d_second[i] * probs[i, a]
        for d in range(len(offsets) - 1):
            d_q[i, choices.columns[first + i, d]] = d_values[i]
    if c.natural:
        targets, _ = _softmax(actor_q[:trained], c.ent_coef, masks, offsets)
        for i in range(trained):
            for a in range(width):
                d_logits[i, a] = weights[i] * (probs[i, a] - targets[i, a])
        return probs
    for i in range(trained):
        for d in range(len(offsets) - 1):
            mean = 0.0
            for a in range(offsets[d], offsets[d + 1]):
                mean += probs[i, a] * (actor_q[i, a] - c.ent_coef * logs[i, a])
            for a in range(offsets[d], offsets[d + 1]):
                d_logits[i, a] = weights[i] * probs[i, a] * (mean - actor_q[i, a] + c.ent_coef * logs[i, a])
    return probs


@kernel
def sample_columns(
    logits: np.ndarray, masks: np.ndarray, offsets: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw one column for each row and action dimension. Also returns all the probabilities."""
    probs, _ = _softmax(logits, 1.0, masks, offsets)
    columns = np.empty(uniforms.shape, np.int64)
    for i in range(len(logits)):
        for d in range(len(offsets) - 1):
            left, chosen = uniforms[i, d], -1
            for a in range(offsets[d], offsets[d + 1]):
                if probs[i, a] > 0 and left >= 0:
                    chosen = a
                    left -= probs[i, a]
            if chosen < 0:
                raise ValueError(BAD_ACTOR)
            columns[i, d] = chosen
    return columns, probs
