"""A log's observations and actions as a model's networks see them, and as matrices to fit models to."""

from collections.abc import Callable

import numpy as np
import torch as th
from gymnasium import spaces
from scipy import sparse
from stable_baselines3.common.type_aliases import PyTorchObs

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.inputs.spaces import CATEGORICAL, Categories, Observations, arrays, map_observations, parts_of
from sb3_vac.inputs.spaces.actions import MixedSpace
from sb3_vac.offline.data.log import Log

_MAX_WIDTH = 256
_MAX_PROJECTED = 2**15  # entries of one part of an observation
_MOMENT_ROWS = 20_000

_BLOCK = 1024


class Features:
    """Maps observations to float32 rows, standardised by the log's moments. Discrete parts are one-hot.

    A wider part than `_MAX_WIDTH` is projected on random directions, which roughly keeps its distances.
    """

    def __init__(self, log: Log) -> None:
        assert log.observation_space is not None
        self._parts = parts_of(log.observation_space)
        self._projections: dict[int, np.ndarray] = {}
        stride = -(-len(log) // _MOMENT_ROWS)
        sample = self._encode(map_observations(lambda part: part[::stride], log.observations))
        self._mean, self._spread = sample.mean(axis=0), sample.std(axis=0)
        # Scaling a rare flag up to unit variance would let it outweigh all else in a distance.
        self._spread[((sample == 0) | (sample == 1)).all(axis=0)] = 0.5
        self._spread[self._spread == 0] = np.inf

    def __call__(self, observations: Observations) -> np.ndarray:
        rows = np.empty((len(arrays(observations)[0]), len(self._mean)), np.float32)
        for first in range(0, len(rows), _MOMENT_ROWS):
            block = slice(first, first + _MOMENT_ROWS)
            encoded = self._encode(map_observations(lambda part, block=block: part[block], observations))
            rows[block] = np.clip((encoded - self._mean) / self._spread, -10, 10)
        return rows

    def _encode(self, observations: Observations) -> np.ndarray:
        blocks = []
        for key, space in self._parts.items():
            part = observations[key] if isinstance(observations, dict) else observations
            part = part.reshape(len(part), -1)
            rows = one_hot(part, space) if isinstance(space, CATEGORICAL) else part
            blocks.append(self._narrow(rows))
        return np.hstack(blocks, dtype=float)

    def _narrow(self, rows: np.ndarray | sparse.csr_array) -> np.ndarray:
        if rows.shape[1] <= _MAX_WIDTH:
            return rows if isinstance(rows, np.ndarray) else rows.toarray()
        if not isinstance(rows, np.ndarray):  # folding keeps the directions few in a huge space
            width = min(rows.shape[1], _MAX_PROJECTED)
            rows = sparse.csr_array((rows.data, rows.indices % width, rows.indptr), (rows.shape[0], width))
        elif rows.shape[1] > _MAX_PROJECTED:
            rows = rows[:, :: -(-rows.shape[1] // _MAX_PROJECTED)]
        if (width := rows.shape[1]) not in self._projections:
            rng = np.random.default_rng(0)
            self._projections[width] = rng.standard_normal((width, _MAX_WIDTH), np.float32)
        firsts = range(0, rows.shape[0], _BLOCK)
        return np.vstack([rows[i : i + _BLOCK].astype(np.float32) @ self._projections[width] for i in firsts])


def one_hot(values: np.ndarray, space: spaces.Space) -> sparse.csr_array:
    """Values of a discrete space, with the choices of all its dimensions side by side."""
    choices = Categories(space)
    columns = choices.columns(values)
    firsts = np.arange(len(columns) + 1) * columns.shape[1]
    ones = np.ones(columns.size, np.float32)
    return sparse.csr_array((ones, columns.ravel(), firsts), shape=(len(columns), choices.width))


def action_features(actions: np.ndarray, space: spaces.Space | None) -> np.ndarray:
    """Discrete actions one-hot, and a Box's scaled to [-1, 1]. Mixed ones have one-hots from -1."""
    assert space is not None
    if not isinstance(space, spaces.Box):
        return one_hot(actions, space).toarray()
    if isinstance(space, MixedSpace):
        choices = 2 * action_features(actions[:, space.is_choice], space.choices) - 1
        return np.hstack([choices, action_features(actions[:, ~space.is_choice], space.continuous)])
    low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
    return ((2 * actions - low - high) / np.where(high > low, high - low, 1)).astype(np.float32)


def with_time(x: np.ndarray, log: Log) -> np.ndarray:
    """`x` with a column for when each row's episode began, if that differs."""
    began = log.start_times()
    return x if began is None else np.column_stack([x, (began - 0.5) * 12**0.5]).astype(np.float32)


def in_blocks(
    model: ActorCriticAlgorithm, observations: Observations, function: Callable[[PyTorchObs, slice], object]
) -> np.ndarray:
    """Join `function(tensors, rows)` over blocks of rows, normalised as by the model's `VecNormalize`."""
    model.policy.set_training_mode(False)
    normalizer, results = model.get_vec_normalize_env(), []
    for first in range(0, len(arrays(observations)[0]), _BLOCK):
        rows = slice(first, first + _BLOCK)
        block = map_observations(lambda part, rows=rows: part[rows], observations)
        block = block if normalizer is None else normalizer.normalize_obs(block)
        tensors = map_observations(lambda part: th.tensor(part, device=model.device), block)
        with th.no_grad():
            results.append(th.as_tensor(function(tensors, rows)).cpu().numpy())
    return np.concatenate(results)


def as_stored(model: ActorCriticAlgorithm, actions: np.ndarray) -> np.ndarray:
    """Logged actions as a replay buffer holds them: a Box's are scaled to [-1, 1]."""
    space = model.policy.actions
    return actions.astype(np.int64) if space.discrete else space.to_stored(space.from_env(actions))
