"""`VAC.losses` and Adam's step for networks, taken by compiled kernels on the same weights."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import torch as th

from sb3_vac.inputs.spaces import Observations
from sb3_vac.kernels.jit import Call
from sb3_vac.kernels.mlp import Inputs, MlpPlanner
from sb3_vac.kernels.plans import Lanes
from sb3_vac.policies import MlpPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.compiled.feed import CompiledUpdater, Feed
from sb3_vac.updates.compiled.flat import FlatNetwork, adam_steps
from sb3_vac.updates.compiled.residuals import Residuals


def encode(policy: MlpPolicy, observations: Observations) -> np.ndarray:
    """The places of the ones where the whole observation is one-hot, else the features."""
    indices = policy.encode_indices(observations)
    return policy.encode(observations) if indices is None else indices


def make_inputs(states: np.ndarray, rows: int, actions: int = 0) -> tuple[Inputs, np.ndarray]:
    """Inputs for rows like those that `encode` gave, followed by actions; and where such rows go."""
    width = states.shape[-1]
    if states.dtype == np.int64:
        inputs = Inputs.zeros(rows, width, actions)
        return inputs, inputs.indices
    inputs = Inputs.zeros(rows, 0, width + actions)
    return inputs, inputs.dense[:, :width]


class NetworkUpdater(CompiledUpdater, ABC):
    """What the updates of networks share. A subclass for each kind of action joins their passes."""

    critics: list[MlpPlanner]
    actor: MlpPlanner

    def __init__(self, policy: MlpPolicy) -> None:
        super().__init__()
        self._policy = policy
        self._networks = [
            FlatNetwork(head.layers, head.optimizer, head.unit_weights)
            for head in (*policy.critics, policy.actor)
        ]

    def _encode(self, observations: Observations) -> np.ndarray:
        return encode(self._policy, observations)

    def _actions_of(self, batches: Batch) -> np.ndarray:
        return self._policy.actions.joint.from_stored(batches.actions)

    def _refresh(self) -> tuple[object, ...]:
        for network in self._networks:
            network.refresh()
        return th.get_num_threads(), os.getpid()  # a forked process has none of its parent's threads

    def _publish(self) -> None:
        for network in self._networks:
            network.publish()

    def _allocate(self, feed: Feed) -> None:
        self.residuals = Residuals(feed, critics := len(self._networks) - 1)
        weights = critics * sum(layer.inputs * layer.outputs for layer in self._networks[0].layers[1:])
        self.lanes = Lanes(th.get_num_threads(), feed.size, 2 * weights)
        critic_inputs, actor_inputs = self._allocate_head(feed)
        *self.critics, self.actor = (
            MlpPlanner(network.layers, network.state, inputs, self.lanes.count)
            for network, inputs in zip(
                self._networks, [critic_inputs] * critics + [actor_inputs], strict=True
            )
        )

    @abstractmethod
    def _allocate_head(self, feed: Feed) -> tuple[Inputs, Inputs]:
        """Make the head's arrays. Returns the inputs of the critics and of the actor."""

    @abstractmethod
    def _gradient_plan(self, starts: int, trains_actor: bool) -> list[Call]:
        """The calls from a loaded minibatch to the gradients."""

    def _plan(self, starts: int, trains_actor: bool) -> list[Call]:
        calls = self._gradient_plan(starts, trains_actor)
        count = len(self.critics) + trains_actor
        after = [call for net in [*self.critics, self.actor][:count] for call in net.after_step()]
        return [*calls, self.residuals.check(), *adam_steps(self._networks[:count]), *after]

    def _through_critics(self, direction: Callable[..., list[Call]], rows: int) -> list[Call]:
        return self.lanes.by_rows(*((partial(direction, critic), rows) for critic in self.critics))

    def _rows_with_gradient(self, samples: int = 1) -> int:
        """:param samples: the critics' rows for each state s''"""
        return self.feed.size * (1 + samples * bool(self.c.bootstrap_grad_weight))

    def _gradients(self, networks: list[MlpPlanner], rows: int) -> list[Call]:
        return self.lanes.each(lambda lane: [call for net in networks for call in net.gradients(rows, lane)])

    def _train_actor(self, rows: int) -> list[Call]:
        return self.lanes.by_rows((self.actor.backward, rows)) + self._gradients([self.actor], rows)
