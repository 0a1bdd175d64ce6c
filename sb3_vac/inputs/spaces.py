"""What this package needs to know about Gymnasium spaces."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space

from sb3_vac.kernels.encoding import to_columns

Observations = np.ndarray | dict[str, np.ndarray]
CATEGORICAL = (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def leaves(space: spaces.Space) -> list[spaces.Space]:
    return list(space.spaces.values()) if isinstance(space, spaces.Dict) else [space]


def arrays(observations: Observations) -> list[np.ndarray]:
    if isinstance(observations, dict):
        return [observations[key] for key in sorted(observations)]
    return [observations]


def map_observations(function: Callable[..., Any], *observations: Any) -> Any:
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
    for leaf in leaves(space):
        if not isinstance(leaf, (spaces.Box, *CATEGORICAL)):
            raise ValueError(
                f"The observation space {space} is not supported. Use Box, Discrete, MultiDiscrete, "
                "MultiBinary or a flat Dict of these; gymnasium.wrappers.FlattenObservation converts others."
            )
        if isinstance(leaf, spaces.MultiDiscrete) and leaf.nvec.ndim != 1:
            raise ValueError(f"The observation space {leaf} has several axes. Flatten its nvec.")


def check_action_space(space: spaces.Space, supported: tuple[type[spaces.Space], ...], who: str) -> None:
    if not isinstance(space, supported):
        names = ", ".join(kind.__name__ for kind in supported)
        raise ValueError(f"{who} does not support the action space {space}. The choices are {names}.")
    if isinstance(space, spaces.Box):
        if not space.is_bounded():
            raise ValueError(f"The action space {space} needs finite bounds. Give the Box a low and a high.")
        if space.dtype is None or space.dtype.kind != "f":
            raise ValueError(f"The action space {space} holds whole numbers. Use MultiDiscrete for those.")
    elif len(space.shape or ()) > 1:
        raise ValueError(f"The action space {space} has several axes. Flatten it.")


class Categories:
    """A Discrete, MultiDiscrete or MultiBinary space as one row of columns: a segment per dimension."""

    def __init__(self, space: spaces.Space) -> None:
        sizes: Any
        starts: Any
        if isinstance(space, spaces.MultiBinary):
            sizes = np.full(space.shape, 2)
            starts = np.zeros_like(sizes)
        else:
            assert isinstance(space, (spaces.Discrete, spaces.MultiDiscrete))
            sizes, starts = space.n if isinstance(space, spaces.Discrete) else space.nvec, space.start
        self.sizes = np.array(sizes, dtype=np.int64).ravel()
        self.starts = np.array(starts, dtype=np.int64).ravel()
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes)])
        self.width = int(self.offsets[-1])
        self._shift = self.starts - self.offsets[:-1]

    def columns(self, values: np.ndarray) -> np.ndarray:
        """(N, dimensions) columns of a batch of values. A value outside the space is a ValueError."""
        values = np.ascontiguousarray(values, dtype=np.int64).reshape(-1, len(self.sizes))
        return to_columns(values, self.starts, self.offsets)

    def values(self, columns: np.ndarray) -> np.ndarray:
        return columns + self._shift
