"""Closed-form gradients at the heads for discrete actions, shared by networks and tables.

The critic's rows are the B states s, then s'', then s' if it differs. The actor's rows are all of
`Feed`'s states but s.
"""

from typing import Annotated

import numpy as np

from sb3_vac.kernels.jit import Bytes, Call, Doubles, Floats, Ints, Step
from sb3_vac.kernels.mlp import Inputs, MlpPlanner
from sb3_vac.policies.actions import CategoricalActions
from sb3_vac.updates.compiled.feed import Feed, take
from sb3_vac.updates.compiled.networks import NetworkUpdater, make_inputs
from sb3_vac.updates.compiled.residuals import Residuals, mix_critics
from sb3_vac.updates.minibatch import (
    BETA,
    CONSERVATISM,
    ENT_COEF,
    REWARD_SCALE,
    CoefficientArray,
    Coefficients,
)

# Smaller probabilities count as 0, which keeps denormal numbers out of the matrix products.
_LOG_NEGLIGIBLE = -40.0


class CategoricalUpdater(NetworkUpdater):
    """Updates networks with discrete actions."""

    def _allocate_head(self, feed: Feed) -> tuple[Inputs, Inputs]:
        critic_inputs, self._states = make_inputs(feed.states, 2 * feed.size + feed.extra)
        actor_inputs, self._actor_states = make_inputs(feed.states, 2 * feed.size + feed.extra)
        self._head = CategoricalGradients(self._policy.actions.joint, feed, self.residuals)
        return critic_inputs, actor_inputs

    def _gradient_plan(self, starts: int, trains_actor: bool) -> list[Call]:
        critics, actor, size, extra = self.critics, self.actor, self.feed.size, self.feed.extra
        trained, rows = size + starts, 2 * size + extra
        q, d_q = [critic.outputs for critic in critics], [critic.d_outputs for critic in critics]
        plan = [
            *self._head.load(starts, self._states, self._actor_states),
            *self._through_critics(MlpPlanner.forward, rows),
            *self.lanes.by_rows((actor.forward, trained + extra)),
            *self._head.plan(q, actor.outputs, d_q, actor.d_outputs, starts, self.c, trains_actor),
            *self._through_critics(MlpPlanner.backward, self._rows_with_gradient()),
            *self._gradients(critics, self._rows_with_gradient()),
        ]
        return plan + (self._train_actor(trained) if trains_actor else [])


