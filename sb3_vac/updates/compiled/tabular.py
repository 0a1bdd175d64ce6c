"""`VAC.losses` and its steps for tables, compiled. A step costs the same for any number of states."""

from typing import Annotated

import numpy as np

from sb3_vac.inputs.spaces import Observations
from sb3_vac.kernels.adam import is_not_finite
from sb3_vac.kernels.jit import Call, Doubles, Floats, Ints, Step
from sb3_vac.policies import TabularPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.compiled.categorical import CategoricalGradients
from sb3_vac.updates.compiled.feed import CompiledUpdater, Feed, take
from sb3_vac.updates.compiled.residuals import Residuals
from sb3_vac.updates.minibatch import PHI, CoefficientArray


class TableUpdater(CompiledUpdater):
    def __init__(self, policy: TabularPolicy) -> None:
        super().__init__()
        self._policy, self._actions, self._heads = policy, policy.actions, (policy.critic, policy.actor)
        self._scratch = np.zeros((*policy.critic.table.shape, 2))

    def _encode(self, observations: Observations) -> np.ndarray:
        return self._policy.states(observations)[:, None]

    def _actions_of(self, batches: Batch) -> np.ndarray:
        return self._actions.columns(batches.actions)

    def _refresh(self) -> tuple[object, ...]:
        return *(head.table.data_ptr() for head in self._heads), self._policy.per_visit

    def _prepare(self, starts: list[int]) -> None:
        size, c = self.feed.size, self.c
        self._rates[:] = [head.optimizer.param_groups[0]["lr"] for head in self._heads]
        if self._policy.per_visit:
            self._rates *= size / c.beta, size if c.natural else size / c.beta

    def _allocate(self, feed: Feed) -> None:
        self.residuals = Residuals(feed, 1)
        self._head = CategoricalGradients(self._actions, feed, self.residuals)
        self._tables = [head.table.detach().numpy() for head in self._heads]
        shape = 2, 2 * feed.size + feed.extra, self._actions.width  # the critic's, then the actor's
        self._rows, self._rates = np.zeros(shape[:2], np.int64), np.zeros(2)
        self._outputs, self._gradients, self._visits = np.zeros((3, *shape), np.float32)
        self._visits[1] = self._policy.per_visit

    def _plan(self, starts: int, trains_actor: bool) -> list[Call]:
        r, head, width = self.residuals, self._head, self._actions.width
        (q, logits), (d_q, d_logits), counts = self._outputs, self._gradients, (2 * r.size, r.size + starts)
        plan = head.load(starts, self._rows[0, :, None], self._rows[1, :, None])
        plan += map(take, self._outputs, self._tables, self._rows)
        plan += head.plan([q], logits, [d_q], d_logits, starts, self.c, trains_actor)
        plan += [r.check(), *(is_not_finite(self._gradients[k], counts[k] * width) for k in range(2))]
        if self._policy.per_visit:
            taken = head.columns, *head.columns.shape, width
            plan.append(_count_visits(self._visits[0], head.probs, r.second_discounts, r.c, *taken))
        for k, table in enumerate(self._tables[: 1 + trains_actor]):
            batch = self._rows[k], self._gradients[k], self._visits[k], counts[k], width
            plan.append(_descend(table, *batch, self._rates[k:], self._scratch))
        return plan


@Step
def _count_visits(
    visits: Annotated[Floats, "2 * size * width"],
    probs: Annotated[Doubles, "size * width"],
    second_discounts: Annotated[Floats, "size"],
    c: CoefficientArray,
    columns: Annotated[Ints, "size * dimensions"],
    size: int,
    dimensions: int,
    width: int,
) -> None:
    """Each dimension's entry moves the same sum Q(s, a), so they share the step."""
    for i in range(size):
        for k in range(i * width, (i + 1) * width):
            visits[k], visits[size * width + k] = 0, dimensions * c[PHI] * second_discounts[i] * probs[k]
        for d in range(dimensions):
            visits[i * width + columns[i * dimensions + d]] = dimensions


@Step
def _descend(
    table: Annotated[Floats, "width"],
    rows: Annotated[Ints, "count"],
    grads: Annotated[Floats, "count * width"],
    visits: Annotated[Floats, "count * width"],
    count: int,
    width: int,
    rate: Annotated[Doubles, "1"],
    scratch: Annotated[Doubles, "2 * table.size"],
) -> None:
    """An SGD step, divided by each entry's summed `visits` where those pass 1. Leaves `scratch` at zero."""
    for i in range(count):
        for a in range(width):
            k = rows[i] * width + a
            scratch[2 * k] += grads[i * width + a]
            scratch[2 * k + 1] += visits[i * width + a]
    for i in range(count):
        for k in range(rows[i] * width, (rows[i] + 1) * width):
            table[k] -= rate[0] * scratch[2 * k] / max(scratch[2 * k + 1], 1.0)
            scratch[2 * k] = scratch[2 * k + 1] = 0
