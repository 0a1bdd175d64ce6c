"""The part of a compiled update that does not depend on the kind of action or of function approximator.

See `Feed` for the order of a minibatch's states.
"""

from typing import Annotated

import numpy as np

from sb3_vac.kernels.jit import Call, Doubles, Floats, Ints, Step
from sb3_vac.objective import WEIGHT_CAP
from sb3_vac.updates.compiled.feed import Feed
from sb3_vac.updates.minibatch import (
    BETA,
    ENTROPY,
    MODE,
    NATURAL,
    NEGATIVE_SHARE,
    OBJECTIVE,
    PESSIMISM,
    PHI,
    RESIDUAL,
    REWARD_FACTOR,
    TEMPERED,
    VALUE,
    CoefficientArray,
    Coefficients,
)

_CLIP, _FLIP, _UNWEIGHTED = 1, 2, 3


class Residuals:
    """The arrays between a head's values and its gradients.

    A head fills `values`, `soft_values` and `entropies`. `plan` then fills `d_values` (the critics' loss's
    gradients in each Q(s, a)), `d_second` (in U(s'')) and `weights` (of the actor's trained rows).
    """

    def __init__(self, feed: Feed, critics: int) -> None:
        self._feed, self.size, self.extra = feed, feed.size, feed.extra
        self.c, self.stats = np.zeros(len(Coefficients._fields)), np.zeros(5)
        self.values, self.d_values = np.zeros((2, critics, feed.size))
        self.soft_values, self.entropies, self.weights = np.zeros((3, 3 * feed.size))
        self.d_second, self._totals = np.zeros((2, feed.size))
        self.second_discounts = np.zeros(feed.size, np.float32)

    def begin(self, c: Coefficients) -> None:
        self.c[:], self.stats[:] = c, 0

    def plan(self, starts: int) -> list[Call]:
        feed, size, trained = self._feed, self.size, self.size + starts
        critics, next_values = len(self.values), self.soft_values[trained if self.extra else 0 :]
        data, results = (feed.outcomes, feed.cursor), (self.d_values, self.d_second, self.weights)
        shaping = feed.groups, feed.cursor, self._totals, feed.starts, self.second_discounts, self.entropies
        return [
            _residuals(
                self.values,
                critics,
                size,
                next_values,
                *data,
                self.second_discounts,
                *results,
                self.c,
                self.stats,
            ),
            _shape(self.weights, size, trained, *shaping, self.c, self.stats),
        ]

    def check(self) -> Call:
        """A call that stops its plan if the objective is not finite."""
        return _is_not_finite(self.stats[OBJECTIVE:])


@Step
def _is_not_finite(value: Annotated[Doubles, "1"]) -> int:
    return 0 if abs(value[0]) < np.inf else 1


@Step
def _residuals(
    values: Annotated[Doubles, "critics * size"],
    critics: int,
    size: int,
    next_values: Annotated[Doubles, "size"],
    outcomes: Annotated[Floats, "3 * size"],
    cursor: Annotated[Ints, "1"],
    second_discounts: Annotated[Floats, "size"],
    d_values: Annotated[Doubles, "critics * size"],
    d_second: Annotated[Doubles, "size"],
    residuals: Annotated[Doubles, "size"],
    c: CoefficientArray,
    stats: Annotated[Doubles, "5"],
) -> None:
    beta, share = c[BETA], 1 / (critics * size)
    for i in range(size):
        row = 3 * (cursor[0] + i)
        target, total = outcomes[row] * c[REWARD_FACTOR] + outcomes[row + 1] * next_values[i], 0.0
        second_discounts[i] = outcomes[row + 2]
        for k in range(critics):
            value = values[k * size + i]
            residual = value - target
            total += residual
            d_values[k * size + i] = (beta * residual - 1) / size
            stats[OBJECTIVE] += (beta / 2 * residual * residual - value) * share
            stats[VALUE] += value * share
        residuals[i] = total / critics
        d_second[i] = -beta * total * c[PHI] * second_discounts[i] / size
        stats[RESIDUAL] += total * share
        stats[NEGATIVE_SHARE] += (total < 0) / size


@Step
def _shape(
    weights: Annotated[Doubles, "trained"],
    size: int,
    trained: int,
    groups: Annotated[Ints, "size"],
    cursor: Annotated[Ints, "1"],
    totals: Annotated[Doubles, "size"],
    starts: Annotated[Ints, "trained - size"],
    second_discounts: Annotated[Floats, "size"],
    entropies: Annotated[Doubles, "trained"],
    c: CoefficientArray,
    stats: Annotated[Doubles, "5"],
) -> None:
    """Turn the residuals in `weights` into weights, and add the mean entropy of the live rows."""
    for i in range(size):
        totals[i] = 0
    for i in range(size):
        totals[groups[cursor[0] + i]] += weights[i]
    negative = 0.0 if c[MODE] == _CLIP else -1.0 if c[MODE] == _FLIP else 1.0
    for i in range(size):
        if c[MODE] == _UNWEIGHTED:
            weights[i] = 1
        elif totals[groups[cursor[0] + i]] <= 0:
            weights[i] *= negative
    if c[TEMPERED]:
        mean = 0.0
        for i in range(size):
            mean += abs(weights[i]) / size
        for i in range(size):
            relative = min(max(weights[i] / max(mean, 1e-30), -WEIGHT_CAP), WEIGHT_CAP)
            weights[i] = (np.sign(weights[i]) + relative) / 2
    total, entropy, live = 0.0, 0.0, 1e-30
    for i in range(trained - 1, -1, -1):  # start states first: their weights carry no discount
        weights[i] = weights[i] * second_discounts[i] if i < size else weights[starts[i - size]]
        total += abs(weights[i])
        if i >= size or second_discounts[i] > 0:
            entropy += entropies[i]
            live += 1
    stats[ENTROPY] += entropy / live
    factor = 1 / max(total, 1e-30) if c[NATURAL] else c[BETA] / size
    for i in range(trained):
        weights[i] *= factor


@Step
def mix_critics(
    first: Annotated[Floats, "count"],
    second: Annotated[Floats, "count"],
    mixed: Annotated[Floats, "count"],
    shares: Annotated[Floats, "count"],
    count: int,
    c: CoefficientArray,
) -> None:
    """`objective.pessimistic`, and its gradients in the first critic's values."""
    for k in range(count):
        gap = first[k] - second[k]
        shares[k] = 0.5 - c[PESSIMISM] / 2 * np.sign(gap)
        mixed[k] = second[k] + shares[k] * gap
