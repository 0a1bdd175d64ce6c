"""The steps of `updates.autograd`, taken by compiled kernels on the same weights."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sb3_vac.inputs.spaces import Observations
from sb3_vac.kernels.mlp import evaluate
from sb3_vac.policies import MlpPolicy, TabularPolicy
from sb3_vac.policies.distributions import CategoricalActions
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.autograd import NOT_FINITE
from sb3_vac.updates.categorical_kernel import Choices
from sb3_vac.updates.flat import FlatNetwork
from sb3_vac.updates.gaussian_kernel import update_gaussian
from sb3_vac.updates.network_kernel import update_categorical
from sb3_vac.updates.residual_kernel import Coefficients, Transitions
from sb3_vac.updates.table_kernel import update_tables

_NO_MASKS = np.empty((0, 0), bool)
_NO_GROUPS = np.empty(0, np.int64)


class TableUpdater:
    def __init__(self, policy: TabularPolicy) -> None:
        self.policy = policy
        self._scratch = np.zeros((*policy.critic.table.shape, 2))
        self._actor, self._critic = policy.actor, policy.critic

    def actor_outputs(self, observations: Any) -> np.ndarray:
        return self._actor.table.detach().numpy().take(self.policy.states(observations), axis=0)

    def update(self, batches: Batch, batch_size: int, c: Coefficients, stats: np.ndarray) -> None:
        policy, critic, actor = self.policy, self._critic, self._actor
        assert isinstance(policy.actions, CategoricalActions)
        if not update_tables(
            critic.table.detach().numpy(),
            actor.table.detach().numpy(),
            self._scratch,
            float(critic.optimizer.param_groups[0]["lr"]),
            float(actor.optimizer.param_groups[0]["lr"]),
            policy.per_visit,
            *_states(batches, policy.states),
            _transitions(batches),
            _choices(batches, policy.actions),
            batch_size,
            c,
            stats,
        ):
            raise ValueError(NOT_FINITE)


class NetworkUpdater:
    def __init__(self, policy: MlpPolicy) -> None:
        self._actions = policy.actions
        self._critic, self._actor = FlatNetwork(policy.critic), FlatNetwork(policy.actor)
        self._encode = policy.encode

    def actor_outputs(self, observations: Observations) -> np.ndarray:
        inputs = self._encode(observations)
        return evaluate(self._actor.view(len(inputs)), inputs)

    def update(self, batches: Batch, batch_size: int, c: Coefficients, stats: np.ndarray) -> None:
        states, second_states, next_states = _states(batches, self._encode)
        networks = self._critic.trainable_view(4 * batch_size), self._actor.trainable_view(3 * batch_size)
        shared = (*networks, states, second_states, next_states, _transitions(batches))
        if isinstance(self._actions, CategoricalActions):
            finite = update_categorical(*shared, _choices(batches, self._actions), batch_size, c, stats)
        else:
            rows = len(states) + np.count_nonzero(batches.starts) + len(next_states)
            noise = np.random.standard_normal((rows, self._actions.dimensions)).astype(np.float32)
            actions = np.ascontiguousarray(batches.actions, dtype=np.float32)
            finite = update_gaussian(*shared, actions, noise, batch_size, c, stats)
        if not finite:
            raise ValueError(NOT_FINITE)


def _states(batch: Batch, encode: Callable[[Any], np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """s, s'' and s', the last with no rows where it is s''."""
    states, following = encode(batch.observations), encode(batch.next_observations)
    if batch.second_observations is None:
        return states, following, following[:0]
    return states, encode(batch.second_observations), following


def _transitions(batch: Batch) -> Transitions:
    groups = _NO_GROUPS if batch.groups is None else batch.groups
    return Transitions(batch.rewards, batch.discounts, batch.second_discounts, batch.starts, groups)


def _choices(batch: Batch, actions: CategoricalActions) -> Choices:
    masks = (
        _NO_MASKS if mask is None else mask for mask in (batch.masks, batch.second_masks, batch.next_masks)
    )
    return Choices(actions.offsets, actions.columns(batch.actions), *masks)
