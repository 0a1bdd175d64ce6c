"""Closed-form gradients at the heads for Box actions."""

import math
from typing import Annotated

import numpy as np

from sb3_vac.kernels.activations import fast_exp
from sb3_vac.kernels.jit import Doubles, Floats, Step
from sb3_vac.policies.actions import LOG_STD_MAX, LOG_STD_MIN, SMOOTH_MIDDLE, SMOOTH_RANGE
from sb3_vac.updates.coefficients import CONSERVATISM, ENT_COEF, PULL_TO_DATA, REWARD_SCALE, CoefficientArray

_CONSTANT = math.log(2 * math.pi) / 2 + 2 * math.log(2)
_HALF, _ONE, _TWO = map(np.float32, (0.5, 1, 2))
_LEAST, _MOST, _MIDDLE, _RANGE = map(np.float32, (LOG_STD_MIN, LOG_STD_MAX, SMOOTH_MIDDLE, SMOOTH_RANGE))


@Step
def sample_actions(
    outputs: Annotated[Floats, "2 * rows * n"],
    noise: Annotated[Floats, "rows * n"],
    rows: int,
    n: int,
    smooth: int,
    shift: Annotated[Floats, "1"],
    actions: Annotated[Floats, "rows * n"],
    spreads: Annotated[Floats, "rows * n"],
    rates: Annotated[Floats, "rows * n"],
    terms: Annotated[Floats, "rows * n"],
    entropies: Annotated[Doubles, "rows"],
) -> None:
    """`GaussianActions.sample`.

    `spreads` get the deviations before the squashing, `rates` the derivatives of log σ in its output, and
    `entropies` −log π. `terms` is scratch memory.
    """
    for i in range(rows):  # so that the loops below are long enough to vectorise
        for d in range(n):
            actions[i * n + d], terms[i * n + d] = outputs[2 * i * n + d], outputs[(2 * i + 1) * n + d]
    if smooth:
        offset = shift[0]
        for k in range(rows * n):
            bounded = _ONE - _TWO / (fast_exp(_TWO * (terms[k] + offset)) + _ONE)
            terms[k], rates[k] = _MIDDLE + _RANGE * bounded, _RANGE * (_ONE - bounded * bounded)
    else:
        for k in range(rows * n):
            rates[k] = np.float32(_LEAST <= terms[k] <= _MOST)
            terms[k] = min(max(terms[k], _LEAST), _MOST)
    for k in range(rows * n):
        spreads[k] = fast_exp(terms[k]) * noise[k]
    for k in range(rows * n):
        raw = actions[k] + spreads[k]
        terms[k] += _HALF * noise[k] * noise[k] - _TWO * abs(raw)
        small = fast_exp(-_TWO * abs(raw))
        actions[k] = math.copysign((_ONE - small) / (_ONE + small), raw)
    for i in range(rows):
        total, product = n * _CONSTANT, 1.0
        for d in range(n):
            total += terms[i * n + d]
            product *= (1 + abs(actions[i * n + d])) / 2  # 1 / (1 + small)
            if product < 1e-300:  # one logarithm serves a thousand dimensions
                total, product = total + 2 * np.log(product), 1.0
        entropies[i] = total + 2 * np.log(product)


@Step
def gather_values(
    first: Annotated[Floats, "size"],
    last: Annotated[Floats, "size"],
    mixed: Annotated[Floats, "size + rows"],
    critics: int,
    size: int,
    rows: int,
    entropies: Annotated[Doubles, "rows"],
    c: CoefficientArray,
    values: Annotated[Doubles, "critics * size"],
    soft_values: Annotated[Doubles, "rows"],
) -> None:
    """Q(s, a) from the first and the last critic, and U of the `rows` rows that follow in `mixed`."""
    for i in range(size):
        values[i], values[(critics - 1) * size + i] = first[i], last[i]
    for i in range(rows):
        soft_values[i] = mixed[size + i] + c[ENT_COEF] * entropies[i]


@Step
def value_gradients(
    d_q: Annotated[Floats, "rows"], shares: Annotated[Floats, "rows"], is_second: int, rows: int
) -> None:
    """Of U, in one critic's outputs."""
    for i in range(rows):
        d_q[i] = 1 - shares[i] if is_second else shares[i]


@Step
def critic_gradients(
    d_q: Annotated[Floats, "max(rows, size + seconds)"],
    factors: Annotated[Floats, "size + seconds"],
    d_values: Annotated[Doubles, "size"],
    d_second: Annotated[Doubles, "seconds"],
    size: int,
    seconds: int,
    rows: int,
    coupled: int,
) -> None:
    """Of the critic's loss, where `d_q` holds those of U from row `size` on.

    Unless batch norm has `coupled` the rows, one backward pass serves the actor too: it gives ∇U, which the
    critic's loss scales by a factor for each row.
    """
    if coupled:
        for i in range(size):
            d_q[i] = d_values[i]
        for i in range(seconds):
            d_q[size + i] *= d_second[i]
        for i in range(size + seconds, rows):
            d_q[i] = 0
    else:
        for i in range(size):
            d_q[i], factors[i] = 1, d_values[i]
        for i in range(seconds):
            factors[size + i] = d_second[i]


@Step
def pull_gradients(
    d_actions: Annotated[Floats, "size * n"],
    sampled: Annotated[Floats, "size * n"],
    taken: Annotated[Floats, "size * n"],
    size: int,
    n: int,
    weights: Annotated[Doubles, "trained"],
    trained: int,
    c: CoefficientArray,
) -> None:
    """Of the squared distance to the logged actions, which keeps pace with the actor's weights."""
    total = 0.0
    for i in range(trained):
        total += abs(weights[i])
    factor = 2 * c[CONSERVATISM] * PULL_TO_DATA * c[REWARD_SCALE] * total / size
    for k in range(size * n):
        d_actions[k] = factor * (taken[k] - sampled[k])


@Step
def actor_gradients(
    d_outputs: Annotated[Floats, "2 * rows * n"],
    actions: Annotated[Floats, "rows * n"],
    spreads: Annotated[Floats, "rows * n"],
    rates: Annotated[Floats, "rows * n"],
    d_actions: Annotated[Floats, "rows * n"],
    weights: Annotated[Doubles, "rows"],
    ent_coef: Annotated[Doubles, "1"],
    rows: int,
    n: int,
) -> None:
    """Of −Σ weight · (f(action) − λ log π), where `d_actions` is the gradient of f."""
    for i in range(rows):
        bonus = weights[i] * ent_coef[0]
        for d in range(n):
            action, mean = actions[i * n + d], 2 * i * n + d
            d_raw = 2 * bonus * action - weights[i] * d_actions[i * n + d] * (1 - action * action)
            d_outputs[mean] = d_raw
            d_outputs[mean + n] = (d_raw * spreads[i * n + d] - bonus) * rates[i * n + d]
