"""Add a borrowed step to a state, and keep the result a valid observation."""

from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.spaces import Categories, Observations


class Borrower:
    """Computes `state + (end - begin)` inside a space.

    :param periodic: which dimensions wrap around: a bool, bools in the observation's shape, or a dict
        of either for a Dict space. The other dimensions are clipped to their bounds.
    """

    def __init__(self, space: spaces.Space, periodic: Any) -> None:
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
