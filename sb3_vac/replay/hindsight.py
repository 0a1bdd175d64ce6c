"""Where hindsight replay's invented successes end."""

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer

_ROWS = 2048


def step_cost(buffer: ReplayBuffer) -> float | None:
    """The one reward, at most 0, of all recent steps that did not end an episode; None if they differ.

    SB3's `HerReplayBuffer` gives a step a new goal and reward, and never a new ending. In an env that stops
    at its goal, the values then drift toward an endless run of steps which cannot happen. So where every
    step that went on had the same cost, one that is paid more counts as an end.
    """
    rows = (buffer.pos - 1 - np.arange(min(buffer.size(), _ROWS))) % buffer.buffer_size
    rewards = buffer.rewards[rows][buffer.dones[rows] == buffer.timeouts[rows]]
    return float(rewards[0]) if len(rewards) and rewards.min() == rewards.max() <= 0 else None
