"""sb3-contrib's QR-DQN with the same steps, taken by compiled kernels, for flat Box observations.

Its own loss builds several tensors of batch × quantiles × quantiles. With the RL Zoo's 170 quantiles for
LunarLander that takes well over an hour a seed. The times of this class say nothing about sb3-contrib's.
"""

from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from sb3_contrib import QRDQN

from sb3_vac.kernels.mlp import adam_step, backward, block, evaluate
from sb3_vac.updates.flat import FlatNetwork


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


def _flat(layers: Any, optimizer: Any) -> FlatNetwork:
    network: Any = SimpleNamespace(layers=layers, optimizer=optimizer)
    return FlatNetwork(network)


class FastQRDQN(QRDQN):
    def _setup_model(self) -> None:
        super()._setup_model()
        if self.max_grad_norm is not None or self.n_steps != 1 or self.n_envs != 1:
            raise ValueError("FastQRDQN takes one env, single steps and no max_grad_norm. Use QRDQN.")
        self._online = _flat(self.quantile_net.quantile_net, self.policy.optimizer)
        self._target = _flat(self.quantile_net_target.quantile_net, SimpleNamespace(state={}))

    def _quantiles(self, network: FlatNetwork, observations: np.ndarray) -> np.ndarray:
        rows = len(observations)
        return evaluate(network.view(rows), observations).reshape(rows, self.n_quantiles, -1)

    def _sample_action(self, learning_starts: int, *_: Any) -> Any:  # type: ignore[override]
        if self.num_timesteps < learning_starts or np.random.rand() < self.exploration_rate:
            action = np.array([self.action_space.sample()])
        else:
            action = self._greedy(self._quantiles(self._online, np.asarray(self._last_obs)))
        return action, action

    def _greedy(self, quantiles: np.ndarray) -> np.ndarray:
        return (np.ones(self.n_quantiles, np.float32) @ quantiles).argmax(axis=1)

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        assert self.replay_buffer is not None
        self._update_learning_rate(self.policy.optimizer)
        network, rows = self._online.trainable_view(batch_size), np.arange(batch_size)
        for _ in range(gradient_steps):
            batch = self.replay_buffer.sample(batch_size, env=self._vec_normalize_env)
            following = self._quantiles(self._target, batch.next_observations.numpy())
            best = following[rows, :, self._greedy(following)]
            target = batch.rewards.numpy() + (1 - batch.dones.numpy()) * self.gamma * best
            current = self._quantiles(self._online, batch.observations.numpy())
            actions = batch.actions.numpy()[:, 0]
            deltas = block(network, 2, len(network.layers), 0, batch_size).reshape(current.shape)
            deltas[:] = 0
            deltas[rows, :, actions] = _quantile_gradient(current[rows, :, actions], target)
            backward(network, 0, batch_size, False)
            adam_step(network)
        self._n_updates += gradient_steps
