"""Dict and Tuple actions, as the rows of numbers that heads, buffers and logs work with."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from sb3_vac.inputs.spaces.nested import CONTAINERS, walk


class MixedSpace(spaces.Box):
    """Rows of discrete and continuous entries. `nvec` and `start` are MultiDiscrete's, and 0 elsewhere."""

    def __init__(self, low: np.ndarray, high: np.ndarray, is_choice: np.ndarray, dtype: Any) -> None:
        super().__init__(low.astype(dtype), high.astype(dtype), dtype=dtype)
        self.is_choice = is_choice
        self.start = np.where(is_choice, low, 0).astype(np.int64)
        self.nvec = np.where(is_choice, high - low + 1, 0).astype(np.int64)
        self.choices = spaces.MultiDiscrete(self.nvec[is_choice], start=self.start[is_choice])

    @cached_property
    def continuous(self) -> spaces.Box:
        return spaces.Box(self.low[~self.is_choice], self.high[~self.is_choice], dtype=self.low.dtype.type)

    def __repr__(self) -> str:
        return repr(own_actions(self))


def bounds(space: spaces.Space) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest values, in the shape in which SB3 stores one element of the space."""
    if isinstance(space, spaces.Box):
        return space.low, space.high
    if isinstance(space, spaces.Discrete):
        return np.array([space.start]), np.array([int(space.start) + int(space.n) - 1])
    if isinstance(space, spaces.MultiDiscrete):
        return space.start.ravel(), space.start.ravel() + space.nvec.ravel().astype(np.int64) - 1
    if isinstance(space, spaces.MultiBinary):
        return np.zeros(space.shape), np.ones(space.shape)
    raise ValueError(
        f"{space} is not a Box, Discrete, MultiDiscrete or MultiBinary space. Convert it to one."
    )


def flat_actions(space: spaces.Space | None) -> Any:
    """A Dict or Tuple as one MultiDiscrete, Box or `MixedSpace`, in the parts' order. Any other as it is."""
    if not isinstance(space, CONTAINERS):
        return space
    parts = [part for _, part in walk(space)]
    if not parts:
        raise ValueError(f"The action space {space} has no parts. Give it at least one.")
    lows, highs = ([edge.ravel() for edge in edges] for edges in zip(*map(bounds, parts), strict=True))
    is_choice = np.repeat([not isinstance(part, spaces.Box) for part in parts], list(map(len, lows)))
    low, high = np.concatenate(lows), np.concatenate(highs)
    dtype: Any = np.result_type(np.float32, *(part.dtype for part in parts if isinstance(part, spaces.Box)))  # type: ignore[arg-type]
    flat: Any
    if is_choice.all():
        flat = spaces.MultiDiscrete(high - low + 1, start=low)
    elif is_choice.any():
        # float32 would round a choice such as the date 20260101.
        exact = np.abs([low[is_choice], high[is_choice]]).max() < 2**22
        flat = MixedSpace(low, high, is_choice, dtype if exact else np.float64)
    else:
        flat = spaces.Box(low.astype(dtype), high.astype(dtype), dtype=dtype)
    flat._own = space  # on the space itself, so that a saved buffer carries it
    return flat


def own_actions(space: spaces.Space) -> spaces.Space:
    """The inverse of `flat_actions`."""
    return getattr(space, "_own", space)


def split_actions(rows: Any, space: spaces.Space, cast: Callable[[Any, Any], Any]) -> Any:
    """One row, or a batch of them, in the Dicts and Tuples of `space`. `cast(values, part)` makes a part."""

    def build(part: Any, places: Iterator[slice]) -> Any:
        if isinstance(part, spaces.Dict):
            return {key: build(each, places) for key, each in part.spaces.items()}
        if isinstance(part, spaces.Tuple):
            return tuple(build(each, places) for each in part.spaces)
        return cast(rows[..., next(places)].reshape((-1,) * (rows.ndim - 1) + part.shape), part)

    return build(space, iter(_places(space)))


def _places(space: spaces.Space) -> list[slice]:
    places, first = [], 0
    for _, part in walk(space):
        places.append(slice(first, first := first + _size(part)))
    return places


def _size(part: spaces.Space) -> int:
    return 1 if isinstance(part, spaces.Discrete) else bounds(part)[0].size


def nest_actions(rows: np.ndarray, space: spaces.Space) -> np.ndarray:
    """A batch of the env's own actions. For a Dict or Tuple it is an object array, which a VecEnv takes."""
    if not isinstance(space, CONTAINERS):
        return rows
    actions = np.empty(len(rows), object)
    for index, row in enumerate(rows):
        actions[index] = split_actions(row, space, _as_member)
    return actions


def _as_member(values: np.ndarray, part: spaces.Space) -> object:
    values = values.astype(part.dtype)
    return values[()] if isinstance(part, spaces.Discrete) else values


def flat_mask(mask: object, space: spaces.Space) -> np.ndarray:
    """Masks with the choices of all dimensions side by side, from that form or from one for each part.

    The latter is what Gymnasium's `sample(mask)` takes: a tuple or a dict, with None for a Box.
    """
    if isinstance(mask, Mapping) and isinstance(space, spaces.Dict):
        parts = [(mask.get(key), part) for key, part in space.spaces.items()]
    elif isinstance(mask, tuple | list) and isinstance(space, spaces.Tuple) and len(mask) == len(space):
        parts = list(zip(mask, space.spaces, strict=True))
    elif isinstance(mask, tuple | list) and len({np.shape(part) for part in mask}) > 1:
        parts = [(part, spaces.Discrete(1)) for part in mask]
    else:
        return np.asarray(mask, bool).ravel()
    masks = [
        flat_mask(given, part)
        for given, part in parts
        if given is not None and not isinstance(part, spaces.Box)
    ]
    return np.concatenate([np.zeros(0, bool), *masks])


def is_nested(actions: Any) -> bool:
    """Whether this is a dict or a tuple, or a sequence that begins with one."""
    listed = isinstance(actions, list) or getattr(actions, "dtype", None) == np.dtype(object)
    return isinstance(next(iter(actions), None) if listed else actions, Mapping | tuple)


def action_rows(actions: ArrayLike, space: Any) -> Any:
    """Actions of a Dict or Tuple space as rows. Any others are returned as they are.

    :param actions: one, a list or an object array of them, or one whose parts have a batch axis
    """
    space = own_actions(space)
    if not isinstance(space, CONTAINERS) or not is_nested(actions):
        return actions
    try:
        columns = []
        for path, part in walk(space):
            values: Any = [actions] if isinstance(actions, Mapping | tuple) else actions
            container: Any = space
            for key in path:
                if any(len(value) != len(container) for value in values):
                    raise KeyError(key)
                values = [
                    value[str(key) if isinstance(value, Mapping) and key not in value else key]
                    for value in values
                ]
                container = container[key]
            columns.append(np.asarray(values, np.float64).reshape(-1, _size(part)))
        return np.hstack(columns)
    except (KeyError, IndexError, TypeError, ValueError):
        raise ValueError(
            f"The actions do not have the parts of {space}. Pass a list of such actions, or one whose "
            "parts are arrays with a row for each."
        ) from None
