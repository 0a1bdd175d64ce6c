"""A replay buffer that also supplies the second next state of the paper's gradient."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import DictReplayBuffer, ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from sb3_vac.inputs.checks import check_choice, check_flag, check_format_version, check_integer, check_number
from sb3_vac.inputs.spaces import arrays, has_images, is_categorical, is_countable, leaves, map_observations
from sb3_vac.replay.batch import Batch
from sb3_vac.replay.borrowing import Borrower
from sb3_vac.replay.lookahead import CONTINUES, TERMINAL, UNUSABLE, find_lenders, walk
from sb3_vac.replay.masks import PackedMasks
from sb3_vac.replay.neighbors import MAX_COMPONENTS, Neighbors
from sb3_vac.replay.revisits import RevisitIndex, hash_rows
from sb3_vac.replay.stored import Rows

FORMAT_VERSION = 2
SECOND_SAMPLES = ("auto", "same", "bff", "bff_matched", "revisit")
_SAMPLING = ["second_sample", "periodic", "n_steps", "gamma", "sequential", "formulation"]
_SAMPLING += ["bounds", "neighbors", "recency"]


class BFFReplayBufferSamples(NamedTuple):
    """SB3's `ReplayBufferSamples` and the second next state. Observations are dicts for Dict spaces."""

    observations: Any
    actions: th.Tensor
    next_observations: Any
    dones: th.Tensor
    rewards: th.Tensor
    discounts: th.Tensor | None
    second_next_observations: Any


