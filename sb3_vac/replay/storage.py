"""Stored transitions, with where episodes go on, their action masks and behaviour probabilities."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.preprocessing import get_obs_shape, is_image_space

from sb3_vac.inputs.spaces import Observations, arrays, map_observations
from sb3_vac.replay.frames import Frames, without_images
from sb3_vac.replay.lookahead import CONTINUES, RANDOM, TERMINAL, UNUSABLE, Walk, walk
from sb3_vac.replay.masks import PackedMasks

_CONTINUES = np.uint8(CONTINUES)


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


def slots_in_order(buffer: ReplayBuffer) -> np.ndarray:
    """Of all the transitions in a buffer, ours or SB3's: env by env, and oldest first."""
    steps = (np.arange(buffer.size()) + (buffer.pos if buffer.full else 0)) % buffer.buffer_size
    if buffer.optimize_memory_usage and buffer.full:
        steps = steps[1:]  # the newest next observation has overwritten the oldest observation
    if len(steps) == 0:
        raise ValueError("The replay buffer is empty. Save it, or pass it, after learn().")
    return (steps * buffer.n_envs + np.arange(buffer.n_envs)[:, None]).ravel()


def next_observations_at(buffer: ReplayBuffer, slots: np.ndarray) -> Observations:
    if buffer.optimize_memory_usage:
        return take(buffer.observations, (slots + buffer.n_envs) % (buffer.buffer_size * buffer.n_envs))
    return take(buffer.next_observations, slots)


def endings_at(buffer: ReplayBuffer, slots: np.ndarray, stacklevel: int) -> tuple[np.ndarray, np.ndarray]:
    """Where an episode ends, and where a time limit ends it."""
    dones = take(buffer.dones, slots) != 0
    if not getattr(buffer, "handle_timeout_termination", False) and dones.any():
        warnings.warn(
            "This replay buffer did not record time limits (handle_timeout_termination=False), "
            "so every end of an episode counts as a termination.",
            stacklevel=stacklevel + 1,
        )
    return dones, dones & (take(getattr(buffer, "timeouts", np.zeros_like(buffer.dones)), slots) != 0)


def rows_of(buffer: ReplayBuffer) -> Rows:
    """What one of SB3's own buffers holds, in order."""
    slots = slots_in_order(buffer)
    states, following = take(buffer.observations, slots), next_observations_at(buffer, slots)
    actions, rewards = take(buffer.actions, slots), take(buffer.rewards, slots)
    for name, values in (("observation", states), ("observation", following), ("reward", rewards)):
        if not all(part.dtype.kind != "f" or np.isfinite(part).all() for part in arrays(values)):
            raise ValueError(f"The saved replay buffer holds a NaN or infinite {name}. Remove that row.")
    if isinstance(buffer.action_space, spaces.Box) and not (np.abs(actions) <= 1 + 1e-5).all():
        raise ValueError(
            "The saved replay buffer holds Box actions outside [-1, 1]. Scale them, as SB3 does."
        )
    dones, truncations = endings_at(buffer, slots, stacklevel=4)
    continues = ~dones & (np.diff(slots % buffer.n_envs, append=-1) == 0)
    # A reset leaves no other mark.
    for state, successor in zip(arrays(states), arrays(following), strict=True):
        continues[:-1] &= (state[1:] == successor[:-1]).all(axis=tuple(range(1, state.ndim)))
    return Rows(states, following, actions, rewards, dones & ~truncations, truncations, continues)


class StepInfos(list[dict[str, Any]]):
    """The envs' `infos`, with what else `add` stores of a step. SB3 fixes the signature of `add`."""

    masks: tuple[np.ndarray, np.ndarray] | None = None  # before and after; all False where unknown
    behavior_probs: np.ndarray | None = None
    random: Sequence[int] = ()  # the envs whose action was drawn at random


