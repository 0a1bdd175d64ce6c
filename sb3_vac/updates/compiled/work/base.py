"""What the updates of networks share, whatever their actions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch as th

from sb3_vac.inputs.spaces import Observations
from sb3_vac.kernels.jit import Call
from sb3_vac.kernels.lanes import Lanes
from sb3_vac.kernels.mlp import Inputs, MlpPlanner
from sb3_vac.policies import MlpPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.coefficients import (
    Coefficients,
)
from sb3_vac.updates.compiled.flat import FlatNetwork
from sb3_vac.updates.compiled.residuals import Residuals


def encode(policy: MlpPolicy, observations: Observations) -> np.ndarray:
    """The places of the ones where the whole observation is one-hot, else the features."""
    indices = policy.encode_indices(observations)
    return policy.encode(observations) if indices is None else indices


def make_inputs(states: np.ndarray, rows: int, actions: int = 0) -> tuple[Inputs, np.ndarray]:
    """Inputs for rows like those that `encode` gave, followed by actions; and where such rows go."""
    width = states.shape[1]
    if states.dtype == np.int64:
        inputs = Inputs.zeros(rows, width, actions)
        return inputs, inputs.indices
    inputs = Inputs.zeros(rows, 0, width + actions)
    return inputs, inputs.dense[:, :width]


class Work(ABC):
    """The arrays of a minibatch for one kind of action head, and the plans that work on them."""

    critics: list[MlpPlanner]
    actor: MlpPlanner

    def __init__(self, policy: MlpPolicy, networks: list[FlatNetwork], r: Residuals, c: Coefficients) -> None:
        self._policy, self.residuals, self.c, self._networks = policy, r, c, networks
        self.plans: dict[tuple[int, bool], tuple[list[Call], list[Call]]] = {}
        weights = sum(layer.inputs * layer.outputs for layer in networks[0].layers[1:]) * (len(networks) - 1)
        self.lanes = Lanes(th.get_num_threads(), r.size, 2 * weights)

    @abstractmethod
    def load(self, batch: Batch, rows: slice, actions: np.ndarray, starts: np.ndarray, *states: Any) -> None:
        """Take in a minibatch. `states` are its encoded s, s'' and s'."""

    @abstractmethod
    def plan(self, starts: int, trains_actor: bool) -> tuple[list[Call], list[Call]]:
        """The calls up to the gradients, and those after Adam's step, for this many start states."""

    def _connect(self, critic_inputs: Inputs, actor_inputs: Inputs) -> None:
        inputs = [critic_inputs] * (len(self._networks) - 1) + [actor_inputs]
        *self.critics, self.actor = (
            MlpPlanner(network.layers, network.state, own, self.lanes.count)
            for network, own in zip(self._networks, inputs, strict=True)
        )
        self.coupled = any(critic.couples_rows for critic in self.critics)

    def _through_critics(self, direction: Callable[..., list[Call]], rows: int) -> list[Call]:
        if self.coupled:
            return self.lanes.side_by_side([direction(critic, slice(0, rows)) for critic in self.critics])
        return self.lanes.by_rows(*((partial(direction, critic), rows) for critic in self.critics))

    def _rows_with_gradient(self, rows: int, fan: int = 1) -> int:
        return rows if self.coupled else self.residuals.size * (1 + fan * bool(self.c.bootstrap_grad_weight))

    def _gradients(self, networks: list[MlpPlanner], rows: int) -> list[Call]:
        return self.lanes.each(lambda lane: [call for net in networks for call in net.gradients(rows, lane)])

    def _train_actor(self, rows: int) -> list[Call]:
        return self.lanes.by_rows((self.actor.backward, rows)) + self._gradients([self.actor], rows)

    def _after_step(self, rows: int, trains_actor: bool) -> list[Call]:
        return [call for net in self.critics + [self.actor] * trains_actor for call in net.after_step(rows)]
