"""The update of networks with Box actions, and the closed-form gradients at their heads."""

import math
from typing import Annotated

import numpy as np

from sb3_vac.kernels.activations import fast_exp
from sb3_vac.kernels.jit import Call, Doubles, Floats, Ints, Step, aligned
from sb3_vac.kernels.layers import add_scaled
from sb3_vac.kernels.mlp import Inputs, MlpPlanner
from sb3_vac.policies.actions import LOG_STD_MAX, LOG_STD_MIN, SMOOTH_MIDDLE, SMOOTH_RANGE
from sb3_vac.updates.compiled.feed import Feed, take
from sb3_vac.updates.compiled.networks import NetworkUpdater, make_inputs
from sb3_vac.updates.compiled.residuals import mix_critics
from sb3_vac.updates.minibatch import CONSERVATISM, ENT_COEF, PULL_TO_DATA, REWARD_SCALE, CoefficientArray

_CONSTANT = math.log(2 * math.pi) / 2 + 2 * math.log(2)
_HALF, _ONE, _TWO = map(np.float32, (0.5, 1, 2))
_LEAST, _MOST, _MIDDLE, _RANGE = map(np.float32, (LOG_STD_MIN, LOG_STD_MAX, SMOOTH_MIDDLE, SMOOTH_RANGE))