class Storage(ReplayBuffer):
    """The storing half of `BFFReplayBuffer`. A slot is `row * n_envs + env`."""

    def __init__(
        self,
        buffer_size: int,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        device: th.device | str,
        n_envs: int,
        handle_timeout_termination: bool,
    ) -> None:
        super().__init__(
            buffer_size,
            without_images(observation_space),
            action_space,
            device,
            n_envs,
            handle_timeout_termination=handle_timeout_termination,
        )
        self._use_frames(observation_space)
        self._masks: PackedMasks | None = None
        self._next_masks: PackedMasks | None = None
        self.behavior_probs: np.ndarray | None = None
        self._flags = np.zeros((self.buffer_size, self.n_envs), np.uint8)
        self.reset()

    def _use_frames(self, space: spaces.Space) -> None:
        self.observation_space, self.obs_shape = space, get_obs_shape(space)  # type: ignore[assignment]
        parts = space.items() if isinstance(space, spaces.Dict) else [(None, space)]
        for key, part in parts:
            if isinstance(part, spaces.Box) and is_image_space(part):
                recent: dict[bytes, bytes] = {}
                for name in ("observations", "next_observations"):
                    frames = Frames((self.buffer_size, self.n_envs), part, recent)  # type: ignore[abstract]
                    setattr(self, name, frames if key is None else getattr(self, name) | {key: frames})

    @property
    def action_masks(self) -> PackedMasks | None:
        """(buffer_size, n_envs, actions): True for a valid action. None until a mask has been stored."""
        return self._masks

    @action_masks.setter
    def action_masks(self, masks: ArrayLike) -> None:
        self._masks = PackedMasks.of(masks)

    @property
    def next_action_masks(self) -> PackedMasks | None:
        return self._next_masks

    @next_action_masks.setter
    def next_action_masks(self, masks: ArrayLike) -> None:
        self._next_masks = PackedMasks.of(masks)

    @property
    def flags(self) -> np.ndarray:
        """Each slot's CONTINUES, TERMINAL, UNUSABLE and RANDOM."""
        return self._flags.ravel()

    @property
    def filled(self) -> int:
        """The slots in use."""
        return self.size() * self.n_envs

    def usable(self, slots: np.ndarray) -> np.ndarray:
        return self.flags[slots] & UNUSABLE == 0

    def walk(self, slots: np.ndarray, n_steps: int, gamma: float, cut: int = 0) -> Walk:
        return walk(slots, self._flags.ravel(), self.rewards.ravel(), self.n_envs, n_steps, gamma, cut)

    def reset(self) -> None:
        super().reset()
        self._flags[:] = 0
        self._unindexed, self._has_unusable = 0, False  # rows written since the last draw
        self.end_episodes()

    def end_episodes(self) -> None:
        """Declare that the next transitions do not continue the stored ones, as after `env.reset()`."""
        self._running: np.ndarray | bool = False  # each env's episode, or all alike

    def continues(self) -> np.ndarray:
        """(buffer_size, n_envs): whether the next row holds the next step of the same episode."""
        return self._flags & CONTINUES != 0

    def add(
        self,
        obs: Any,
        next_obs: Any,
        action: np.ndarray,
        reward: np.ndarray,
        done: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        row, flags, continuing = self.pos, self._flags, self._running
        try:
            if isinstance(obs, dict):
                by_key: Any = self.observations
                parts = [
                    (array, self.next_observations[k], obs[k], next_obs[k]) for k, array in by_key.items()
                ]
            else:
                parts = [(self.observations, self.next_observations, obs, next_obs)]
            for stored, stored_next, state, following in parts:
                if stored.ndim == 3 and stored.shape[2] == 1:  # a Discrete state comes without that axis
                    state, following = np.asarray(state).reshape(-1, 1), np.asarray(following).reshape(-1, 1)
                stored[row] = state
                # Comparing states also catches a reset that nobody announced.
                if continuing is not False and stored[row].tobytes() != stored_next[row - 1].tobytes():
                    same = (stored[row] == stored_next[row - 1]).reshape(self.n_envs, -1)
                    continuing = np.logical_and.reduce(same, axis=1) & continuing
                stored_next[row] = following
            self.actions[row] = action.reshape(self.n_envs, self.action_dim)
            self.rewards[row], self.dones[row] = reward, done
            if continuing is True:
                flags[row - 1] |= _CONTINUES
            elif continuing is not False:
                flags[row - 1] |= continuing * _CONTINUES
            flags[row] = self.timeouts[row] = 0
            self._running = True
            if finished := self.dones[row].nonzero()[0].tolist():
                self._running = self.dones[row] == 0
                for env in finished:
                    if self.handle_timeout_termination and infos[env].get("TimeLimit.truncated", False):
                        self.timeouts[row, env] = 1
                    else:
                        flags[row, env] = TERMINAL
            if self._masks is not None and self._next_masks is not None:
                self._masks[row] = self._next_masks[row] = np.ones(self._masks.shape[-1], bool)
            if self.behavior_probs is not None:
                self.behavior_probs[row] = np.nan
            if isinstance(infos, StepInfos):
                for env in infos.random:
                    flags[row, env] |= RANDOM
                if infos.masks is not None:
                    self._put_masks(row, *infos.masks)
                if infos.behavior_probs is not None:
                    self._put_behavior_probs(row, infos.behavior_probs)
            self._unindexed += 1
            self.pos, self.full = (row + 1) % self.buffer_size, self.full or row + 1 == self.buffer_size
        except BaseException:  # Ctrl-C, above all
            if self.pos == row:
                self._abandon(row)
            raise

    def _abandon(self, row: int) -> None:
        """Nothing may lead into a half-written row, nor may it be sampled in place of the oldest."""
        self._flags[row - 1] &= ~_CONTINUES
        self._flags[row] = UNUSABLE * self.full
        self._has_unusable |= self.full
        self.end_episodes()

    def _put_masks(self, rows: int | slice | np.ndarray, masks: np.ndarray, next_masks: np.ndarray) -> None:
        """Attach masks to stored rows. A next mask with no valid action stands for an unknown one."""
        if self._masks is None or self._next_masks is None:
            shape = (*self._flags.shape, masks.shape[-1])
            self._masks, self._next_masks = PackedMasks(shape), PackedMasks(shape)
        terminal = self._flags[rows] & TERMINAL != 0
        unknown = ~terminal & ~next_masks.any(axis=-1)
        self._masks[rows] = masks
        self._next_masks[rows] = next_masks | terminal[..., None]
        if unknown.any():
            self._flags[rows] |= unknown * np.uint8(UNUSABLE)
            self._has_unusable = True

    def _put_behavior_probs(self, rows: int | slice | np.ndarray, probs: np.ndarray) -> None:
        if self.behavior_probs is None:
            self.behavior_probs = np.full(self._flags.shape, np.nan, np.float32)
        self.behavior_probs[rows] = probs

    def rows(self) -> Rows:
        """The usable transitions, env by env and oldest first."""
        steps = (np.arange(self.size()) + (self.pos if self.full else 0)) % self.buffer_size
        slots = (steps * self.n_envs + np.arange(self.n_envs)[:, None]).ravel()
        usable = self.usable(slots)
        continues = ((self.flags[slots] & CONTINUES != 0) & np.roll(usable, -1))[usable]
        slots = slots[usable]
        ended, timeouts = take(self.dones, slots) != 0, take(self.timeouts, slots) != 0
        names = "observations", "next_observations", "actions", "rewards", "behavior_probs"
        stored = {name: getattr(self, name) for name in (*names, "action_masks", "next_action_masks")}
        columns = {name: take(each, slots) for name, each in stored.items() if each is not None}
        return Rows(terminations=ended & ~timeouts, truncations=timeouts, continues=continues, **columns)

    def fill(self, log: Rows) -> None:
        """Replace the contents with `log`, cut into one stretch for each env."""
        count = len(log.rewards)
        if not 0 < count <= self._flags.size:
            raise ValueError(f"This buffer takes 1 to {self._flags.size:,} rows, not {count:,}. Resize it.")
        self.reset()
        self._masks = self._next_masks = self.behavior_probs = None
        height = -(-count // self.n_envs)
        rows = slice(0, height)
        order = np.arange(height * self.n_envs).reshape(self.n_envs, height).T
        padding, order = order >= count, np.minimum(order, count - 1)

        def put(target: np.ndarray, source: np.ndarray) -> None:
            target[rows] = source[order].reshape(height, *target.shape[1:])

        map_observations(put, self.observations, log.observations)
        map_observations(put, self.next_observations, log.next_observations)
        put(self.actions, log.actions)
        put(self.rewards, log.rewards)
        timeouts = log.truncations & ~log.terminations & self.handle_timeout_termination
        dones = log.terminations | log.truncations
        put(self.dones, dones)
        put(self.timeouts, timeouts)
        put(self._flags, log.continues * CONTINUES + (dones & ~timeouts) * TERMINAL)
        self._flags[height - 1] &= ~np.uint8(CONTINUES)
        self._flags[rows][padding] = UNUSABLE
        self._has_unusable = bool(padding.any())
        if log.action_masks is not None and log.next_action_masks is not None:
            self._put_masks(rows, log.action_masks[order], log.next_action_masks[order])
        if log.behavior_probs is not None:
            self._put_behavior_probs(rows, log.behavior_probs[order])
        self.pos, self.full = height % self.buffer_size, height == self.buffer_size


def take(stored: Any, slots: np.ndarray) -> Any:
    """What an array of a `Storage`, or a dict of them, holds at `slots`."""
    if isinstance(stored, dict):
        return {key: take(part, slots) for key, part in stored.items()}
    if isinstance(stored, PackedMasks | Frames):
        return stored.at_slots(slots)
    return stored.reshape(-1, *stored.shape[2:]).take(slots, axis=0)
