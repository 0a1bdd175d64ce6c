"""Drawing the minibatches of one `train()`, from any kind of buffer."""

import math
from collections.abc import Iterator

import numpy as np
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from sb3_vac.inputs.spaces import arrays, is_countable
from sb3_vac.kernels.encoding import group_rows
from sb3_vac.replay.batch import Batch, sample_foreign
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.revisits import hash_rows
from sb3_vac.settings.resolving import Settings

# Minibatches are sampled together, up to about this many observation entries.
_ENTRIES_PER_DRAW = 500_000

_ROWS = 2048


class Sampler:
    """Hands out batches that are ready for an update.

    :param entries: the numbers that one sampled row takes up in an update
    """

    def __init__(self, space: spaces.Space, entries: int, rng: np.random.Generator) -> None:
        self._countable, self._entries, self._rng = is_countable(space), entries, rng
        self._costs_vary = False

    def start_run(self) -> None:
        self._costs_vary = False

    def batches(
        self, buffer: ReplayBuffer, count: int, size: int, settings: Settings, env: VecNormalize | None
    ) -> Iterator[Batch]:
        """`count` minibatches of `size` rows, joined in as few draws as memory allows."""
        gamma, train_starts = settings["gamma"], settings.resolved.get("train_start_states", True)
        per_draw = 1  # HER sorts a draw, so a slice of one is no fair sample
        if isinstance(buffer, BFFReplayBuffer):
            per_draw = max(_ENTRIES_PER_DRAW // (size * self._entries), 1)
            buffer.gamma = gamma  # the user may have put this buffer in place
        for done in range(0, count, per_draw):
            rows = min(per_draw, count - done) * size
            if isinstance(buffer, BFFReplayBuffer):
                batch = buffer.draw(rows, env, self._rng)
            else:
                batch = sample_foreign(buffer, rows, gamma, env)
                if isinstance(buffer, HerReplayBuffer) and settings["goals_end"] and not self._costs_vary:
                    self._end_at_goals(batch, buffer, env)
            if not math.isfinite(batch.reward_size):
                raise ValueError("The replay buffer holds a NaN or infinite reward. Remove it from the data.")
            if settings["formulation"] == "v" and (
                batch.behavior_probs is None or np.isnan(batch.behavior_probs).any()
            ):
                raise ValueError(
                    "formulation='v' needs behaviour probabilities. Collect the buffer with it too."
                )
            # With γ = 0 no weight ever reaches a next state, so every state counts as a start.
            if not train_starts or gamma == 0:
                batch.starts[:] = train_starts
            if self._countable:
                batch.groups = group_rows(hash_rows(arrays(batch.observations)), size)
            yield batch

    def _end_at_goals(self, batch: Batch, buffer: ReplayBuffer, env: VecNormalize | None) -> None:
        if (cost := step_cost(buffer)) is None:
            self._costs_vary = True
        else:
            batch.discounts[batch.rewards > buffer._normalize_reward(np.array([cost], np.float32), env)] = 0


def step_cost(buffer: ReplayBuffer) -> float | None:
    """The one reward, at most 0, of all recent steps that did not end an episode; None if they differ.

    SB3's `HerReplayBuffer` gives a step a new goal and reward, and never a new ending. In an env that stops
    at its goal, the values then drift toward an endless run of steps which cannot happen. So where every
    step that went on had the same cost, one that is paid more counts as an end.
    """
    rows = (buffer.pos - 1 - np.arange(min(buffer.size(), _ROWS))) % buffer.buffer_size
    rewards = buffer.rewards[rows][buffer.dones[rows] == buffer.timeouts[rows]]
    return float(rewards[0]) if len(rewards) and rewards.min() == rewards.max() <= 0 else None
