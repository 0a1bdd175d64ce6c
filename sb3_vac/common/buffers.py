"""A model's replay buffer: building the one that its settings call for, and drawing minibatches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.buffers import DictReplayBuffer, NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_vac.common.envs import same_but_for_bounds
from sb3_vac.inputs.checks import all_finite
from sb3_vac.inputs.spaces import Observations, arrays, is_countable
from sb3_vac.inputs.spaces.actions import own_actions
from sb3_vac.inputs.spaces.nested import paths_of
from sb3_vac.policies.memory import Memory
from sb3_vac.replay.batch import Batch, sample_foreign
from sb3_vac.replay.buffer import BFFReplayBuffer
from sb3_vac.replay.revisits import group_rows, hash_rows
from sb3_vac.replay.second_samples import MASKS_NEED_REAL_STATES
from sb3_vac.replay.storage import Rows, rows_of, take
from sb3_vac.settings.declared import Settings

_BLOCK = 8192

# Minibatches are sampled together, up to about this many observation entries.
_ENTRIES_PER_DRAW = 500_000

_ROWS = 2048


@dataclass(frozen=True)
class BufferRecipe:
    """The buffer that a model's settings and env call for."""

    settings: Settings
    observation_space: spaces.Space
    stored_space: spaces.Space  # of the observations before `VecNormalize`
    action_space: spaces.Space
    env: VecEnv | None
    n_envs: int
    periodic: Any  # as the env declares it
    masked: bool  # the env has action masks
    memory: Memory | None

    @property
    def _class(self) -> type[ReplayBuffer]:
        return self.settings["replay_buffer_class"] or BFFReplayBuffer

    @property
    def is_bff(self) -> bool:
        return issubclass(self._class, BFFReplayBuffer)

    def _sampling(self) -> dict[str, Any]:
        """The constructor's arguments that say how a `BFFReplayBuffer` samples."""
        given = self.settings["replay_buffer_kwargs"]
        return {
            name: self.settings[name] for name in ("second_sample", "n_steps", "gamma", "formulation")
        } | {
            "periodic": given.get("periodic", self.periodic),
            "sequential": given.get("sequential", False),
        }

    def _arguments(self) -> tuple[type[ReplayBuffer], dict[str, Any]]:
        buffer_class, kwargs = self._class, dict(self.settings["replay_buffer_kwargs"])
        if self.is_bff:
            if buffer_class.sample is not BFFReplayBuffer.sample:
                raise ValueError(
                    f"{buffer_class.__name__} overrides sample(), which training does not call on a "
                    "BFFReplayBuffer. Subclass SB3's ReplayBuffer instead."
                )
            settings = self._sampling()
            for name, value in settings.items():
                if name in kwargs and kwargs[name] is not value and kwargs[name] != value:
                    raise ValueError(f"Pass {name} to the algorithm, not in replay_buffer_kwargs.")
            if settings["sequential"] and self.settings.is_given("recency") and self.settings["recency"]:
                raise ValueError("A sequential buffer cannot sample by recency. Leave one of the two out.")
            kwargs |= settings
        else:
            if buffer_class is ReplayBuffer and isinstance(self.observation_space, spaces.Dict):
                buffer_class = DictReplayBuffer
            if issubclass(buffer_class, NStepReplayBuffer):
                kwargs = {"n_steps": self.settings["n_steps"], "gamma": self.settings["gamma"]} | kwargs
            if self.settings["second_sample"] not in ("auto", "same") or self.settings["formulation"] == "v":
                raise ValueError(
                    f"{buffer_class.__name__} holds no second sample, so it needs second_sample='same' and "
                    "formulation='q'. Leave replay_buffer_class out to use the others."
                )
            if "sequential" in kwargs or "periodic" in kwargs:
                raise ValueError("Only BFFReplayBuffer samples as asked. Leave replay_buffer_class out.")
            if self.settings.is_given("recency") and self.settings["recency"]:
                raise ValueError("Only BFFReplayBuffer samples by recency. Leave one of the two out.")
            if self.settings["n_steps"] not in (1, kwargs.get("n_steps")):
                raise ValueError(
                    f"{buffer_class.__name__} needs n_steps=1, or leave replay_buffer_class out."
                )
            if hasattr(buffer_class, "set_env"):  # HerReplayBuffer; a model loaded only to predict has no env
                kwargs["env"] = self.env
        return buffer_class, kwargs

    def make(self, size: int | None = None) -> ReplayBuffer:
        buffer_class, kwargs = self._arguments()
        return buffer_class(
            size or self.settings["buffer_size"],
            self.observation_space,
            self.action_space,
            device=self.settings["device"],
            n_envs=self.n_envs,
            optimize_memory_usage=self.settings["optimize_memory_usage"],
            **kwargs,
        )

    def configure(self, buffer: ReplayBuffer | None) -> None:
        """Make `buffer` sample as the settings say, or refuse them."""
        _, kwargs = self._arguments()
        if self.masked and not self.is_bff:
            raise ValueError("Only BFFReplayBuffer stores action masks. Leave replay_buffer_class out.")
        masked = self.masked or getattr(buffer, "action_masks", None) is not None
        if masked and self.settings["second_sample"].startswith("bff"):
            raise ValueError(MASKS_NEED_REAL_STATES.format(self.settings["second_sample"]))
        attach_memory(buffer, self.memory)
        if isinstance(buffer, BFFReplayBuffer):
            sampling = self._sampling() | {"bounds": self.stored_space, "recency": self.settings["recency"]}
            sampling["cut_at_random"] = (
                self.settings["cut_at_random"] and self.settings["behavior"] != "uniform"
            )
            buffer.configure(**sampling)
        elif isinstance(buffer, NStepReplayBuffer) and "n_steps" in kwargs:
            buffer.n_steps, buffer.gamma = kwargs["n_steps"], kwargs["gamma"]

    def adopt(self, buffer: ReplayBuffer, any_bounds: bool) -> ReplayBuffer:
        """A loaded buffer, checked, and converted if it is one of SB3's."""
        fits = buffer.observation_space in (self.observation_space, self.stored_space) or (
            any_bounds and same_but_for_bounds(buffer.observation_space, self.observation_space)
        )
        if not fits or buffer.action_space != self.action_space:
            raise ValueError(
                f"The saved buffer is for {buffer.observation_space} and {buffer.action_space}, the model "
                f"for {self.observation_space} and {self.action_space}. Load a buffer from the same env."
            )
        if paths_of(own_actions(buffer.action_space)) != paths_of(own_actions(self.action_space)):
            raise ValueError(
                "The saved buffer has the parts of an action in another order: "
                f"{own_actions(buffer.action_space)}. Give the env's Dict its keys in that order."
            )
        if not isinstance(buffer, BFFReplayBuffer) and self.is_bff:
            buffer = self.holding(rows_of(buffer))
        self.configure(buffer)
        return buffer

    def for_rehearsal(self, memory: Memory | None) -> "BufferRecipe":
        """The recipe of a plain buffer that is no larger than what it holds."""
        plain: dict[str, object] = {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}
        settings = replace(
            self.settings, resolved=self.settings.resolved | plain | {"optimize_memory_usage": False}
        )
        return replace(self, settings=settings, env=None, n_envs=1, memory=memory)

    @property
    def takes_masks(self) -> bool:
        return self.is_bff and not self.settings["second_sample"].startswith("bff")

    def for_own_envs(self, buffer: ReplayBuffer) -> ReplayBuffer:
        """The transitions of a buffer that another number of envs has filled."""
        if not self.is_bff:
            raise ValueError(
                f"The {type(buffer).__name__} was filled by {buffer.n_envs} env(s) and the model has "
                f"{self.n_envs}. Use as many envs, or leave replay_buffer_class out."
            )
        rows = buffer.rows if isinstance(buffer, BFFReplayBuffer) else partial(rows_of, buffer)
        buffer = self.holding(rows()) if buffer.size() else self.make()
        self.configure(buffer)
        return buffer

    def holding(self, rows: Rows) -> BFFReplayBuffer:
        """A new buffer that holds all of `rows`, however small `buffer_size` is."""
        if self.settings["formulation"] == "v" and rows.behavior_probs is None:
            raise ValueError(
                "formulation='v' needs behavior_probs in the data. Add them, or use formulation='q'."
            )
        if rows.action_masks is not None and self.settings["second_sample"].startswith("bff"):
            raise ValueError(MASKS_NEED_REAL_STATES.format(self.settings["second_sample"]))
        if self.memory is not None and not (
            rows.continues.any() or (rows.terminations | rows.truncations).all()
        ):
            raise ValueError(
                "history needs each episode's rows in order, and here no row is followed by its next step. "
                "Set `episode_id` and `time` when reading the log."
            )
        spare = self.n_envs * (self.memory is not None)  # a full buffer would pass over its oldest rows
        size = max(self.settings["buffer_size"], len(rows.rewards) + self.n_envs - 1 + spare)
        if self.is_bff:
            buffer = self.make(size)
        else:
            spaces_ = (self.observation_space, self.action_space)
            buffer = BFFReplayBuffer(size, *spaces_, self.settings["device"], self.n_envs, **self._sampling())
        assert isinstance(buffer, BFFReplayBuffer)
        self.configure(buffer)
        # A log is sampled evenly: its last rows are no more recent than its first.
        buffer.configure(
            recency=False, second_sample="same" if buffer.rule == "same" else buffer.second_sample
        )
        buffer.fill(rows)
        return buffer