class GaussianUpdater(NetworkUpdater):
    """The critic's rows are the B stored pairs (s, a), then the feed's other states with sampled actions.

    The actor's rows are those states, after the B states s under conservatism. Each of them has `samples`
    actions, which a subclass may weigh.
    """

    def _allocate_head(self, feed: Feed) -> tuple[Inputs, Inputs]:
        head, self._logged = self._policy.actions, feed.size if self.c.conservatism else 0
        self.samples, n, rows = head.mask_width or 1, head.dimensions, 3 * feed.size + feed.extra
        total = rows * self.samples
        critic_inputs, self._states = make_inputs(feed.states, total, head.critic_inputs)
        actor_inputs, self._actor_states = make_inputs(feed.states, rows)
        self._actions = critic_inputs.dense[:, -head.critic_inputs :]
        self._noise, self._sampled, self._spreads, self._rates, self._d_actions, self._scratch = aligned(
            6, total, n
        )
        self._taken, self._entropies = aligned(feed.size, self.samples, n), np.zeros(total)
        self._mixed, self._shares = np.ones((2, total), np.float32)
        return critic_inputs, actor_inputs

    def _allocate(self, feed: Feed) -> None:
        super()._allocate(feed)
        r = self.residuals
        # These have an entry for each sample.
        self._outputs, self._d_outputs = self.actor.outputs, self.actor.d_outputs
        self._soft_q, self._d_second, self._weights = r.soft_values, r.d_second, r.weights
        # The noise of all the feed's minibatches, and how much of it has been used.
        self._drawn = aligned(feed.capacity * len(self._actor_states), self._noise.shape[1])
        self._used = np.zeros(1, np.int64)

    def _prepare(self, starts: list[int]) -> None:
        rows = len(starts) * (self._logged + self.feed.size + self.feed.extra) + sum(starts)
        self._policy.rng.standard_normal(None, np.float32, self._drawn[:rows])
        self._used[0] = 0

    def _load(self, later: int) -> list[Call]:
        """:param later: the number of states after s"""
        feed, size, logged = self.feed, self.feed.size, self._logged
        tried = self._states[size : size + later * self.samples]
        return [
            take(self._states[:size], feed.states, feed.rows[:size]),
            take(self._actions[:size], feed.actions, feed.rows[:size]),
            take(tried, feed.states, feed.rows[size : size + later], self.samples),
            take(self._actor_states[: logged + later], feed.states, feed.rows[size - logged : size + later]),
            *(
                add_scaled(self._taken[:, k], self._actions[:size, -self._taken.shape[2] :], 1, keep=False)
                for k in range(self.samples if logged else 0)
            ),
        ]

    def _gradient_plan(self, starts: int, trains_actor: bool) -> list[Call]:
        critics, r, samples, head = self.critics, self.residuals, self.samples, self._policy.actions
        size, n, trained = r.size, head.dimensions, r.size + starts
        later, logged = trained + r.extra, self._logged * samples
        rows, count = size + later * samples, logged + later * samples
        results = self._sampled, self._spreads, self._rates, self._scratch, self._entropies
        box, sums = getattr(head, "continuous", head), (r.c, r.values, self._soft_q)
        bound, q = (
            (box.smooth_std, np.array([box.shift], np.float32)),
            (critics[0].outputs, critics[-1].outputs),
        )
        plan = [
            *self._load(later),
            *self.lanes.by_rows((self.actor.forward, self._logged + later)),
            *self._before_sampling(later),
            sample_actions(self._outputs, self._noise, count, n, *bound, *results),
            add_scaled(self._actions[size:rows, -n:], self._sampled[logged:count], 1, keep=False),
            *self._through_critics(MlpPlanner.forward, rows),
            *self._mix(slice(size, rows)),
            gather_values(*q, self._mixed, len(critics), size, rows - size, self._entropies[logged:], *sums),
            *self._residuals(starts),
        ]
        for critic, d_values in zip(critics, r.d_values, strict=True):
            arrays = critic.d_outputs, critic.factors, d_values, self._d_second
            plan.append(critic_gradients(*arrays, size, size * samples))
        needed = self._rows_with_gradient(samples)
        with_actor = (size + trained * samples) * trains_actor
        plan += self._through_critics(MlpPlanner.backward, max(needed, with_actor))
        plan += self._gradients(critics, needed)
        if trains_actor:
            plan += self._sample_gradients(trained) + self._train_actor(self._logged + trained)
        return plan

    def _before_sampling(self, later: int) -> list[Call]:
        return [
            _next_noise(self._noise, self._drawn, self._used, (self._logged + later) * self._noise.shape[1])
        ]

    def _residuals(self, starts: int) -> list[Call]:
        r, trained = self.residuals, self.feed.size + starts
        return [
            take(r.entropies[:trained, None], self._entropies[self._logged :, None], np.arange(trained)),
            *r.plan(starts),
        ]

    def _mix(self, rows: slice) -> list[Call]:
        """The critics' values as one, and the gradients of that in each critic's outputs."""
        outputs, count = [critic.outputs[rows] for critic in self.critics], rows.stop - rows.start
        shares = self._shares[rows]
        if len(outputs) == 1:
            mix = add_scaled(self._mixed[rows, None], outputs[0], 1, keep=False)
        else:
            mix = mix_critics(*outputs, self._mixed[rows], shares, count, self.residuals.c)
        return [
            mix,
            *(value_gradients(net.d_outputs[rows], shares, k, count) for k, net in enumerate(self.critics)),
        ]

    def _sample_gradients(self, trained: int) -> list[Call]:
        """Of the actor's loss, in the Gaussians' outputs."""
        critics, r, n = self.critics, self.residuals, self._noise.shape[1]
        logged, count, plan = self._logged * self.samples, trained * self.samples, []
        live = slice(r.size, r.size + count)
        total, more = self._d_actions[logged : logged + count], self._scratch[:count]
        plan.append(critics[0].input_gradients(live, total))
        for critic in critics[1:]:
            plan += [critic.input_gradients(live, more), add_scaled(total, more, 1)]
        arrays = self._d_outputs, self._sampled, self._spreads, self._rates, self._d_actions
        plan.append(actor_gradients(*(x[logged:] for x in arrays), self._weights, r.c[ENT_COEF:], count, n))
        if logged:
            plan.append(
                pull_gradients(
                    self._d_actions, self._sampled, self._taken, logged, n, r.weights, trained, r.c
                )
            )
            plan.append(actor_gradients(*arrays, np.ones(logged), np.zeros(1), logged, n))
        return plan


@Step
def _next_noise(
    noise: Annotated[Floats, "count"],
    drawn: Annotated[Floats, "count"],
    used: Annotated[Ints, "1"],
    count: int,
) -> None:
    first = used[0]
    for k in range(count):
        noise[k] = drawn[first + k]
    used[0] += count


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
    d_q: Annotated[Floats, "size"],
    factors: Annotated[Floats, "size + seconds"],
    d_values: Annotated[Doubles, "size"],
    d_second: Annotated[Doubles, "seconds"],
    size: int,
    seconds: int,
) -> None:
    """Of the critic's loss, where `d_q` holds those of U from row `size` on.

    One backward pass serves the actor too: it gives ∇U, which the critic's loss scales row by row.
    """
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
