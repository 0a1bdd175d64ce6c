"""What this package needs to know about Gymnasium spaces."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from torch import nn

from sb3_vac.inputs.spaces.actions import flat_actions
from sb3_vac.inputs.spaces.nested import CONTAINERS, walk
from sb3_vac.inputs.spaces.nested import flatten_observations as flatten_observations
from sb3_vac.inputs.spaces.nested import flatten_space as flatten_space
from sb3_vac.inputs.spaces.nested import nested_space as nested_space

Observations = np.ndarray | dict[str, np.ndarray]
CATEGORICAL = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def parts_of(space: spaces.Space) -> dict[Any, spaces.Space]:
    """The parts of a flat space by key. Any other than a Dict has one part, whose key is None."""
    return dict(space.spaces) if isinstance(space, spaces.Dict) else {None: space}


def leaves(space: spaces.Space) -> list[spaces.Space]:
    return list(parts_of(space).values())


def arrays(observations: Observations) -> list[np.ndarray]:
    if isinstance(observations, dict):
        return [observations[key] for key in sorted(observations)]
    return [observations]


def map_observations(function: Callable[..., object], *observations: Any) -> Any:
    """Apply `function` to arrays, or key by key to dicts of arrays."""
    if isinstance(observations[0], dict):
        return {key: function(*(each[key] for each in observations)) for key in observations[0]}
    return function(*observations)


def is_categorical(space: spaces.Space) -> bool:
    return all(isinstance(leaf, CATEGORICAL) for leaf in leaves(space))


def has_images(space: spaces.Space) -> bool:
    return any(is_image_space(leaf) for leaf in leaves(space))


def is_countable(space: spaces.Space) -> bool:
    """Whether one can expect to see exactly the same observation twice."""
    return not has_images(space) and all(np.dtype(leaf.dtype).kind in "biu" for leaf in leaves(space))


def check_observation_space(space: spaces.Space) -> None:
    for leaf in leaves(flatten_space(space)) or [space]:
        if not isinstance(leaf, (spaces.Box, *CATEGORICAL)):
            raise ValueError(
                f"The observation space {space} is not supported. Use Box, Discrete, MultiDiscrete, "
                "MultiBinary, or Dicts and Tuples of these. Drop or convert any other part with a wrapper, "
                "such as gymnasium.wrappers.FilterObservation or TransformObservation."
            )
        if isinstance(leaf, spaces.MultiDiscrete) and leaf.nvec.ndim != 1:
            raise ValueError(f"The observation space {leaf} has several axes. Flatten its nvec.")


def check_keys_name_modules(space: spaces.Space) -> None:
    """SB3's extractor for a Dict keeps a torch module under each key."""
    for key in space.spaces if isinstance(space, spaces.Dict) else ():
        if not isinstance(key, str) or not key or "." in key or hasattr(nn.ModuleDict(), key):
            raise ValueError(
                f"torch cannot name a layer after the observation's key {key!r}: it must be text without a "
                "dot, and no attribute of a module. Rename it, or use gymnasium.wrappers.FlattenObservation."
            )


def check_action_space(space: spaces.Space, supported: tuple[type[spaces.Space], ...], who: str) -> None:
    if isinstance(space, CONTAINERS):
        for _, part in walk(space):
            check_action_space(part, supported, who)
        space = flat_actions(space)
    if not isinstance(space, supported):
        names = ", ".join(kind.__name__ for kind in supported)
        raise ValueError(
            f"{who} does not support the action space {space}. The choices are {names}, and Dicts and "
            "Tuples of these."
        )
    if isinstance(space, spaces.Box):
        if not space.is_bounded():
            raise ValueError(f"The action space {space} needs finite bounds. Give the Box a low and a high.")
        if space.dtype is None or space.dtype.kind != "f":
            raise ValueError(f"The action space {space} holds whole numbers. Use MultiDiscrete for those.")
    elif len(space.shape or ()) > 1:
        raise ValueError(f"The action space {space} has several axes. Flatten it.")


class Categories:
    """Discrete, MultiDiscrete and MultiBinary spaces, or a Dict of them, as one row of columns.

    Each dimension has a segment of the row.
    """

    def __init__(self, space: spaces.Space) -> None:
        ranges = {key: _ranges(part) for key, part in parts_of(space).items()}
        self.dimensions = {key: part.shape[1] for key, part in ranges.items()}
        self.sizes, self.starts = np.concatenate(list(ranges.values()), axis=1)
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes)])
        self.width = int(self.offsets[-1])
        self._shift = self.starts - self.offsets[:-1]
        self._shifted = bool(self._shift.any())
        self._firsts, self._limits = self.offsets[:-1], self.sizes.astype(np.uint64)

    def columns(self, values: Any) -> np.ndarray:
        """(N, dimensions) columns of a batch of values. A value outside the space is a ValueError."""
        if isinstance(values, dict):
            values = np.hstack([values[key].reshape(-1, size) for key, size in self.dimensions.items()])
        ranks = np.ascontiguousarray(values, dtype=np.int64).reshape(-1, len(self.sizes))
        if ranks.size == 1 and not self._shifted and 0 <= ranks.item() < self.width:  # one env's Discrete
            return ranks.copy()
        if self._shifted:
            ranks = ranks - self.starts
        # Kernels index with these and check no bounds. Read as unsigned, a negative rank is a huge one.
        if np.count_nonzero(ranks.view(np.uint64) >= self._limits):
            row, part = np.argwhere(ranks.view(np.uint64) >= self._limits)[0]
            first, size = self.starts[part], self.sizes[part]
            raise ValueError(
                f"The discrete observation or action {ranks[row, part] + first} lies outside its declared "
                f"space, {first} to {first + size - 1}. Check an env with stable_baselines3's check_env. "
                "A model made from a log knows only the log's range: give read_log the whole space."
            )
        return ranks + self._firsts

    def values(self, columns: np.ndarray) -> np.ndarray:
        return columns + self._shift if self._shifted else columns


def _ranges(space: spaces.Space) -> np.ndarray:
    """The sizes of a space's dimensions in one row, and their first values in another."""
    if isinstance(space, spaces.MultiBinary):
        return np.tile([[2], [0]], spaces.flatdim(space))
    assert isinstance(space, (spaces.Discrete, spaces.MultiDiscrete))
    sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
    return np.array([np.ravel(sizes), np.ravel(space.start)], np.int64)
