"""An update of networks with discrete actions."""

from typing import Any

import numpy as np

from sb3_vac.kernels.jit import Call
from sb3_vac.kernels.mlp import MlpPlanner
from sb3_vac.policies import MlpPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.coefficients import (
    Coefficients,
)
from sb3_vac.updates.compiled.categorical import CategoricalHeads
from sb3_vac.updates.compiled.flat import FlatNetwork
from sb3_vac.updates.compiled.residuals import Residuals
from sb3_vac.updates.compiled.work.base import Work, make_inputs


class CategoricalWork(Work):
    def __init__(
        self,
        policy: MlpPolicy,
        networks: list[FlatNetwork],
        r: Residuals,
        states: np.ndarray,
        c: Coefficients,
    ) -> None:
        super().__init__(policy, networks, r, c)
        critic_inputs, self._states = make_inputs(states, 2 * r.size + r.extra)
        actor_inputs, self._actor_states = make_inputs(states, 2 * r.size + r.extra)
        self._connect(critic_inputs, actor_inputs)
        self._heads = CategoricalHeads(policy.actions.joint, r)

    def load(self, batch: Batch, rows: slice, actions: np.ndarray, starts: np.ndarray, *states: Any) -> None:
        size, extra = self.residuals.size, self.residuals.extra
        self._heads.load(batch, rows, actions, starts)
        self._states[:size], self._states[size : 2 * size] = states[:2]
        if extra:
            self._states[2 * size :] = states[2]
        count = size + len(starts) + extra
        self._states.take(self._heads.places[:count], 0, self._actor_states[:count], "clip")

    def plan(self, starts: int, trains_actor: bool) -> tuple[list[Call], list[Call]]:
        critics, actor, size, extra = self.critics, self.actor, self.residuals.size, self.residuals.extra
        trained, rows = size + starts, 2 * size + extra
        q, d_q = [critic.outputs for critic in critics], [critic.d_outputs for critic in critics]
        plan = [
            *self._through_critics(MlpPlanner.forward, rows),
            *self.lanes.by_rows((actor.forward, trained + extra)),
            *self._heads.plan(q, actor.outputs, d_q, actor.d_outputs, starts, self.c, trains_actor),
            *self._through_critics(MlpPlanner.backward, self._rows_with_gradient(rows)),
            *self._gradients(critics, self._rows_with_gradient(rows)),
        ]
        return plan + (self._train_actor(trained) if trains_actor else []), self._after_step(
            rows, trains_actor
        )
