"""A replay buffer that also supplies the second next state of the paper's gradient."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import DictReplayBuffer
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.vec_env import VecNormalize

from sb3_vac.inputs.checks import check_choice, check_flag, check_format_version, check_integer, check_number
from sb3_vac.inputs.spaces import map_observations
from sb3_vac.inputs.spaces.actions import flat_actions
from sb3_vac.replay.batch import Batch
from sb3_vac.replay.history import History
from sb3_vac.replay.lookahead import RANDOM, Walk
from sb3_vac.replay.masks import PackedMasks
from sb3_vac.replay.second_samples import SECOND_SAMPLES, Borrower, RuleInputs, Same, rule_for
from sb3_vac.replay.storage import Storage, take

FORMAT_VERSION = 4
_SAMPLING = (
    "second_sample",
    "periodic",
    "n_steps",
    "gamma",
    "sequential",
    "formulation",
    "bounds",
    "recency",
    "cut_at_random",
)


class BFFReplayBufferSamples(NamedTuple):
    """SB3's `ReplayBufferSamples` and the second next state. Observations are dicts for Dict spaces."""

    observations: PyTorchObs
    actions: th.Tensor
    next_observations: PyTorchObs
    dones: th.Tensor
    rewards: th.Tensor
    discounts: th.Tensor | None
    second_next_observations: PyTorchObs


