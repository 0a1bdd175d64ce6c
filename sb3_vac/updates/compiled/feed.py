"""The loop of a compiled update: many minibatches are copied in at once, and one call trains on them all."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Annotated

import numpy as np

from sb3_vac.inputs.spaces import Observations
from sb3_vac.kernels.jit import STRIDED, Bytes, Call, Floats, Ints, Step
from sb3_vac.kernels.plans import Plan, PlanQueue
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.minibatch import NOT_FINITE, Coefficients

if TYPE_CHECKING:
    from sb3_vac.updates.compiled.residuals import Residuals

# Of one call. They bound the feed's memory, and how long Ctrl-C has to wait.
_MOST_MINIBATCHES, _MOST_ENTRIES = 32, 500_000


class Feed:
    """Holds minibatches of B rows, and has a plan's first call point at the next of them.

    A minibatch's *states* are the B states s, the B states s'', its start states, and the B states s' if they
    differ from s''. The actor is trained on the second and third group. `rows` says where each is held.
    """

    def __init__(self, size: int, batch: Batch, states: np.ndarray, actions: np.ndarray) -> None:
        self.size, self.extra = size, size * (batch.second_observations is not None)
        self.capacity = min(max(_MOST_ENTRIES // (size * states.shape[1]), 1), _MOST_MINIBATCHES)
        held, parts = self.capacity * size, 2 + bool(self.extra)
        self.states = np.zeros((parts, held, states.shape[1]), states.dtype)
        self.masks = None if batch.masks is None else np.ones((parts, held, batch.masks.shape[1]), np.uint8)
        self.actions = np.zeros((held, actions.shape[1]), actions.dtype)
        self.outcomes = np.zeros((held, 3), np.float32)  # rewards, discounts and second discounts
        self.groups, self._is_start = np.tile(np.arange(size), self.capacity), np.zeros(held, np.uint8)
        self.cursor = np.zeros(1, np.int64)  # the first row of the minibatch in use
        self.rows, self.starts = np.zeros(4 * size, np.int64), np.zeros(size, np.int64)

    def fill(self, batch: Batch, rows: slice, states: list[np.ndarray], actions: np.ndarray) -> list[int]:
        """Take in some of `batch`. Returns the number of start states in each minibatch.

        :param states: the batch's encoded s, s'' and, if it differs, s'
        """
        count = rows.stop - rows.start
        for held, part in zip(self.states, states, strict=True):
            held[:count] = part[rows]
        if self.masks is not None:
            for held, masks in zip(
                self.masks, (batch.masks, batch.second_masks, batch.next_masks), strict=False
            ):
                held[:count] = masks[rows]  # type: ignore[index]
        if batch.groups is not None:
            self.groups[:count] = batch.groups[rows]
        self.actions[:count], self._is_start[:count] = actions[rows], batch.starts[rows]
        outcomes = self.outcomes[:count].T
        outcomes[0], outcomes[1] = batch.rewards[rows], batch.discounts[rows]
        outcomes[2] = batch.second_discounts[rows]
        self.cursor[0] = -self.size
        return np.add.reduce(self._is_start[:count].reshape(-1, self.size), 1, np.int64).tolist()

    def advance(self) -> Call:
        held = len(self._is_start)
        return _advance(self.cursor, self._is_start, held, self.size, self.extra, self.rows, self.starts)


@Step
def _advance(
    cursor: Annotated[Ints, "1"],
    is_start: Annotated[Bytes, "held"],
    held: int,
    size: int,
    extra: int,
    rows: Annotated[Ints, "3 * size + extra"],
    starts: Annotated[Ints, "size"],
) -> None:
    cursor[0] += size
    first, count = cursor[0], 0
    for i in range(size):
        rows[i], rows[size + i] = first + i, held + first + i
        if is_start[first + i]:
            rows[2 * size + count], starts[count] = first + i, i
            count += 1
    for i in range(extra):
        rows[2 * size + count + i] = 2 * held + first + i


def take(target: np.ndarray, source: np.ndarray, rows: np.ndarray, repeats: int = 1) -> Call:
    """A call that fills `target` with those `rows` of `source`, each so many times in a row."""
    source = source.reshape(-1, source.shape[-1])
    if (
        source.shape[1] != target.shape[1]
        or source.dtype != target.dtype
        or len(target) != len(rows) * repeats
    ):
        raise ValueError(f"Cannot take {len(rows)} rows of {source.shape} into {target.shape}.")
    step, words = (_take_bytes, np.uint8) if source.itemsize == 1 else (_take_words, np.float32)
    target, source = target.view(words), source.view(words)
    return step(
        target, target.strides[0] // target.itemsize, source, source.shape[1], rows, len(rows), repeats
    )


@Step
def _take_words(
    target: Annotated[Floats, "span(count * repeats, stride, width)", STRIDED],
    stride: int,
    source: Annotated[Floats, "width"],
    width: int,
    rows: Annotated[Ints, "count"],
    count: int,
    repeats: int,
) -> None:
    for i in range(count):
        first = rows[i] * width
        for row in range(i * repeats, (i + 1) * repeats):
            for j in range(width):
                target[row * stride + j] = source[first + j]


@Step
def _take_bytes(
    target: Annotated[Bytes, "span(count * repeats, stride, width)", STRIDED],
    stride: int,
    source: Annotated[Bytes, "width"],
    width: int,
    rows: Annotated[Ints, "count"],
    count: int,
    repeats: int,
) -> None:
    for row in range(count * repeats):
        first = rows[row // repeats] * width
        for j in range(width):
            target[row * stride + j] = source[first + j]


class CompiledUpdater(ABC):
    """Builds a plan for each number of start states, with and without the actor's step, and runs them."""

    feed: Feed
    residuals: "Residuals"
    c: Coefficients  # a plan may depend on what `update` puts in the layout, and reads the rest as it runs

    def __init__(self) -> None:
        self._layout: tuple[object, ...] = ()

    def update(self, batches: Batch, size: int, c: Coefficients) -> np.ndarray:
        """Take one step for each minibatch of `size` rows. Returns the sums of their statistics."""
        self.c, second = c, batches.second_observations
        parts = batches.observations, *([] if second is None else [second]), batches.next_observations
        states, actions = [self._encode(part) for part in parts], self._actions_of(batches)
        absent = second is None, batches.masks is None, batches.groups is None
        layout = size, absent, c.natural, not c.conservatism, not c.bootstrap_grad_weight, self._refresh()
        if layout != self._layout:
            self.feed, self._plans = Feed(size, batches, states[0], actions), dict[tuple[int, bool], Plan]()
            self._allocate(self.feed)
            self._run, self._layout = PlanQueue(self.feed.capacity), layout
        self.residuals.begin(c)
        total, block = len(actions), self.feed.capacity * size
        try:
            for first in range(0, total, block):
                starts = self.feed.fill(batches, slice(first, min(first + block, total)), states, actions)
                self._prepare(starts)
                keys = [(count, c.trains_actor(index)) for index, count in enumerate(starts, first // size)]
                if self._run([self._plans.get(key) or self._new_plan(key) for key in keys]):
                    raise ValueError(NOT_FINITE)
        finally:
            self._publish()
        return self.residuals.stats.copy()

    def _new_plan(self, key: tuple[int, bool]) -> Plan:
        self._plans[key] = Plan([self.feed.advance(), *self._plan(*key)])
        return self._plans[key]

    @abstractmethod
    def _encode(self, observations: Observations) -> np.ndarray:
        """(N, width) states as the feed holds them."""

    @abstractmethod
    def _actions_of(self, batches: Batch) -> np.ndarray:
        """(N, width) actions as the feed holds them."""

    @abstractmethod
    def _refresh(self) -> tuple[object, ...]:
        """Follow what was done to the policy since the last call. Returns what else the arrays depend on."""

    @abstractmethod
    def _allocate(self, feed: Feed) -> None:
        """Make `residuals`, and all other arrays that plans work on."""

    @abstractmethod
    def _plan(self, starts: int, trains_actor: bool) -> list[Call]:
        """The calls of one update, once the feed points at a minibatch with so many start states."""

    def _prepare(self, starts: list[int]) -> None:  # noqa: B027
        """Called before the feed's minibatches run, with their numbers of start states."""

    def _publish(self) -> None:  # noqa: B027
        """Called after the last step."""
