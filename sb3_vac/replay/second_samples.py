"""The rules that supply a second next state, against the double-sampling problem."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.spaces import (
    Categories,
    Observations,
    arrays,
    has_images,
    is_categorical,
    is_countable,
    map_observations,
)
from sb3_vac.replay.lookahead import TERMINAL, Walk, find_lenders
from sb3_vac.replay.revisits import RevisitIndex, hash_rows
from sb3_vac.replay.storage import Storage, take

MASKS_NEED_REAL_STATES = (
    "second_sample={!r} makes up states whose action masks are unknown. "
    "With masks, the choices are 'auto', 'same' and 'revisit'."
)


class Borrower:
    """Computes `state + (end - begin)` inside a space.

    :param periodic: which dimensions wrap around: a bool, bools in the observation's shape, or a dict
        of either for a Dict space. The other dimensions are clipped to their bounds.
    """

    def __init__(self, space: spaces.Space, periodic: object) -> None:
        self._parts: dict[str, Borrower] = {}
        if isinstance(space, spaces.Dict):
            by_key = periodic if isinstance(periodic, dict) else dict.fromkeys(space.spaces, periodic)
            if unknown := set(by_key) - set(space.spaces):
                raise ValueError(f"periodic names {sorted(unknown)}; the keys are {list(space.spaces)}.")
            self._parts = {key: Borrower(part, by_key.get(key, False)) for key, part in space.spaces.items()}
            return

        self._dtype = np.dtype(space.dtype)
        low, high = _bounds(space)
        self._periodic = np.asarray(periodic)
        if self._periodic.dtype != bool or self._periodic.shape not in ((), low.shape):
            raise ValueError(f"periodic must be a bool, or bools of shape {low.shape}, not {periodic!r}.")
        self._work: Any
        if self._dtype.kind == "f":
            if (self._periodic & ~(np.isfinite(low) & np.isfinite(high) & (low < high))).any():
                raise ValueError(f"A periodic dimension needs finite bounds, one period apart: {space}.")
            self._work = np.float64
            largest = np.finfo(self._dtype).max
            low, high = low.clip(-largest, largest), high.clip(-largest, largest)
        else:
            # Near the ends of int64 the sum itself could overflow, so Python's integers take over.
            self._work = np.int64 if max(-int(low.min()), int(high.max())) < 2**60 else object
        self._low, self._high = low.astype(self._work), high.astype(self._work)
        span = np.where(self._periodic, self._high, 1) - np.where(self._periodic, self._low, 0)
        self._period = span + (self._dtype.kind != "f")

    def __call__(self, state: Any, begin: Any, end: Any) -> Observations:
        if self._parts:
            return {key: part(state[key], begin[key], end[key]) for key, part in self._parts.items()}  # type: ignore[misc]
        moved = state.astype(self._work) + (end.astype(self._work) - begin.astype(self._work))
        if self._periodic.any():
            origin = np.where(self._periodic, self._low, 0)
            moved = np.where(self._periodic, origin + (moved - origin) % self._period, moved)
        return np.minimum(np.maximum(moved, self._low), self._high).astype(self._dtype)


def _bounds(space: spaces.Space) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(space, spaces.Box):
        return space.low, space.high
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape, np.int64), np.ones(space.shape, np.int64)
    categories = Categories(space)
    return categories.starts, categories.starts + categories.sizes - 1


class RuleInputs(NamedTuple):
    """All that a rule is built from."""

    space: spaces.Space  # of the stored observations
    action_space: spaces.Space
    formulation: str
    borrower: Borrower


class Second(NamedTuple):
    """A second sample for each row of a batch."""

    observations: Observations
    discounts: np.ndarray
    donors: np.ndarray  # the slots whose action, reward and next mask go with it
    fallbacks: int = 0  # rows that had nothing to borrow, and repeat their own next state


class Same:
    """The next state serves twice, which is exact in a deterministic env. The base of the other rules."""

    name = "same"

    def __init__(self, task: RuleInputs) -> None:
        self.task = task

    def draw(
        self, storage: Storage, slots: np.ndarray, walk: Walk, new: int, rng: np.random.Generator
    ) -> Second | None:
        """The second samples of `slots`, or None to repeat the next states.

        :param walk: where the slots' n-step returns end
        :param new: how many slots were written since the last call
        """
        return None


class Borrow(Same):
    """The paper's "borrowing from the future": the state plus the episode's next step."""

    name = "bff"

    def draw(
        self, storage: Storage, slots: np.ndarray, walk: Walk, new: int, rng: np.random.Generator
    ) -> Second:
        if storage.action_masks is not None:
            raise ValueError(MASKS_NEED_REAL_STATES.format(self.name))
        donors = find_lenders(walk.last, storage.flags, self._to_match(storage), storage.n_envs)
        missing = donors < 0
        donors = np.where(missing, walk.last, donors)
        state, begin = take(storage.observations, walk.last), take(storage.observations, donors)
        end = take(storage.next_observations, donors)

        def keep_real(borrowed: np.ndarray, real: np.ndarray) -> np.ndarray:
            borrowed[missing] = real[missing]
            return borrowed

        second = map_observations(keep_real, self.task.borrower(state, begin, end), end)
        return Second(second, walk.discounts * walk.alive, donors, int(np.count_nonzero(missing)))

    def _to_match(self, storage: Storage) -> np.ndarray:
        return np.empty((0, 0), int)


class BorrowMatched(Borrow):
    """Borrows the episode's next step that took the same action."""

    name = "bff_matched"

    def __init__(self, task: RuleInputs) -> None:
        if isinstance(task.action_space, spaces.Box) or task.formulation == "v":
            raise ValueError(
                "second_sample='bff_matched' needs discrete actions and formulation='q'. "
                "The other choices are 'auto', 'same', 'bff' and 'revisit'."
            )
        super().__init__(task)

    def _to_match(self, storage: Storage) -> np.ndarray:
        return storage.actions.reshape(-1, storage.action_dim)