class BFFReplayBuffer(Storage):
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

    _rule: Same | None  # None until it is needed

    history: History | None = None

    def __new__(cls, *args: object, **kwargs: object) -> "BFFReplayBuffer":
        space = args[1] if len(args) > 1 else kwargs.get("observation_space")
        wants_dict = cls is BFFReplayBuffer and isinstance(space, spaces.Dict)
        return super().__new__(BFFDictReplayBuffer if wants_dict else cls)

    collected = 0  # while a model is fine-tuned, how many of the newest transitions are its own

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
        periodic: object = False,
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
        action_space = flat_actions(action_space)
        super().__init__(
            buffer_size, observation_space, action_space, device, n_envs, handle_timeout_termination
        )
        self.format_version = FORMAT_VERSION
        self._configure(second_sample, periodic, n_steps, gamma, sequential, formulation)

    def configure(self, **settings: Any) -> None:
        """Change how samples are drawn. What is stored does not depend on it.

        :param settings: any of the constructor's arguments from `second_sample` on, and `bounds`: the space
            that borrowed states are kept in, where the stored observations are not in `observation_space`;
            `recency`: VAC's; `cut_at_random`: end an n-step return before a random action
        """
        self._configure(**{name: getattr(self, name) for name in _SAMPLING} | settings)

    def _configure(
        self,
        second_sample: str,
        periodic: object,
        n_steps: int,
        gamma: float,
        sequential: bool,
        formulation: str,
        bounds: spaces.Space | None = None,
        recency: float = 0,
        cut_at_random: bool = False,
    ) -> None:
        check_choice("second_sample", second_sample, SECOND_SAMPLES)
        check_choice("formulation", formulation, ("q", "v"))
        check_flag("sequential", sequential)
        n_steps = check_integer("n_steps", n_steps, 1)
        gamma = check_number("gamma", gamma, maximum=1)
        space = self.observation_space if bounds is None else bounds
        if formulation == "v" and n_steps > 1:
            raise ValueError("formulation='v' takes single steps. Pass n_steps=1.")
        task = RuleInputs(space, self.action_space, formulation, Borrower(space, periodic))
        rule = rule_for(second_sample, task, self._masks is not None)
        if type(self._rule) is rule and self._rule.task.formulation == formulation:
            self._rule.task = task  # it keeps its index
        else:
            self._rule = rule(task)
        self._rule_is_for_masks = self._masks is not None
        self.second_sample, self.periodic, self.formulation = second_sample, periodic, formulation
        self.n_steps, self.gamma, self.sequential = n_steps, gamma, sequential
        self.bounds, self.recency, self.cut_at_random = bounds, recency, cut_at_random

    def sample_history(self, memory: Any) -> None:
        """Hand out the features of a policy's `Memory` in place of observations; with None, no longer."""
        if memory is not (self.history and self.history.memory):
            self.history, self._rule = memory and History(memory, self), None

    def followed_history(self) -> History:
        assert self.history is not None
        self.history.follow(self, self._unindexed * self.n_envs)
        self._unindexed = 0
        return self.history

    @property
    def rule(self) -> str:
        """The second-sample rule in force, with "auto" resolved."""
        return self._current_rule().name if self.history is None else Same.name

    def _current_rule(self) -> Same:
        if self._rule is None or self._rule_is_for_masks != (self._masks is not None):
            self.configure()
        assert self._rule is not None
        return self._rule

    def reset(self) -> None:
        super().reset()
        self._cursor = 0
        self._rule = None
        self.history = self.history and History(self.history.memory, self)

    def _abandon(self, row: int) -> None:
        super()._abandon(row)
        self._rule = None  # its index may list the row

    def __getstate__(self) -> dict[str, object]:
        derived = ("_rule", "_rule_is_for_masks", "_running", "history")
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format_version("replay buffer", state["format_version"], FORMAT_VERSION)
        if state["format_version"] == 1:  # it had a byte for each action of a mask
            state = dict(state, bounds=None, recency=False)
            state["_masks"] = PackedMasks.of(state.pop("action_masks"))
            state["_next_masks"] = PackedMasks.of(state.pop("next_action_masks"))
        self.__dict__.update({"cut_at_random": False} | state, format_version=FORMAT_VERSION, _rule=None)
        self.__dict__.pop("neighbors", None)
        self.end_episodes()
        self.configure()

    # ---- sampling

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> BFFReplayBufferSamples:  # type: ignore[override]
        """Sample transitions, normalised by `env`. With nothing to borrow, the second state is the next."""
        return self._to_samples(self._draw_slots(batch_size, np.random), env)

    def newest(self, count: int, env: VecNormalize | None, rng: np.random.Generator) -> Batch:
        """The last `count` transitions, as `draw` gives them."""
        slots = self.pos * self.n_envs - 1 - np.arange(min(count, self.size() * self.n_envs))
        return self._gather(slots % (self.buffer_size * self.n_envs), env, rng)

    def draw(self, count: int, env: VecNormalize | None = None, rng: Any = np.random) -> Batch:
        """`sample` as NumPy arrays, with all else that an update reads.

        :param rng: a NumPy generator; by default the global one, which SB3's buffers use
        """
        return self._gather(self._draw_slots(count, rng), env, rng)

    def _get_samples(self, batch_inds: np.ndarray, env: VecNormalize | None = None) -> BFFReplayBufferSamples:  # type: ignore[override]
        envs = np.random.randint(0, self.n_envs, len(batch_inds))
        return self._to_samples(np.asarray(batch_inds, np.int64) * self.n_envs + envs, env)

    def _to_samples(self, slots: np.ndarray, env: VecNormalize | None) -> BFFReplayBufferSamples:
        batch = self._gather(slots, env)
        _, _, discounts, alive, *_ = self._walk(slots)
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

    def _draw_slots(self, count: int, rng: Any) -> np.ndarray:
        filled = self.filled
        if filled == 0:
            raise ValueError("The replay buffer is empty. Collect or load transitions before sampling.")
        if self.sequential:
            slots = (self._cursor + np.arange(count)) % filled
            self._cursor = int(slots[-1]) + 1
        elif 0 < (new := self.collected) < filled:
            # Symmetric sampling (Ball et al., 2023): a large log does not drown what has been collected
            # since, nor a long run a few demonstrations.
            is_new, uniform = rng.random(count) < min(0.5, 20 * new / filled), rng.random(count)
            ranks = np.where(is_new, filled - new + uniform * new, uniform * (filled - new)).astype(np.int64)
            slots = (self.pos * self.n_envs + ranks) % filled
        elif self.recency:  # a row's chance is its rank from the oldest, to this power
            ranks = (rng.random(count) ** (1 / (1 + self.recency)) * filled).astype(np.int64)
            slots = (self.pos * self.n_envs + ranks) % filled
        else:
            slots = (rng.random(count) * filled).astype(np.int64)
        history = self.history if self.full else None
        if self._has_unusable or history is not None:
            for _ in range(1000):
                (bad,) = np.nonzero(
                    ~(self.usable(slots) & (history is None or history.is_whole(self, slots)))
                )
                if len(bad) == 0:
                    break
                slots[bad] = rng.random(len(bad)) * filled
            else:
                raise ValueError(
                    "Nearly every stored transition ends at a time limit, where the next action mask is "
                    "unknown. End one-step episodes with terminated=True, or allow longer episodes."
                )
        return slots

    def _walk(self, slots: np.ndarray) -> Walk:
        return self.walk(slots, self.n_steps, self.gamma, RANDOM * self.cut_at_random)

    def _gather(self, slots: np.ndarray, env: VecNormalize | None, rng: Any = np.random) -> Batch:
        walk = self._walk(slots)
        rewards, discounts = self._normalize_reward(walk.rewards, env), walk.discounts * walk.alive
        batch = Batch(
            observations=take(self.observations, slots),
            actions=take(self.actions, slots),
            rewards=rewards.dot(_powers(self.gamma, self.n_steps)),
            discounts=discounts,
            next_observations=take(self.next_observations, walk.last),
            starts=walk.starts,
            second_discounts=discounts,
            reward_size=float(np.abs(rewards[:, 0]).sum()) / len(slots),
        )
        if self.history is None:
            second = self._current_rule().draw(self, slots, walk, self._unindexed * self.n_envs, rng)
        else:
            history, second = self.followed_history(), None
            batch.observations = history.features(self, slots)
            batch.next_observations = history.features(self, walk.last, following=True)
        self._unindexed, donors = 0, walk.last
        if second is not None:
            batch.second_observations = self._normalize_obs(second.observations, env)
            batch.second_discounts, donors = second.discounts, second.donors
            batch.fallback_share = second.fallbacks / len(slots)
        if self._masks is not None:
            batch.masks, batch.next_masks = take(self._masks, slots), take(self._next_masks, walk.last)
            batch.second_masks = batch.next_masks if second is None else take(self._next_masks, donors)
        if self.formulation == "v" and self.behavior_probs is not None:
            batch.behavior_probs = take(self.behavior_probs, slots)
            batch.second_behavior_probs = take(self.behavior_probs, donors)
            batch.second_actions = take(self.actions, donors)
            batch.second_rewards = self._normalize_reward(take(self.rewards, donors), env)
        if env is not None:
            batch.observations = env.normalize_obs(batch.observations)
            batch.next_observations = env.normalize_obs(batch.next_observations)
        return batch


class BFFDictReplayBuffer(BFFReplayBuffer, DictReplayBuffer):  # type: ignore[misc]
    """What `BFFReplayBuffer(...)` builds for a Dict observation space."""


@lru_cache(maxsize=8)
def _powers(gamma: float, count: int) -> np.ndarray:
    return (gamma ** np.arange(count)).astype(np.float32)