class BFFReplayBuffer(ReplayBuffer):
    """SB3's `ReplayBuffer` with a second next state for each sample ("borrowing from the future").

    The arguments up to `handle_timeout_termination` are SB3's.

    :param second_sample: "auto", "same", "bff", "bff_matched" or "revisit"
    :param periodic: which dimensions of an observation wrap around: a bool, bools in the observation's
        shape, or a dict of either
    :param n_steps: steps summed into a sample's reward. The second sample redraws the last of them.
    :param gamma: discount of that sum
    :param sequential: hand out consecutive transitions, round and round, as the paper does
    :param formulation: with "v", the second sample redraws the action too
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> "BFFReplayBuffer":
        space = args[1] if len(args) > 1 else kwargs.get("observation_space")
        wants_dict = cls is BFFReplayBuffer and isinstance(space, spaces.Dict)
        return super().__new__(BFFDictReplayBuffer if wants_dict else cls)

    def __init__(
        self,
        buffer_size: int,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        device: th.device | str = "auto",
        n_envs: int = 1,
        optimize_memory_usage: bool = False,
        handle_timeout_termination: bool = True,
        second_sample: str = "auto",
        periodic: Any = False,
        n_steps: int = 1,
        gamma: float = 0.99,
        sequential: bool = False,
        formulation: str = "q",
    ) -> None:
        if isinstance(observation_space, spaces.Dict) and not isinstance(self, DictReplayBuffer):
            raise ValueError(
                f"For Dict observations, {type(self).__name__} must also inherit DictReplayBuffer."
            )
        if optimize_memory_usage:
            raise ValueError(
                "BFFReplayBuffer does not support optimize_memory_usage=True. Leave it off, or pass "
                "replay_buffer_class=ReplayBuffer with handle_timeout_termination=False."
            )
        super().__init__(
            buffer_size, observation_space, action_space, device, n_envs, False, handle_timeout_termination
        )
        self.format_version = FORMAT_VERSION
        self._masks: PackedMasks | None = None
        self._next_masks: PackedMasks | None = None
        self.behavior_probs: np.ndarray | None = None
        self._flags = np.zeros((self.buffer_size, n_envs), np.uint8)
        self.reset()
        self._configure(second_sample, periodic, n_steps, gamma, sequential, formulation)

    @property
    def action_masks(self) -> PackedMasks | None:
        """(buffer_size, n_envs, actions): True for a valid action. None until a mask has been stored."""
        return self._masks

    @action_masks.setter
    def action_masks(self, masks: Any) -> None:
        self._masks = PackedMasks.of(masks)

    @property
    def next_action_masks(self) -> PackedMasks | None:
        return self._next_masks

    @next_action_masks.setter
    def next_action_masks(self, masks: Any) -> None:
        self._next_masks = PackedMasks.of(masks)

    def configure(self, **settings: Any) -> None:
        """Change how samples are drawn. What is stored does not depend on it.

        :param settings: any of the constructor's arguments from `second_sample` on, and `bounds`: the space
            that borrowed states are kept in, where the stored observations are not in `observation_space`;
            `neighbors`: whether "auto" may take a neighbour's next state; `recency`: favour recent rows
        """
        self._configure(**{name: getattr(self, name) for name in _SAMPLING} | settings)

    def _configure(
        self,
        second_sample: str,
        periodic: Any,
        n_steps: int,
        gamma: float,
        sequential: bool,
        formulation: str,
        bounds: spaces.Space | None = None,
        neighbors: bool = False,
        recency: bool = False,
    ) -> None:
        check_choice("second_sample", second_sample, SECOND_SAMPLES)
        check_choice("formulation", formulation, ("q", "v"))
        check_flag("sequential", sequential)
        n_steps = check_integer("n_steps", n_steps, 1)
        gamma = check_number("gamma", gamma, maximum=1)
        space = self.observation_space if bounds is None else bounds
        if second_sample == "revisit" and not is_countable(space):
            raise ValueError(
                f"second_sample='revisit' needs discrete observations, not {space}. "
                "The other choices are 'auto', 'same', 'bff' and 'bff_matched'."
            )
        if second_sample == "bff_matched" and (
            isinstance(self.action_space, spaces.Box) or formulation == "v"
        ):
            raise ValueError(
                "second_sample='bff_matched' needs discrete actions and formulation='q'. "
                "The other choices are 'auto', 'same', 'bff' and 'revisit'."
            )
        if formulation == "v" and n_steps > 1:
            raise ValueError("formulation='v' takes single steps. Pass n_steps=1.")
        self._borrower, self.bounds = Borrower(space, periodic), bounds
        if formulation != getattr(self, "formulation", None):  # it decides what counts as a revisit
            self._index: RevisitIndex | None = None
        self.second_sample, self.periodic, self.formulation = second_sample, periodic, formulation
        self.n_steps, self.gamma, self.sequential = n_steps, gamma, sequential
        self._auto_rule = "same"
        if is_categorical(space):
            self._auto_rule = "revisit"
        elif formulation == "v" and not has_images(space):
            self._auto_rule = (
                "bff"  # "same" would reuse the action, which is noise even in a deterministic env
            )
        self.neighbors, self.recency = neighbors, recency
        continuous = isinstance(self.action_space, spaces.Box)
        components = sum(math.prod(part.shape or ()) for part in leaves(space)) + continuous * self.action_dim
        if not (
            neighbors
            and second_sample == "auto"
            and self._auto_rule == "same"
            and components <= MAX_COMPONENTS
        ):
            self._nearest: Neighbors | None = None
        elif self._nearest is None:
            self._nearest = Neighbors(self._flags.size, 0.5 if continuous else 1e3)

    @property
    def rule(self) -> str:
        """The second-sample rule in force, with "auto" resolved."""
        if self.second_sample != "auto":
            return self.second_sample
        if self._nearest is not None and self._nearest.noisy:
            return "neighbor"
        return "same" if self._auto_rule == "bff" and self.action_masks is not None else self._auto_rule

    # ---- storing

    def reset(self) -> None:
        super().reset()
        self._flags[:] = 0
        self._index, self._unindexed, self._cursor, self._has_unusable = None, 0, 0, False
        self._nearest = None
        self.end_episodes()
        if hasattr(self, "second_sample"):
            self.configure()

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
        if isinstance(obs, dict):
            by_key: Any = self.observations
            parts = [(own, self.next_observations[k], obs[k], next_obs[k]) for k, own in by_key.items()]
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
        if continuing is True and not self._has_unusable:
            flags[row - 1] = CONTINUES  # no other flag can be set there
        elif continuing is not False:
            flags[row - 1] |= continuing * np.uint8(CONTINUES)
        flags[row] = self.timeouts[row] = 0
        self._running = True
        if finished := self.dones[row].nonzero()[0].tolist():
            self._running = self.dones[row] == 0
            for env in finished:
                if self.handle_timeout_termination and infos[env].get("TimeLimit.truncated", False):
                    self.timeouts[row, env] = 1
                else:
                    flags[row, env] = TERMINAL
        self._unindexed += 1
        self.pos = (row + 1) % self.buffer_size
        self.full = self.full or self.pos == 0
        if self._masks is not None and self._next_masks is not None:
            self._masks[row] = self._next_masks[row] = np.ones(self._masks.shape[-1], bool)
        if self.behavior_probs is not None:
            self.behavior_probs[row] = np.nan

    def _put_masks(self, rows: Any, masks: np.ndarray, next_masks: np.ndarray) -> None:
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

    def _put_behavior_probs(self, rows: Any, probs: np.ndarray) -> None:
        if self.behavior_probs is None:
            self.behavior_probs = np.full(self._flags.shape, np.nan, np.float32)
        self.behavior_probs[rows] = probs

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
            target[rows] = source[order].reshape(target[rows].shape)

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

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_borrower", "_auto_rule", "_index", "_nearest", "_running")
        return {name: value for name, value in self.__dict__.items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format_version("replay buffer", state["format_version"], FORMAT_VERSION)
        if state["format_version"] == 1:  # it had a byte for each action of a mask
            state = dict(state, format_version=FORMAT_VERSION, bounds=None, neighbors=False, recency=False)
            state["_masks"] = PackedMasks.of(state.pop("action_masks"))
            state["_next_masks"] = PackedMasks.of(state.pop("next_action_masks"))
        self.__dict__.update(state, _index=None, _nearest=None)
        self.end_episodes()
        self.configure()

    # ---- sampling

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> BFFReplayBufferSamples:  # type: ignore[override]
        """Sample transitions, normalised by `env`. With nothing to borrow, the second state is the next."""
        return self._to_samples(self._draw_slots(batch_size), env)

    def draw(self, count: int, env: VecNormalize | None = None) -> Batch:
        """`sample` as NumPy arrays, with all else that an update reads."""
        return self._gather(self._draw_slots(count), env)

    def _get_samples(self, batch_inds: np.ndarray, env: VecNormalize | None = None) -> BFFReplayBufferSamples:  # type: ignore[override]
        envs = np.random.randint(0, self.n_envs, len(batch_inds))
        return self._to_samples(np.asarray(batch_inds, np.int64) * self.n_envs + envs, env)

    def _to_samples(self, slots: np.ndarray, env: VecNormalize | None) -> BFFReplayBufferSamples:
        batch = self._gather(slots, env)
        _, _, discounts, alive, _ = self._walk(slots)
        second = batch.next_observations if batch.second_observations is None else batch.second_observations
        return BFFReplayBufferSamples(
            observations=map_observations(self.to_torch, batch.observations),
            actions=self.to_torch(batch.actions),
            next_observations=map_observations(self.to_torch, batch.next_observations),
            dones=self.to_torch((~alive).astype(np.float32)[:, None]),
            rewards=self.to_torch(batch.rewards[:, None]),
            discounts=self.to_torch(discounts[:, None]) if self.n_steps > 1 else None,
            second_next_observations=map_observations(self.to_torch, second),
        )

    def _draw_slots(self, count: int) -> np.ndarray:
        filled = self.size() * self.n_envs
        if filled == 0:
            raise ValueError("The replay buffer is empty. Collect or load transitions before sampling.")
        if self.sequential:
            slots = (self._cursor + np.arange(count)) % filled
            self._cursor = int(slots[-1]) + 1
        elif self.recency:  # a row's chance grows in a straight line from the oldest to the newest
            ranks = (np.sqrt(np.random.random(count)) * filled).astype(np.int64)
            slots = (self.pos * self.n_envs + ranks) % filled
        else:
            slots = (np.random.random(count) * filled).astype(np.int64)
        if self._has_unusable:
            flags = self._flags.ravel()
            for _ in range(1000):
                (bad,) = np.nonzero(flags[slots] & UNUSABLE)
                if len(bad) == 0:
                    break
                slots[bad] = np.random.randint(0, filled, len(bad))
            else:
                raise ValueError(
                    "Nearly every stored transition ends at a time limit, where the next action mask is "
                    "unknown. End one-step episodes with terminated=True, or allow longer episodes."
                )
        return slots

    def _walk(self, slots: np.ndarray) -> tuple[np.ndarray, ...]:
        return walk(slots, self._flags.ravel(), self.rewards.ravel(), self.n_envs, self.n_steps, self.gamma)

    def _gather(self, slots: np.ndarray, env: VecNormalize | None) -> Batch:
        last, rewards, discounts, alive, starts = self._walk(slots)
        rewards = self._normalize_reward(rewards, env)
        live_discounts = discounts * alive
        batch = Batch(
            observations=_take(self.observations, slots),
            actions=_take(self.actions, slots),
            rewards=rewards.dot(_powers(self.gamma, self.n_steps)),
            discounts=live_discounts,
            next_observations=_take(self.next_observations, last),
            starts=starts,
            second_discounts=live_discounts,
            reward_size=float(np.abs(rewards[:, 0]).sum()) / len(slots),
        )
        if self._masks is not None:
            batch.masks = _take(self._masks, slots)
            batch.next_masks = batch.second_masks = _take(self.next_action_masks, last)

        if self._nearest is not None:
            end, filled = self.pos * self.n_envs, self.size() * self.n_envs
            self._nearest.follow(self._read_rows, self._usable, end, filled, self._unindexed * self.n_envs)
            self._unindexed, self._index = 0, None
        rule, donors = self.rule, last
        if rule == "neighbor" and self._nearest is not None:
            # All the steps of a sum are noisy, so the neighbour's whole walk stands in.
            donors, _, discounts, alive, _ = self._walk(self._nearest.partners(self._read_rows, slots))
            batch.second_observations = self._normalize_obs(_take(self.next_observations, donors), env)
            batch.second_discounts = discounts * alive
            if self._next_masks is not None:
                batch.second_masks = _take(self._next_masks, donors)
        elif rule != "same":
            donors = self._revisit(last) if rule == "revisit" else self._lenders(last, rule)
            missing = donors < 0
            batch.fallback_share = int(np.count_nonzero(missing)) / len(slots)
            donors = np.where(missing, last, donors)
            second = _take(self.next_observations, donors)
            if rule == "revisit":
                # The other visit may have ended differently.
                batch.second_discounts = discounts * (_take(self._flags, donors) & TERMINAL == 0)
                if self.next_action_masks is not None:
                    batch.second_masks = _take(self.next_action_masks, donors)
            else:
                state, begin = _take(self.observations, last), _take(self.observations, donors)

                def keep_real(borrowed: np.ndarray, real: np.ndarray) -> np.ndarray:
                    borrowed[missing] = real[missing]
                    return borrowed

                second = map_observations(keep_real, self._borrower(state, begin, second), second)
            batch.second_observations = self._normalize_obs(second, env)
        if self.formulation == "v" and self.behavior_probs is not None:
            batch.behavior_probs = _take(self.behavior_probs, slots)
            batch.second_behavior_probs = _take(self.behavior_probs, donors)
            batch.second_actions = _take(self.actions, donors)
            batch.second_rewards = self._normalize_reward(_take(self.rewards, donors), env)
        if env is not None:
            batch.observations = env.normalize_obs(batch.observations)
            batch.next_observations = env.normalize_obs(batch.next_observations)
        return batch

    def _usable(self, slots: np.ndarray) -> np.ndarray:
        return _take(self._flags, slots) & UNUSABLE == 0

    def _read_rows(self, slots: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(
            np.hstack(
                [part.reshape(len(slots), -1) for part in arrays(_take(stored, slots))], dtype=np.float64
            )
            for stored in (self.observations, self.actions, self.next_observations)
        )

    def _lenders(self, slots: np.ndarray, rule: str) -> np.ndarray:
        if self.action_masks is not None:
            raise ValueError(MASKS_NEED_REAL_STATES.format(rule))
        actions = (
            self.actions.reshape(-1, self.action_dim) if rule == "bff_matched" else np.empty((0, 0), int)
        )
        return find_lenders(slots, self._flags.ravel(), actions, self.n_envs)

    def _revisit(self, slots: np.ndarray) -> np.ndarray:
        filled, capacity = self.size() * self.n_envs, self._flags.size
        if self._index is not None and self._unindexed:
            count = min(self._unindexed * self.n_envs, filled)
            if not self._insert(self._index, (self.pos * self.n_envs + np.arange(-count, 0)) % capacity):
                self._index = None
        if self._index is None:
            self._index = RevisitIndex(capacity, filled)
            self._insert(self._index, np.arange(filled))
        self._unindexed = 0
        return self._index.draw(slots)

    def _insert(self, index: RevisitIndex, slots: np.ndarray) -> bool:
        parts = arrays(_take(self.observations, slots))
        if self.formulation == "q":
            parts.append(_take(self.actions, slots))
        return index.insert(slots, hash_rows(parts), self._usable(slots))


class BFFDictReplayBuffer(BFFReplayBuffer, DictReplayBuffer):  # type: ignore[misc]
    """What `BFFReplayBuffer(...)` builds for a Dict observation space."""


MASKS_NEED_REAL_STATES = (
    "second_sample={!r} makes up states whose action masks are unknown. "
    "With masks, the choices are 'auto', 'same' and 'revisit'."
)


@lru_cache(maxsize=8)
def _powers(gamma: float, count: int) -> np.ndarray:
    return (gamma ** np.arange(count)).astype(np.float32)


def _take(stored: Any, slots: np.ndarray) -> Any:
    if isinstance(stored, dict):
        return {key: _take(part, slots) for key, part in stored.items()}
    if isinstance(stored, PackedMasks):
        return stored.at_slots(slots)
    return stored.reshape(-1, *stored.shape[2:]).take(slots, axis=0)