class Revisit(Same):
    """What followed another visit of the same state and action."""

    name = "revisit"
    _index: RevisitIndex | None = None

    def __init__(self, task: RuleInputs) -> None:
        if not is_countable(task.space):
            raise ValueError(
                f"second_sample='revisit' needs discrete observations, not {task.space}. "
                "The other choices are 'auto', 'same', 'bff' and 'bff_matched'."
            )
        super().__init__(task)

    def draw(
        self, storage: Storage, slots: np.ndarray, walk: Walk, new: int, rng: np.random.Generator
    ) -> Second:
        filled, capacity = storage.filled, len(storage.flags)
        if self._index is not None and new:
            written = (storage.pos * storage.n_envs + np.arange(-min(new, filled), 0)) % capacity
            if not self._insert(self._index, storage, written):
                self._index = None
        if self._index is None:
            self._index = RevisitIndex(capacity, filled)
            self._insert(self._index, storage, np.arange(filled))
        donors = self._index.draw(walk.last, rng.random(len(slots)))
        missing = donors < 0
        donors = np.where(missing, walk.last, donors)
        discounts = walk.discounts * (storage.flags[donors] & TERMINAL == 0)  # it may have ended differently
        second = take(storage.next_observations, donors)
        return Second(second, discounts, donors, int(np.count_nonzero(missing)))

    def _insert(self, index: RevisitIndex, storage: Storage, slots: np.ndarray) -> bool:
        parts = arrays(take(storage.observations, slots))
        if self.task.formulation == "q":
            parts.append(take(storage.actions, slots))
        return index.insert(slots, hash_rows(parts), storage.usable(slots))


RULES: dict[str, type[Same]] = {rule.name: rule for rule in (Same, Borrow, BorrowMatched, Revisit)}
SECOND_SAMPLES = ("auto", *RULES)


def rule_for(second_sample: str, task: RuleInputs, masked: bool) -> type[Same]:
    if second_sample != "auto":
        return RULES[second_sample]
    if is_categorical(task.space):
        return Revisit
    # With "v", "same" would reuse the action, which is noise even in a deterministic env.
    if task.formulation == "v" and not has_images(task.space):
        return Same if masked else Borrow
    return Same
