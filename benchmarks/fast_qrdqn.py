"""sb3-contrib's QR-DQN with the same steps, taken by compiled kernels, for flat Box observations.

Its own loss builds several tensors of batch × quantiles × quantiles. With the RL Zoo's 170 quantiles for
LunarLander that takes well over an hour a seed. The times of this class say nothing about sb3-contrib's.
"""

from typing import Any

import numba
import numpy as np
from sb3_contrib import QRDQN

from sb3_vac.kernels.mlp import Inputs, MlpPlanner
from sb3_vac.kernels.plans import Plan
from sb3_vac.updates.compiled.flat import FlatNetwork, adam_steps


@numba.njit(fastmath=True)
def _quantile_gradient(current: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Of the quantile Huber loss: summed over the current quantiles, and averaged over the rest."""
    rows, count = current.shape
    one = np.float32(1)
    gradient = np.empty_like(current)
    for row in range(rows):
        for i in range(count):
            level, value, slope = np.float32((i + 0.5) / count), current[row, i], np.float32(0)
            for j in range(count):
                error = target[row, j] - value
                slope -= (one - level if error < 0 else level) * min(max(error, -one), one)
            gradient[row, i] = slope / (rows * count)
    return gradient


class _Network:
    """A network's passes on a fixed number of rows."""

    def __init__(self, flat: FlatNetwork, rows: int) -> None:
        self.flat, self._inputs = flat, Inputs.zeros(rows, 0, flat.layers[0].inputs)
        self.passes = MlpPlanner(flat.layers, flat.state, self._inputs)
        self._forward = Plan(self.passes.forward(slice(0, rows)))
        self.step = Plan(
            self.passes.backward(slice(0, rows)) + self.passes.gradients(rows) + adam_steps([flat])
        )

    def quantiles(self, observations: np.ndarray, count: int) -> np.ndarray:
        self.flat.refresh()
        self._inputs.dense[:] = observations
        self._forward()
        return self.passes.outputs.reshape(len(observations), count, -1)


class FastQRDQN(QRDQN):
    def _setup_model(self) -> None:
        super()._setup_model()
        if self.max_grad_norm is not None or self.n_steps != 1 or self.n_envs != 1:
            raise ValueError("FastQRDQN takes one env, single steps and no max_grad_norm. Use QRDQN.")
        online = FlatNetwork(self.quantile_net.quantile_net, self.policy.optimizer)
        self._acting, self._online = _Network(online, 1), _Network(online, self.batch_size)
        self._target = _Network(FlatNetwork(self.quantile_net_target.quantile_net, None), self.batch_size)

    def _sample_action(self, learning_starts: int, *_: Any) -> Any:  # type: ignore[override]
        if self.num_timesteps < learning_starts or np.random.rand() < self.exploration_rate:
            action = np.array([self.action_space.sample()])
        else:
            action = self._greedy(self._acting.quantiles(np.asarray(self._last_obs), self.n_quantiles))
        return action, action

    def _greedy(self, quantiles: np.ndarray) -> np.ndarray:
        return (np.ones(self.n_quantiles, np.float32) @ quantiles).argmax(axis=1)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        assert self.replay_buffer is not None
        self._update_learning_rate(self.policy.optimizer)
        network, rows = self._online, np.arange(batch_size)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size, env=self._vec_normalize_env)
            following = self._target.quantiles(batch.next_observations.numpy(), self.n_quantiles)
            best = following[rows, :, self._greedy(following)]
            target = batch.rewards.numpy() + (1 - batch.dones.numpy()) * self.gamma * best
            current = network.quantiles(batch.observations.numpy(), self.n_quantiles)
            actions = batch.actions.numpy()[:, 0]
            deltas = network.passes.d_outputs.reshape(current.shape)
            deltas[:] = 0
            deltas[rows, :, actions] = _quantile_gradient(current[rows, :, actions], target)
            if network.step():
                raise ValueError("QR-DQN's gradient is not finite.")
        self._n_updates += gradient_steps