def attach_memory(buffer: ReplayBuffer | None, memory: Memory | None) -> None:
    if isinstance(buffer, BFFReplayBuffer):
        buffer.sample_history(memory)
    elif buffer is not None and memory is not None:
        raise ValueError("Only BFFReplayBuffer gathers a history. Leave replay_buffer_class out.")


def stored_observations(buffer: ReplayBuffer) -> Iterator[Observations]:
    """All that a buffer holds, as the policy sees it."""
    filled = buffer.size() * buffer.n_envs
    # All images at once may not fit in memory.
    blocks = [np.arange(first, min(first + _BLOCK, filled)) for first in range(0, filled, _BLOCK)]
    floats = [part for part in arrays(buffer.observations) if part.dtype.kind == "f"]
    if not all(all_finite(take(part, slots)) for part in floats for slots in blocks):  # before any is used
        raise ValueError("The replay buffer holds a NaN or infinite observation. Remove it from the data.")
    for slots in blocks:
        if isinstance(buffer, BFFReplayBuffer) and buffer.history is not None:
            yield buffer.followed_history().features(buffer, slots)
        else:
            yield take(buffer.observations, slots)


def sample_observations(
    buffer: ReplayBuffer, env: VecNormalize | None, rng: np.random.Generator, count: int
) -> Observations:
    """So many different rows' observations, drawn evenly, as the policy sees them."""
    slots = rng.choice(buffer.size() * buffer.n_envs, count, replace=False, shuffle=False)
    if isinstance(buffer, BFFReplayBuffer) and buffer.history is not None:
        return buffer.followed_history().features(buffer, slots)
    observations = take(buffer.observations, slots)
    return observations if env is None else env.normalize_obs(observations)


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
