"""Transitions in the order of time, as they go into a buffer or come out of one."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_vac.inputs.spaces import arrays, map_observations


@dataclass(frozen=True)
class Rows:
    """N transitions for `BFFReplayBuffer.fill`. Observations are arrays or dicts of arrays."""

    observations: Any
    next_observations: Any
    actions: np.ndarray  # as a buffer stores them: Box actions scaled to [-1, 1]
    rewards: np.ndarray
    terminations: np.ndarray
    truncations: np.ndarray
    continues: np.ndarray  # row i + 1 is the next step of row i's episode
    behavior_probs: np.ndarray | None = None
    action_masks: np.ndarray | None = None
    next_action_masks: np.ndarray | None = None


def rows_of(buffer: ReplayBuffer) -> Rows:
    """What one of SB3's own buffers holds, env by env and oldest first."""
    steps = (np.arange(buffer.size()) + (buffer.pos if buffer.full else 0)) % buffer.buffer_size
    if buffer.optimize_memory_usage and buffer.full:
        steps = steps[1:]  # the newest next observation has overwritten the oldest observation
    if len(steps) == 0:
        raise ValueError("The saved replay buffer is empty. Save it after learn().")
    envs, steps = np.repeat(np.arange(buffer.n_envs), len(steps)), np.tile(steps, buffer.n_envs)

    def take(stored: Any, ahead: int = 0) -> Any:
        return map_observations(lambda part: part[(steps + ahead) % buffer.buffer_size, envs], stored)

    states, actions, rewards = take(buffer.observations), take(buffer.actions), take(buffer.rewards)
    following = (
        take(buffer.observations, 1) if buffer.optimize_memory_usage else take(buffer.next_observations)
    )
    for name, values in (("observation", states), ("observation", following), ("reward", rewards)):
        if not all(part.dtype.kind != "f" or np.isfinite(part).all() for part in arrays(values)):
            raise ValueError(f"The saved replay buffer holds a NaN or infinite {name}. Remove that row.")
    if isinstance(buffer.action_space, spaces.Box) and not (np.abs(actions) <= 1 + 1e-5).all():
        raise ValueError(
            "The saved replay buffer holds Box actions outside [-1, 1]. Scale them, as SB3 does."
        )
    dones = take(buffer.dones) != 0
    truncations = dones & (take(buffer.timeouts) != 0)
    if not buffer.handle_timeout_termination and dones.any():
        warnings.warn(
            "This replay buffer did not record time limits (handle_timeout_termination=False), "
            "so every end of an episode counts as a termination.",
            stacklevel=4,
        )
    continues = ~dones & (np.diff(envs, append=-1) == 0)
    for state, ahead in zip(arrays(states), arrays(following), strict=True):  # a reset leaves no other mark
        continues[:-1] &= (state[1:] == ahead[:-1]).all(axis=tuple(range(1, state.ndim)))
    return Rows(states, following, actions, rewards, dones & ~truncations, truncations, continues)
