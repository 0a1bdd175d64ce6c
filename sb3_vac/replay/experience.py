"""What the defaults read from the data: the size of the returns, and how episodes end."""

import weakref
from typing import NamedTuple

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_vac.kernels.jit import kernel


class NewSteps(NamedTuple):
    """A step's *return* is here the discounted sum of its episode's rewards so far."""

    steps: int
    mean_return: float
    return_variance: float
    largest_return: float  # in size
    episodes: int  # that ended
    terminations: int


class BufferReader:
    """Goes once through the steps of a buffer, whoever has put them there."""

    def __init__(self) -> None:
        self._buffer: weakref.ref[ReplayBuffer] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # a copy has another buffer

    def read(self, buffer: ReplayBuffer, gamma: float, unread: int) -> NewSteps | None:
        """Sum up the steps that were added since the last call, or in another buffer its `unread` newest."""
        if self._buffer is None or self._buffer() is not buffer:
            self._buffer, self._returns = weakref.ref(buffer), np.zeros(buffer.n_envs)
            rows = min(max(unread, 0) // buffer.n_envs, buffer.size())
        else:
            rows = min((buffer.pos - self._position) % buffer.buffer_size, buffer.size())
        self._position: int = buffer.pos
        if not rows:
            return None
        first = (buffer.pos - rows) % buffer.buffer_size
        return NewSteps(
            *_sum_up(buffer.rewards, buffer.dones, buffer.timeouts, first, rows, gamma, self._returns)
        )


@kernel
def _sum_up(
    rewards: np.ndarray,
    dones: np.ndarray,
    timeouts: np.ndarray,
    first: int,
    rows: int,
    gamma: float,
    returns: np.ndarray,
) -> tuple[int, float, float, float, int, int]:
    count, mean, squares, largest, episodes, terminations = 0, 0.0, 0.0, 0.0, 0, 0
    for step in range(first, first + rows):
        row = step % len(rewards)
        for env in range(len(returns)):
            value = gamma * returns[env] + rewards[row, env]
            if not np.isfinite(value):  # sampling refuses it
                value = 0.0
            count += 1
            gap = value - mean
            mean += gap / count
            squares += gap * (value - mean)
            largest, returns[env] = max(largest, abs(value)), 0.0 if dones[row, env] else value
            episodes += dones[row, env] != 0
            terminations += dones[row, env] > timeouts[row, env]
    return count, mean, squares / count, largest, episodes, terminations
