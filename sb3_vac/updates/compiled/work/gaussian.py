"""An update of networks with `Box` actions."""

from functools import partial
from typing import Any

import numpy as np

from sb3_vac.kernels.jit import Call, aligned
from sb3_vac.kernels.mlp import MlpPlanner
from sb3_vac.policies import MlpPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.coefficients import (
    ENT_COEF,
    Coefficients,
)
from sb3_vac.updates.compiled import gaussian
from sb3_vac.updates.compiled.flat import FlatNetwork
from sb3_vac.updates.compiled.residuals import Residuals, mix_critics
from sb3_vac.updates.compiled.work.base import Work, make_inputs


class GaussianWork(Work):
    """The critic's rows are the B stored pairs (s, a), then the states that look ahead, with sampled actions.

    The actor's rows are those states, after the B states s if it is pulled to the logged actions. Each has
    `fan` samples, which a subclass may weigh.
    """

    def __init__(
        self,
        policy: MlpPolicy,
        networks: list[FlatNetwork],
        r: Residuals,
        states: np.ndarray,
        c: Coefficients,
    ) -> None:
        super().__init__(policy, networks, r, c)
        head, self._own = policy.actions, r.size if c.conservatism else 0
        self.fan, n, rows = head.mask_width or 1, head.dimensions, 3 * r.size + r.extra
        samples = rows * self.fan
        critic_inputs, self._states = make_inputs(states, samples, head.critic_inputs)
        actor_inputs, self._actor_states = make_inputs(states, rows)
        self._connect(critic_inputs, actor_inputs)
        self._actions = critic_inputs.dense[:, -head.critic_inputs :]
        self._noise, self._sampled, self._spreads, self._rates, self._d_actions, self._scratch = aligned(
            6, samples, n
        )
        self._taken, self._entropies = aligned(r.size, self.fan, n), np.zeros(samples)
        self._mixed, self._shares = np.ones((2, samples), np.float32)
        # These have an entry for each sample.
        self._outputs, self._d_outputs = self.actor.outputs, self.actor.d_outputs
        self._worth, self._d_second, self._weights = r.soft_values, r.d_second, r.weights

    def load(self, batch: Batch, rows: slice, actions: np.ndarray, starts: np.ndarray, *states: Any) -> None:
        size, own, ahead = self.residuals.size, self._own, self._actor_states[self._own :]
        count = size + len(starts)
        ahead[:size], ahead[size:count] = states[1], states[0].take(starts, axis=0)
        if self.residuals.extra:
            ahead[count : count + size] = states[2]
            count += size
        self._states[:size], self._actions[:size] = states[0], actions[rows]
        tried = ahead[:count] if self.fan == 1 else ahead[:count].repeat(self.fan, axis=0)
        self._states[size : size + len(tried)] = tried
        if own:
            self._actor_states[:own], self._taken[:] = states[0], actions[rows, None, -self._taken.shape[2] :]
        self._draw(own + count)

    def _draw(self, count: int) -> None:
        self._policy.rng.standard_normal(None, np.float32, self._noise[:count])

    def plan(self, starts: int, trains_actor: bool) -> tuple[list[Call], list[Call]]:
        critics, r, fan, head = self.critics, self.residuals, self.fan, self._policy.actions
        size, n, trained = r.size, head.dimensions, r.size + starts
        ahead, own = trained + r.extra, self._own * fan
        rows, count, q = size + ahead * fan, own + ahead * fan, (critics[0].outputs, critics[-1].outputs)
        results = self._sampled, self._spreads, self._rates, self._scratch, self._entropies
        box, sums = getattr(head, "amounts", head), (r.c, r.values, self._worth)
        bound = box.smooth_std, np.array([box.shift], np.float32)
        plan: list[Any] = [
            *self.lanes.by_rows((self.actor.forward, self._own + ahead)),
            *self._before_sampling(ahead),
            gaussian.sample_actions(self._outputs, self._noise, count, n, *bound, *results),
            partial(np.copyto, self._actions[size:rows, -n:], self._sampled[own:count]),
            *self._through_critics(MlpPlanner.forward, rows),
            *self._mix(slice(size, rows)),
            gaussian.gather_values(
                *q, self._mixed, len(critics), size, ahead * fan, self._entropies[own:], *sums
            ),
            *self._residuals(starts, trains_actor),
        ]
        for critic, d_values in zip(critics, r.d_values, strict=True):
            arrays = critic.d_outputs, critic.factors, d_values, self._d_second
            plan.append(gaussian.critic_gradients(*arrays, size, size * fan, rows, self.coupled))
        needed = self._rows_with_gradient(rows, fan)
        plan += self._through_critics(MlpPlanner.backward, max(needed, (size + trained * fan) * trains_actor))
        plan += self._gradients(critics, needed)
        if trains_actor:
            plan += self._sample_gradients(trained) + self._train_actor(self._own + trained)
        return plan, self._after_step(rows, trains_actor)

    def _before_sampling(self, ahead: int) -> list[Call]:
        return []

    def _residuals(self, starts: int, trains_actor: bool) -> list[Call]:
        r, own = self.residuals, self._own
        trained = r.size + starts
        return [
            partial(np.copyto, r.entropies[:trained], self._entropies[own : own + trained]),
            *r.plan(starts),
        ]

    def _mix(self, rows: slice) -> list[Call]:
        """The critics' values as one, and the gradients of that in each critic's outputs."""
        outputs, count = [critic.outputs[rows] for critic in self.critics], rows.stop - rows.start
        shares = self._shares[rows]
        if len(outputs) == 1:
            plan = [partial(np.copyto, self._mixed[rows], outputs[0][:, 0])]
        else:
            plan = [mix_critics(*outputs, self._mixed[rows], shares, count, self.residuals.c)]  # type: ignore[list-item]
        return [
            *plan,
            *(
                gaussian.value_gradients(net.d_outputs[rows], shares, k, count)
                for k, net in enumerate(self.critics)
            ),
        ]

    def _sample_gradients(self, trained: int) -> list[Call]:
        """Of the actor's loss, in the Gaussians' outputs."""
        critics, r, n = self.critics, self.residuals, self._noise.shape[1]
        own, count, plan = self._own * self.fan, trained * self.fan, []
        live = slice(r.size, r.size + count)
        if self.coupled:  # a pass of its own, on the running statistics
            plan += self.lanes.side_by_side([critic.forward(live, training=False) for critic in critics])
            plan += self._mix(live)
            plan += self.lanes.side_by_side([critic.backward(live, training=False) for critic in critics])
        total, more = self._d_actions[own : own + count], self._scratch[:count]
        plan.append(critics[0].input_gradients(live, total))
        for critic in critics[1:]:
            plan += [critic.input_gradients(live, more), partial(np.add, total, more, total)]
        arrays = self._d_outputs, self._sampled, self._spreads, self._rates, self._d_actions
        plan.append(
            gaussian.actor_gradients(*(x[own:] for x in arrays), self._weights, r.c[ENT_COEF:], count, n)
        )
        if own:
            pulled = self._d_actions, self._sampled, self._taken
            plan.append(gaussian.pull_gradients(*pulled, own, n, r.weights, trained, r.c))
            plan.append(gaussian.actor_gradients(*arrays, np.ones(own), np.zeros(1), own, n))
        return plan