class CategoricalGradients:
    """From the critics' and the actor's outputs to the losses' gradients in them."""

    def __init__(self, actions: CategoricalActions, feed: Feed, residuals: Residuals) -> None:
        self._offsets, self._feed, self._r, size = actions.offsets, feed, residuals, feed.size
        self._shape = shape = (2 * size + residuals.extra, actions.width)
        self.columns = np.zeros((size, len(actions.sizes)), np.int64)
        self.probs, self._logs, self._targets, self._scratch = np.zeros((4, *shape))
        self._masks, self._in_order = np.ones(shape, np.uint8), np.arange(shape[0])
        self.places = size + self._in_order  # of the actor's rows among the critic's
        self._critic_rows = np.zeros_like(self.places)  # in the feed
        self._mixed, self._shares = np.ones((2, *shape), np.float32)

    def load(self, starts: int, critic_states: np.ndarray, actor_states: np.ndarray) -> list[Call]:
        """Calls that copy the feed's minibatch in."""
        feed, size = self._feed, self._feed.size
        actor_rows = feed.rows[size : 2 * size + starts + feed.extra]
        plan = [
            _place(feed.rows, feed.starts, size, starts, feed.extra, self._critic_rows, self.places),
            take(critic_states, feed.states, self._critic_rows),
            take(actor_states[: len(actor_rows)], feed.states, actor_rows),
            take(self.columns, feed.actions, feed.rows[:size]),
        ]
        return plan if feed.masks is None else [*plan, take(self._masks, feed.masks, self._critic_rows)]

    def plan(
        self,
        q: list[np.ndarray],
        logits: np.ndarray,
        d_q: list[np.ndarray],
        d_logits: np.ndarray,
        starts: int,
        c: Coefficients,
        trains_actor: bool,
    ) -> list[Call]:
        """Fill each of `d_q` (rows s and s'') and `d_logits` (the trained rows)."""
        r, offsets, places, in_order = self._r, self._offsets, self.places, self._in_order
        size, width, dimensions = r.size, self._shape[1], len(offsets) - 1
        trained, plan = size + starts, []
        mixed, shares = q[0], self._shares
        if len(q) == 2:
            mixed = self._mixed
            plan.append(mix_critics(*q, mixed, shares, shares.size, r.c))

        def softmax_of(
            scores: np.ndarray, at: np.ndarray, states: np.ndarray, *rest: np.ndarray | int
        ) -> Call:
            return softmax(scores, at, self._masks, states, offsets, dimensions, *rest)

        rows, policy = trained + r.extra, (self.probs, self._logs)
        plan.append(softmax_of(logits, in_order, places, rows, np.ones(1), *policy))
        plan.append(
            soft_values(mixed, places, *policy, rows, width, r.c[ENT_COEF:], r.soft_values, r.entropies)
        )
        for outputs, values in zip(q, r.values, strict=True):
            plan.append(taken_values(outputs, self.columns, size, dimensions, width, values))
        plan += r.plan(starts)
        for k, gradients in enumerate(d_q):
            taken = self.columns, size, dimensions, width
            plan.append(
                _critic_gradients(gradients, r.d_values[k], r.d_second, self.probs, shares[size:], k, *taken)
            )
            if c.conservatism:
                unit, results = r.c[REWARD_SCALE:], (self._targets, self._scratch)
                plan.append(softmax_of(q[k], in_order, in_order, size, unit, *results))
                plan.append(_penalty_gradients(gradients, self._targets, r.c, *taken))
        if not trains_actor:
            return plan
        if c.natural:
            plan.append(
                softmax_of(mixed, places, places, trained, r.c[ENT_COEF:], self._targets, self._scratch)
            )
            return [*plan, _natural_gradients(d_logits, self.probs, self._targets, r.weights, trained, width)]
        later = mixed, places, *policy, r.c[ENT_COEF:]
        return [*plan, plain_gradients(d_logits, *later, r.weights, offsets, dimensions, trained)]


@Step
def _place(
    rows: Annotated[Ints, "2 * size + count + extra"],
    starts: Annotated[Ints, "count"],
    size: int,
    count: int,
    extra: int,
    critic_rows: Annotated[Ints, "2 * size + extra"],
    places: Annotated[Ints, "size + count + extra"],
) -> None:
    """The critic values each start state already, among the states s."""
    for i in range(2 * size):
        critic_rows[i] = rows[i]
    for i in range(count):
        places[size + i] = starts[i]
    for i in range(extra):
        critic_rows[2 * size + i], places[size + count + i] = rows[2 * size + count + i], 2 * size + i


@Step
def softmax(
    scores: Annotated[Floats, "rows * offsets[dimensions]"],
    score_rows: Annotated[Ints, "rows"],
    masks: Annotated[Bytes, "rows * offsets[dimensions]"],
    mask_rows: Annotated[Ints, "rows"],
    offsets: Annotated[Ints, "dimensions + 1"],
    dimensions: int,
    rows: int,
    temperature: Annotated[Doubles, "1"],
    probs: Annotated[Doubles, "rows * offsets[dimensions]"],
    logs: Annotated[Doubles, "rows * offsets[dimensions]"],
) -> None:
    """Probabilities and their logarithms. A masked action has probability 0 and a finite logarithm."""
    width, sharpness = offsets[dimensions], 1 / max(temperature[0], 1e-30)
    for i in range(rows):
        score, mask, out = score_rows[i] * width, mask_rows[i] * width, i * width
        for d in range(dimensions):
            best, total, first, stop = -np.inf, 0.0, offsets[d], offsets[d + 1]
            for a in range(first, stop):
                if masks[mask + a] and scores[score + a] > best:
                    best = scores[score + a]
            for a in range(first, stop):
                gap = (scores[score + a] - best) * sharpness if masks[mask + a] else 2 * _LOG_NEGLIGIBLE
                share = 1.0 if gap == 0 else 0.0 if gap < _LOG_NEGLIGIBLE else np.exp(gap)
                probs[out + a], logs[out + a] = share, gap
                total += share
            log_total = np.log(total)
            for a in range(first, stop):
                probs[out + a] /= total
                logs[out + a] -= log_total


