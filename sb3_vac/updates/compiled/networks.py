"""The steps of `updates.autograd` for networks, taken by compiled kernels on the same weights."""

import os
from typing import Any

import numpy as np
import torch as th

from sb3_vac.kernels.jit import run
from sb3_vac.policies import MlpPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.coefficients import (
    NOT_FINITE,
    OBJECTIVE,
    Coefficients,
)
from sb3_vac.updates.compiled.flat import FlatNetwork, step_if_finite
from sb3_vac.updates.compiled.residuals import Residuals
from sb3_vac.updates.compiled.work import WORK
from sb3_vac.updates.compiled.work.base import encode


def layout_of(batch: Batch, batch_size: int, c: Coefficients) -> tuple[Any, ...]:
    """All that an update's arrays and plans depend on, besides the policy."""
    absent = batch.second_observations is None, batch.masks is None, batch.groups is None
    return batch_size, absent, c.natural, not c.conservatism, not c.bootstrap_grad_weight


class NetworkUpdater:
    def __init__(self, policy: MlpPolicy) -> None:
        self._policy = policy
        self._networks = [
            FlatNetwork(head.layers, head.optimizer, head.unit_weights)
            for head in (*policy.critics, policy.actor)
        ]
        self._layout: tuple[Any, ...] = ()

    def update(self, batches: Batch, batch_size: int, c: Coefficients, stats: np.ndarray) -> None:
        """Take one step for each minibatch, and add its statistics to `stats`."""
        policy, networks = self._policy, self._networks
        for network in networks:
            network.refresh()
        states, following = encode(policy, batches.observations), encode(policy, batches.next_observations)
        separate = batches.second_observations is not None
        second = encode(policy, batches.second_observations) if separate else following
        actions = policy.actions.joint.from_stored(batches.actions)
        # A forked process has none of its parent's threads.
        layout = *layout_of(batches, batch_size, c), th.get_num_threads(), os.getpid()
        if layout != self._layout:
            residuals = Residuals(batch_size, len(networks) - 1, separate)
            self._work = WORK[type(policy.actions.joint)](policy, networks, residuals, states, c)
            self._layout = layout
        work, r = self._work, self._work.residuals
        r.c[:], r.stats[:] = c, 0
        for index, first in enumerate(range(0, len(states), batch_size)):
            rows = slice(first, first + batch_size)
            starts = r.load(batches, rows)
            work.load(batches, rows, actions, starts, states[rows], second[rows], following[rows])
            if (plans := work.plans.get(key := (len(starts), c.trains_actor(index)))) is None:
                plans = work.plans[key] = work.plan(*key)
            run(plans[0])
            if not step_if_finite(networks if key[1] else networks[:-1], r.stats[OBJECTIVE]):
                raise ValueError(NOT_FINITE)
            run(plans[1])
        for network in networks:
            network.publish()
        stats += r.stats
