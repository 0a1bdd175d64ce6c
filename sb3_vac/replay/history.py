"""The features of a policy with `history`, gathered from a buffer that holds single observations."""

import math
from typing import TYPE_CHECKING, Annotated

import numpy as np

from sb3_vac.kernels.jit import Bytes, Floats, Ints, Step
from sb3_vac.replay.lookahead import CONTINUES
from sb3_vac.replay.storage import Storage, take

if TYPE_CHECKING:
    from sb3_vac.policies.memory import Memory

_BLOCK_ENTRIES = 4_000_000
_MOST_BYTES = 16 * 2**30  # of a full buffer's encoded steps


class History:
    """Each slot's encoded step, and the traces after it. They follow from what is stored, so are not saved.

    :param memory: the policy's `Memory`, whose `features` these equal
    """

    def __init__(self, memory: "Memory", storage: Storage) -> None:
        if storage.buffer_size <= 2 * memory.length:
            raise ValueError(
                f"history={memory.length} needs more than {2 * memory.length} rows for each env, and the "
                f"buffer has {storage.buffer_size}. Raise buffer_size."
            )
        shape = len(storage.flags), 1 + len(memory.decays), memory.shape[1]
        if (needed := 4 * math.prod(shape)) > _MOST_BYTES:
            raise ValueError(
                f"With history a full buffer would take {needed / 2**30:.0f} GiB here, and the limit is "
                f"{_MOST_BYTES // 2**30}. Lower buffer_size to {shape[0] * _MOST_BYTES // needed:,}, or "
                "observe less."
            )
        self.memory, self._steps = memory, np.zeros(shape, np.float32)  # it takes memory as it is written
        self._sizes = memory.shape[1], memory.action_width, len(memory.decays)
        self._origin: np.ndarray | None = None  # the memory's, once all rows are encoded with it

    def follow(self, storage: Storage, new: int) -> None:
        """Take in the `new` slots that were written since the last call."""
        memory, flags, filled = self.memory, storage.flags, storage.filled
        if self._origin is not memory.origin:
            new = filled
        block = max(_BLOCK_ENTRIES // memory.shape[1], 1)
        for first in range(-min(new, filled), 0, block):
            slots = (storage.pos * storage.n_envs + np.arange(first, min(first + block, 0))) % len(flags)
            steps = memory.steps(take(storage.observations, slots), take(storage.actions, slots))
            stored = self._steps, flags, len(flags), storage.n_envs
            _record(steps, slots, len(slots), *stored, memory.decays, *self._sizes)()
        self._origin = memory.origin

    def is_whole(self, storage: Storage, slots: np.ndarray) -> np.ndarray:
        """In a full buffer: False for the oldest rows, whose last steps may have been overwritten."""
        return (slots // storage.n_envs - storage.pos) % storage.buffer_size >= self.memory.length

    def features(self, storage: Storage, slots: np.ndarray, following: bool = False) -> np.ndarray:
        """:param following: of the slots' next observations"""
        memory, flags = self.memory, storage.flags
        now = memory.encode(take(storage.next_observations if following else storage.observations, slots))
        features = np.empty((len(slots), *memory.space.shape), np.float32)
        stored = self._steps, flags, len(flags), storage.n_envs
        _gather(
            features,
            now,
            slots,
            len(slots),
            following,
            *stored,
            memory.differenced,
            memory.changes,
            memory.length,
            *self._sizes,
        )()
        return features


@Step
def _record(
    new: Annotated[Floats, "count * width"],
    slots: Annotated[Ints, "count"],
    count: int,
    steps: Annotated[Floats, "capacity * (1 + traces) * width"],
    flags: Annotated[Bytes, "capacity"],
    capacity: int,
    n_envs: int,
    decays: Annotated[Floats, "traces"],
    width: int,
    action_width: int,
    traces: int,
) -> None:
    for i in range(count):
        earlier = slots[i] - n_envs + capacity * (slots[i] < n_envs)
        here, old = slots[i] * (1 + traces) * width, earlier * (1 + traces) * width
        for j in range(width):
            step = steps[here + j] = new[i * width + j]
            for t in range(1, 1 + traces):
                trace = step if j >= action_width else np.float32(0)
                if flags[earlier] & CONTINUES:
                    trace = steps[old + t * width + j]
                steps[here + t * width + j] = step + decays[t - 1] * (trace - step)


@Step
def _gather(
    features: Annotated[Floats, "count * ((1 + length + traces) * width - action_width)"],
    now: Annotated[Floats, "count * (width - action_width)"],
    slots: Annotated[Ints, "count"],
    count: int,
    following: int,
    steps: Annotated[Floats, "capacity * (1 + traces) * width"],
    flags: Annotated[Bytes, "capacity"],
    capacity: int,
    n_envs: int,
    differenced: Annotated[Floats, "width"],
    changes: int,
    length: int,
    width: int,
    action_width: int,
    traces: int,
) -> None:
    rows, observed = 1 + length + traces, width - action_width
    for i in range(count):
        first = i * (rows * width - action_width) - action_width  # where the stack's first action would be
        for j in range(observed):
            features[first + action_width + j] = now[i * observed + j]
        slot, newest, lost = slots[i], -1, False
        for row in range(1, rows):
            out, is_trace = first + row * width, row > length
            if not (is_trace or lost or (following and row == 1)):
                slot += capacity * (slot < n_envs) - n_envs
                lost = flags[slot] & CONTINUES == 0
            if row == 1 and not lost:
                newest = slot
            if newest < 0 or (lost and not is_trace):
                for j in range(action_width):
                    features[out + j] = 0
                for j in range(action_width, width):
                    features[out + j] = features[out - width + j]
            else:
                source = (newest * (1 + traces) + row - length if is_trace else slot * (1 + traces)) * width
                for j in range(width):
                    features[out + j] = steps[source + j]
        for row in range(changes, 0, -1):
            out = first + row * width
            for j in range(action_width, width):
                features[out + j] -= differenced[j] * features[out - width + j]