@Step
def soft_values(
    q: Annotated[Floats, "rows * width"],
    places: Annotated[Ints, "rows"],
    probs: Annotated[Doubles, "rows * width"],
    logs: Annotated[Doubles, "rows * width"],
    rows: int,
    width: int,
    ent_coef: Annotated[Doubles, "1"],
    values: Annotated[Doubles, "rows"],
    entropies: Annotated[Doubles, "rows"],
) -> None:
    for i in range(rows):
        value, entropy = 0.0, 0.0
        for a in range(width):
            value += probs[i * width + a] * q[places[i] * width + a]
            entropy -= probs[i * width + a] * logs[i * width + a]
        values[i], entropies[i] = value + ent_coef[0] * entropy, entropy


@Step
def taken_values(
    q: Annotated[Floats, "size * width"],
    columns: Annotated[Ints, "size * dimensions"],
    size: int,
    dimensions: int,
    width: int,
    values: Annotated[Doubles, "size"],
) -> None:
    for i in range(size):
        total = 0.0
        for d in range(dimensions):
            total += q[i * width + columns[i * dimensions + d]]
        values[i] = total


@Step
def _critic_gradients(
    d_q: Annotated[Floats, "2 * size * width"],
    d_values: Annotated[Doubles, "size"],
    d_second: Annotated[Doubles, "size"],
    probs: Annotated[Doubles, "size * width"],
    shares: Annotated[Floats, "size * width"],
    is_second: int,
    columns: Annotated[Ints, "size * dimensions"],
    size: int,
    dimensions: int,
    width: int,
) -> None:
    for i in range(size):
        for k in range(i * width, (i + 1) * width):
            d_q[k] = 0
            d_q[size * width + k] = d_second[i] * probs[k] * (1 - shares[k] if is_second else shares[k])
        for d in range(dimensions):
            d_q[i * width + columns[i * dimensions + d]] = d_values[i]


@Step
def _penalty_gradients(
    d_q: Annotated[Floats, "size * width"],
    probs: Annotated[Doubles, "size * width"],
    c: CoefficientArray,
    columns: Annotated[Ints, "size * dimensions"],
    size: int,
    dimensions: int,
    width: int,
) -> None:
    factor = c[CONSERVATISM] * c[BETA] * c[REWARD_SCALE] / size
    for k in range(size * dimensions):
        probs[k // dimensions * width + columns[k]] -= 1
    for k in range(size * width):
        d_q[k] += factor * probs[k]


@Step
def _natural_gradients(
    d_logits: Annotated[Floats, "rows * width"],
    probs: Annotated[Doubles, "rows * width"],
    targets: Annotated[Doubles, "rows * width"],
    weights: Annotated[Doubles, "rows"],
    rows: int,
    width: int,
) -> None:
    for i in range(rows):
        for k in range(i * width, (i + 1) * width):
            d_logits[k] = weights[i] * (probs[k] - targets[k])


@Step
def plain_gradients(
    d_logits: Annotated[Floats, "rows * offsets[dimensions]"],
    q: Annotated[Floats, "rows * offsets[dimensions]"],
    places: Annotated[Ints, "rows"],
    probs: Annotated[Doubles, "rows * offsets[dimensions]"],
    logs: Annotated[Doubles, "rows * offsets[dimensions]"],
    ent_coef: Annotated[Doubles, "1"],
    weights: Annotated[Doubles, "rows"],
    offsets: Annotated[Ints, "dimensions + 1"],
    dimensions: int,
    rows: int,
) -> None:
    """Of −Σ weight · U."""
    width = offsets[dimensions]
    for i in range(rows):
        row, place = i * width, places[i] * width
        for d in range(dimensions):
            mean = 0.0
            for a in range(offsets[d], offsets[d + 1]):
                mean += probs[row + a] * (q[place + a] - ent_coef[0] * logs[row + a])
            for a in range(offsets[d], offsets[d + 1]):
                d_logits[row + a] = (
                    weights[i] * probs[row + a] * (mean - q[place + a] + ent_coef[0] * logs[row + a])
                )
